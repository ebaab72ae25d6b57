"""Draws the demo: a map with the route on it, the flow's delay over time, and what happened."""

import itertools
import math
from typing import Self

from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from cpnlab.demo.story import CAPTIONS, CUT, DELAYS_MS, FLOW, ROWS, SCENARIO
from cpnlab.results import Result

CHART_COLUMNS = 60
CHART_ROWS = 6
CHART_TOP_MS = 36
IN_FLIGHT_S = 0.25  # a packet this young may still arrive, so it is not drawn as lost
ROUTE_SETTLE_S = 0.6  # a route's delay is the median over this time
AFTERMATH_S = 1.2  # of the cut, over which its cost is counted
LOG_LINES = 8
NAME_COLUMNS = 11
LINK_COLUMNS = 15
ROUTE, FAULT = "bold green", "bold red"
_BLOCKS = " ▁▂▃▄▅▆▇█"


class View:
    """A terminal gets a moving picture. Anything else gets the log, and the last picture."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._live = Live(console=console, auto_refresh=False, transient=True)
        self._printed = 0

    def __enter__(self) -> Self:
        if self._console.is_terminal:
            self._live.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._live.stop()

    def show(self, now: float, flow: Result) -> None:
        """`flow` is a flow's summary. What it holds from after `now` is left out."""
        if self._console.is_terminal:
            self._live.update(
                Group(*_picture(now, flow), *_log(now, flow)[-LOG_LINES:]), refresh=True
            )
            return
        for line in _log(now, flow, settled=True)[self._printed :]:
            self._console.print(line, soft_wrap=True)
            self._printed += 1

    def finish(self, flow: Result) -> None:
        self._live.stop()
        lines = [*_picture(math.inf, flow), *_log(math.inf, flow)]
        if not self._console.is_terminal:
            lines = [*_log(math.inf, flow)[self._printed :], *_picture(math.inf, flow)]
        self._console.print(*lines, sep="\n", soft_wrap=True)


def _picture(now: float, flow: Result) -> list[Text]:
    paths = [each["path"] for each in flow["paths"] if each["at"] <= now]
    path = paths[-1] if paths else []
    points = [point for point in flow["timeline"] if point["at"] <= now - IN_FLIGHT_S]
    sent, received = (sum(point[key] for point in points) for key in ("sent", "received"))
    title = f"{FLOW.source} sends {FLOW.pps:g} packets a second to {FLOW.destination}"
    heading = Text.assemble((title, "bold"), f": {sent:,} sent, {sent - received:,} lost")
    return [Text(), heading, Text(), *_map(now, path), Text(), *_chart(points), Text()]


def _map(now: float, path: list[str]) -> list[Text]:
    used = {frozenset(pair) for pair in itertools.pairwise(path)}
    labels = {frozenset(pair): (f"{delay} ms", False) for pair, delay in DELAYS_MS.items()}
    for event in SCENARIO.events:
        if event.at <= now and event.link:
            label = "cut" if event.delay_ms is None else f"{event.delay_ms:g} ms"
            labels[frozenset(event.link)] = label, event.delay_ms != DELAYS_MS[event.link]

    def link(pair: tuple[str, ...]) -> tuple[str, bool, str]:
        (label, faulty), in_use = labels[frozenset(pair)], frozenset(pair) in used
        return label, in_use, FAULT if faulty else ROUTE if in_use else "dim"

    rows = []
    for names in ROWS:
        row = Text(" " * 4)
        for index, name in enumerate(names):
            if index:
                label, in_use, style = link(names[index - 1 : index + 1])
                row.append(f" {label} ".center(LINK_COLUMNS, "━" if in_use else "─"), style)
            row.append(name.center(NAME_COLUMNS), ROUTE if name in path else "")
        rows.append(row)
    stems, labelled = (Text(" " * (4 + NAME_COLUMNS // 2)) for _ in range(2))
    for pair in zip(*ROWS, strict=True):
        label, in_use, style = link(pair)
        stem = "┃" if in_use else "│"
        stems.append(stem.ljust(NAME_COLUMNS + LINK_COLUMNS), style)
        labelled.append(f"{stem} {label}".ljust(NAME_COLUMNS + LINK_COLUMNS), style)
    stems.rstrip()
    labelled.rstrip()
    return [rows[0], stems, labelled, stems, rows[1]]


def _chart(points: list[Result]) -> list[Text]:
    """A column's height is its worst delay. It is red if a packet was lost."""
    delays, lost = [0.0] * CHART_COLUMNS, [False] * CHART_COLUMNS
    for point in points:
        column = min(int(point["at"] / SCENARIO.seconds * CHART_COLUMNS), CHART_COLUMNS - 1)
        delays[column] = max(delays[column], point["delay_ms"] or 0)
        lost[column] |= point["received"] < point["sent"]
    row_ms, lines = CHART_TOP_MS / CHART_ROWS, []
    for row in reversed(range(CHART_ROWS)):
        line = Text.assemble(
            (f"{(row + 1) * row_ms:4.0f} ms ┤" if row % 2 else " " * 8 + "│", "dim")
        )
        for delay, lossy in zip(delays, lost, strict=True):
            eighths = round(8 * min(max(delay / row_ms - row, 0), 1))
            line.append(_BLOCKS[eighths], "red" if lossy or delay > CHART_TOP_MS else "cyan")
        lines.append(line)
    axis = "".join("×" if lossy else "─" for lossy in lost)
    return [*lines, Text(f"  delay └{axis} {SCENARIO.seconds:g} s", "dim")]


def _log(now: float, flow: Result, settled: bool = False) -> list[Text]:
    """With `settled`, only the lines that can no longer change."""
    entries = [(event.at, Text(caption, "yellow")) for event, caption in CAPTIONS.items()]
    final_until = now - ROUTE_SETTLE_S - IN_FLIGHT_S
    for change in flow["paths"]:
        line = Text(" → ".join(change["path"]) or "no route", "green")
        delays = sorted(
            point["delay_ms"]
            for point in flow["timeline"]
            if 0 <= point["at"] - change["at"] < ROUTE_SETTLE_S and point["delay_ms"]
        )
        if delays and change["path"] and change["at"] <= final_until:
            line.append(f", {delays[len(delays) // 2]:.0f} ms")
        entries.append((change["at"], line))
    if now >= (counted_at := CUT.at + AFTERMATH_S + IN_FLIGHT_S):
        entries.append((counted_at, _cost_of_cut(flow)))
    return [
        Text.assemble((f"{at:6.1f} s  ", "dim"), line)
        for at, line in sorted(entries, key=lambda entry: entry[0])
        if at <= (final_until if settled else now)
    ]


def _cost_of_cut(flow: Result) -> Text:
    points = [point for point in flow["timeline"] if -0.15 < point["at"] - CUT.at < AFTERMATH_S]
    lost = sum(point["sent"] - point["received"] for point in points)
    slowest_ms = max((point["max_delay_ms"] or 0 for point in points), default=0)
    count = f"{lost} packet{'s' * (lost > 1)}" if lost else "nothing"
    text = f"the cut lost {count}; the slowest packet took {slowest_ms:.0f} ms"
    return Text(text, FAULT if lost else ROUTE)
