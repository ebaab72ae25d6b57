"""Writes a document as one HTML file that needs no network."""

import base64
import hashlib
import json
import math
import shlex
import sys
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from cpnd import __version__
from cpnd.config.dump import dump_toml
from cpnlab.report.document import (
    Cell,
    Claim,
    Document,
    Table,
    axis_label,
    cell_text,
    heading,
    plain,
)
from cpnlab.report.replay import PALETTE, Map, draw_map, replay
from cpnlab.sweep.measures import measure
from cpnlab.sweep.statistics import Estimate

MAX_ROWS_SHOWN = 2000
_VERDICT_STYLES = {"holds": "holds", "does not hold": "fails"}
_SCRIPTS = ("dom.js", "chart.js", "curves.js", "map.js", "totals.js", "player.js", "main.js")
_TILES = {
    "delay_ms": ("mean delay", "ms"),
    "p99_ms": ("99th percentile, worst flow", "ms"),
    "loss_percent": ("packets lost", "%"),
    "throughput_mbps": ("delivered", "Mbit/s"),
    "switches": ("route switches", ""),
    "control_percent": ("control bytes, against data", "%"),
}


def write(path: Path, document: Document) -> list[Path]:
    script = '"use strict";\n' + "\n".join(map(_asset, _SCRIPTS))
    # The tables come first where they are the finding, and last where they detail one run.
    tables = [_claims(document.claims), *map(_table, document.tables)]
    drawn = ['<section id="curves"></section>', _asset("player.html") if document.runs else ""]
    is_one_run = len(document.runs) == 1 and not (document.claims or document.curves)
    sections = [*drawn, *tables] if is_one_run else [*tables, *drawn]
    sections += [*map(_folded_table, document.details), _notes(document.notes), _repeat(document)]
    page = Template(_asset("page.html")).substitute(
        title=escape(document.title or "cpnlab report"),
        facts=_tags("li", _facts(document)),
        sections="\n".join(filter(None, sections)),
        style=_asset("page.css"),
        # No "<" is left to end the script element early, whatever a node's name.
        data=json.dumps(_data(document), separators=(",", ":")).replace("<", r"\u003c"),
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    path.write_text(page, encoding="utf-8", errors="replace")
    return [path]


def _asset(name: str) -> str:
    return (files("cpnlab.report") / "assets" / name).read_text(encoding="utf-8")


def _data(document: Document) -> Any:
    topologies: list[Any] = []
    maps: list[Map] = []
    runs = []
    for label, result in document.runs.items():
        if result["topology"] not in topologies:
            topologies.append(result["topology"])
            maps.append(draw_map(result))
        measures = measure(result)
        runs.append(
            {
                "label": label,
                "map": topologies.index(result["topology"]),
                "tiles": [(cell_text(measures[key]), *words) for key, words in _TILES.items()],
                **plain(replay(result)),
            }
        )
    curves = [
        plain(curve)
        | {"series": plain(list(curve.series.items())), "bars": curve.categories()}
        | {"x_label": axis_label(curve.x_label), "y_label": axis_label(curve.y_label)}
        | {"log_x": curve.log_x}
        for curve in document.curves
    ]
    return {
        "palette": PALETTE,
        "maps": plain(maps),
        "runs": runs,
        "curves": curves,
    }


def _facts(document: Document) -> list[str]:
    facts = []
    if len({(run["scenario"]["network"], run["seconds"]) for run in document.runs.values()}) == 1:
        run = next(iter(document.runs.values()))
        sizes = run["topology"] | {"flows": run["flows"]}
        facts += [f"{len(v):,} {k if len(v) != 1 else k[:-1]}" for k, v in sizes.items()]
        real = f"real daemons, {run['engine']} engine"
        facts += [f"{run['seconds']:g} s", "simulated" if run["engine"] == "simulator" else real]
    if seeds := list(document.seeds):
        is_range = len(seeds) > 2 and seeds == list(range(seeds[0], seeds[-1] + 1))
        listed = f"{seeds[0]} to {seeds[-1]}" if is_range else ", ".join(map(str, seeds))
        facts.append(f"seed{'s' * (len(seeds) > 1)} {listed}")
    return [*facts, f"cpnd {__version__}"]


def _tags(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{escape(text)}</{tag}>" for text in texts)


def _card(title: str, body: str) -> str:
    return f'<section class="card"><h2>{escape(title)}</h2>{body}</section>'


def _claims(claims: Sequence[Claim]) -> str:
    items = "".join(
        f'<li><b class="{_VERDICT_STYLES.get(claim.verdict, "undecided")}">'
        f"{claim.verdict}</b>"
        f"<p>{escape(claim.text)}<small>Measured: {escape(claim.measured)}</small></p></li>"
        for claim in claims
    )
    title = f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold"
    if negligible := sum(claim.negligible for claim in claims):
        title += f"; {negligible} too small to matter"
    if undecided := sum(not claim.decided for claim in claims):
        title += f"; {undecided} undecided"
    return _card(title, f'<ul class="claims">{items}</ul>') if claims else ""


def _table(table: Table) -> str:
    return _card(table.title, _grid(table)) if table.rows else ""


def _folded_table(table: Table) -> str:
    return f'<details class="card">{_tags("summary", [table.title])}{_grid(table)}</details>'


def _grid(table: Table) -> str:
    kinds = ["number" if table.is_numeric(i) else "text" for i in range(len(table.columns))]
    head = "".join(
        f'<th class="{kind}" scope="col"><button>{escape(heading(column))}</button></th>'
        for column, kind in zip(table.columns, kinds, strict=True)
    )
    rows = list(zip(table.rows, table.texts(), strict=True))[:MAX_ROWS_SHOWN]
    body = "".join(f"<tr>{''.join(map(_cell, *row, kinds))}</tr>" for row in rows)
    grid = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
    cut = f"<p>These are the first {MAX_ROWS_SHOWN:,} rows; a CSV report has them all.</p>"
    return f'<div class="scroll">{grid}</div>{cut if len(table.rows) > MAX_ROWS_SHOWN else ""}'


def _cell(cell: Cell, text: str, kind: str) -> str:
    text, value = escape(text), ""
    if cell is not None and not isinstance(cell, str) and math.isfinite(float(cell)):
        value = f' data-value="{float(cell)}"'
    if isinstance(cell, Estimate) and "±" in text:
        text = text.replace("±", "<small>±") + "</small>"
    return f'<td class="{kind}"{value}>{text}</td>'


def _notes(notes: Sequence[str]) -> str:
    return _card("Notes", f'<ul class="notes">{_tags("li", notes)}</ul>') if notes else ""


def _repeat(document: Document) -> str:
    body = f"<p>Made by cpnd {__version__}.</p>"
    if Path(sys.argv[0]).name == "cpnlab":
        body = f"<p>With cpnd {__version__}, run:</p>"
        body += _tags("pre", [shlex.join(["cpnlab", *sys.argv[1:]])])
    if document.scenario:
        scenario = _tags("pre", [dump_toml(document.scenario)])
        body += f"<details><summary>The scenario, with its seed</summary>{scenario}</details>"
    return _card("To repeat this", body)
