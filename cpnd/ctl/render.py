"""Turns any JSON answer into tables. Text from outside is never read as markup or escapes."""

import json
import sys
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rich.console import Console, Group, RenderableType
from rich.text import Text

from cpnd.common.logs import printable
from cpnd.ctl.layout import Column, Grid
from cpnd.daemon.client import Json

UNLIMITED_COLUMNS = 100_000
NOTHING = "-"

_UNITS = {"_ms": "ms", "_s": "s", "_percent": "%", "_mbps": "Mbit/s"}
_PROSE = ("detail", "cause", "why")
_STYLES = {"up": "green", "ok": "green", "down": "red", "problem": "red", "warning": "yellow"}


def make_console() -> Console:
    """In a pipe, a row stays on one line however long it is."""
    return Console(
        markup=False,
        emoji=False,
        highlight=False,
        width=None if sys.stdout.isatty() else UNLIMITED_COLUMNS,
    )


def plain(text: str, style: str = "") -> Text:
    return Text(printable(text), style)


def heading(key: str) -> str:
    for suffix, unit in _UNITS.items():
        if key.endswith(suffix):
            return f"{key.removeprefix('_').removesuffix(suffix).replace('_', ' ')} {unit}"
    return key.removesuffix("_bps").replace("_", " ")


def scaled(amount: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G"):
        if abs(amount) < 999.5:
            return f"{amount:.3g} {prefix}{unit}"
        amount /= 1000
    return f"{amount:.4g} T{unit}"


def duration(seconds: float) -> str:
    minutes, hours = int(seconds // 60), int(seconds // 3600)
    if seconds < 60:
        return f"{seconds:.0f} s"
    if minutes < 60:
        return f"{minutes} min {int(seconds % 60)} s"
    return f"{hours} h {minutes % 60} min" if hours < 24 else f"{hours // 24} d {hours % 24} h"


def format_value(key: str, value: Any) -> str:
    if value is None or value in ("", [], {}):
        return NOTHING
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        if key.endswith("_bps"):
            return scaled(value, "bit/s")
        if key.endswith(("_ms", "_percent", "_s")):
            return f"{value:.2f}" if key.endswith("_ms") else f"{value:.1f}"
        if key.endswith("_mbps"):
            return (
                f"{value:.3f}" if value < 1 else f"{value:.1f}" if value < 1000 else f"{value:.0f}"
            )
        is_count = key.endswith(("packets", "bytes", "count"))
        return f"{value:.4g}" if isinstance(value, float) else f"{value:{',' if is_count else ''}}"
    if isinstance(value, dict):
        return ", ".join(f"{heading(k)} {format_value(k, v)}" for k, v in value.items())
    if isinstance(value, list):
        is_nested = any(isinstance(each, list | dict) for each in value)
        is_path = key.endswith(("path", "paths", "route"))
        separator = "; " if is_nested else " > " if is_path else ", "
        return separator.join(format_value(key, each) for each in value)
    return str(value)


def cell(key: str, value: Any) -> Text:
    if isinstance(value, Text):
        return value
    text = format_value(key, value)
    if key in ("state", "result"):
        return plain(text, _STYLES.get(text.partition(",")[0], ""))
    if key == "loss_percent" and isinstance(value, int | float) and value >= 1:
        return plain(text, "red" if value >= 5 else "yellow")
    return plain(text, "dim" if text == NOTHING else "")


def table(
    rows: Sequence[Mapping[str, Any]],
    columns: Sequence[str] | None = None,
    lesser: Sequence[str] = (),
) -> Grid:
    """A table of these columns, or of all. Those that are empty in every row are left out.

    On a narrow terminal the `lesser` ones go first, in their order, and then those on the right.
    """
    shown = {
        key: Column(
            printable(heading(key)),
            [cell(key, row.get(key)) for row in rows],
            all(type(row.get(key)) in (int, float, type(None)) for row in rows),
        )
        for key in columns or dict.fromkeys(key for row in rows for key in row)
        if any(row.get(key) not in (None, "", [], {}) for row in rows)
    }
    # What a row says in prose, such as doctor's detail, is its point.
    last = [key for key in list(shown)[:0:-1] if key not in _PROSE]
    order = dict.fromkeys(key for key in (*lesser, *last) if key in shown)
    return Grid(list(shown.values()), [shown[key] for key in order])


def fields(values: Mapping[str, Any]) -> Grid:
    names = Column("", [plain(heading(key), "bold") for key in values])
    return Grid([names, Column("", [cell(*each) for each in values.items()])], has_headings=False)


def generic(answer: Json, within: str = "") -> Iterator[RenderableType]:
    """Plain values first; then a block for each nested object, and each list of objects."""
    answer = {key: value for key, value in answer.items() if key != "not_shown" or value}
    blocks = {key: value for key, value in answer.items() if _is_block(value)}
    values = {key: value for key, value in answer.items() if key not in blocks}
    if not within and list(answer.values()) == [[]]:
        yield plain(f"There are no {heading(*answer)} to show.")
    elif within and values:
        yield titled(within, fields(values))
    elif values:
        yield fields(values)
    for key, block in blocks.items():
        title = f"{within}: {heading(key)}" if within else heading(key)
        if isinstance(block, dict):
            yield from generic(block, title)
        else:
            yield titled(title, table(block)) if within or len(answer) > 1 else table(block)


def _is_block(value: Any) -> bool:
    is_rows = isinstance(value, list) and all(isinstance(each, dict) for each in value)
    return bool(value) and (is_rows or isinstance(value, dict))


def titled(title: str, content: RenderableType) -> RenderableType:
    return Group(plain(title[:1].upper() + title[1:], "bold cyan"), content)


def print_blocks(blocks: Iterator[RenderableType]) -> None:
    console = make_console()
    with console.capture() as captured:
        for number, block in enumerate(blocks):
            if number:
                console.print()
            console.print(block, crop=False)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), flush=True)


def print_json(answer: Json) -> None:
    print(json.dumps(answer), flush=True)
