"""The commands history and metrics."""

import datetime
import math
import re
import shutil
import time
from collections.abc import Iterator, Sequence
from enum import StrEnum
from functools import partial
from typing import Annotated

import typer
from rich.console import Group, RenderableType
from rich.text import Text

from cpnd.common.logs import describe_event, printable
from cpnd.common.options import DEFAULT_METRICS_PORT
from cpnd.ctl import render
from cpnd.ctl.addresses import node_name
from cpnd.ctl.commands.live import BARS, FULL_BAR_LOSS_PERCENT
from cpnd.ctl.session import AnyDestination, ClassName, session_of
from cpnd.daemon.client import Json
from cpnd.files import InputError

TIMEOUT_S = 60.0
MARGIN = 28  # the columns beside the bars
LEAST_POINTS, MOST_POINTS = 10, 240
SHOWN_SERIES, SHOWN_SPELLS, SHOWN_EVENTS = 8, 20, 10  # without --all

_UNITS_S = {"s": 1, "m": 60, "h": 3600, "d": 86_400, "w": 604_800}
_UNIT = r"s(?:ec(?:ond)?s?)?|m(?:in(?:ute)?s?)?|h(?:(?:ou)?rs?)?|d(?:ays?)?|w(?:eeks?)?"
_SPAN = re.compile(rf"(\d{{1,9}}(?:[.,]\d{{1,9}})?) ?({_UNIT}) ?")
_DAYS_AGO = {"today": 0, "yesterday": 1}


class Switch(StrEnum):
    ON = "on"
    OFF = "off"


def register(app: typer.Typer) -> None:
    example = "Example: cpnctl history paris --since 'yesterday 14:00' --until 'yesterday 15:00'"
    app.command(rich_help_panel="Watch", epilog=example)(history)
    app.command(rich_help_panel="Watch", epilog="Example: sudo cpnctl metrics on")(metrics)


def history(
    context: typer.Context,
    node: AnyDestination = None,
    since: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="As 2h, 14:00 or 2027-03-01.", show_default="a day"),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Likewise.", show_default="now")
    ] = None,
    class_name: ClassName = None,
    in_full: Annotated[
        bool, typer.Option("--all", help="Show every plot, spell and event.")
    ] = False,
) -> None:
    """Plot the links and routes of up to a week ago, and name the bad spells."""
    session, now = session_of(context), time.time()
    arguments = {
        "destination": node_name(session, node),
        "class": class_name,
        "since": since and parse_time(since, now, "--since"),
        "until": until and parse_time(until, now, "--until"),
    }
    if not session.wants_json:
        room = shutil.get_terminal_size((100, 0)).columns - MARGIN
        arguments["points"] = min(max(room, LEAST_POINTS), MOST_POINTS)
    session.show(session.query("history", arguments, TIMEOUT_S), partial(view, in_full=in_full))


def metrics(
    context: typer.Context,
    switch: Annotated[
        Switch | None, typer.Argument(case_sensitive=False, help="This outlasts a restart.")
    ] = None,
    address: Annotated[
        str, typer.Argument(metavar="[[ADDRESS:]PORT]", help="The address is 127.0.0.1 by default.")
    ] = str(DEFAULT_METRICS_PORT),
) -> None:
    """Switch Prometheus's metrics on or off, or show where they are served."""
    session = session_of(context)
    answer = session.query("metrics", {"on": switch and switch is Switch.ON, "address": address})
    off = "The metrics are off. `cpnctl metrics on` serves them, and `cpnctl counters` needs none."
    session.show(answer, lambda _: iter([render.plain(answer["url"] or off)]))


def parse_time(text: str, now: float, flag: str) -> float:
    """A span before now, or a moment of this host's time zone. Raises InputError."""
    words = " ".join(text.lower().split()).removesuffix(" ago").removeprefix("-")
    if words == "now":
        return now
    if words and not _SPAN.sub("", words):
        spans = _SPAN.findall(words)
        return max(0, now - sum(float(n.replace(",", ".")) * _UNITS_S[u[0]] for n, u in spans))
    first, _, rest = words.partition(" ")
    today = datetime.date.fromtimestamp(now)
    try:
        if first in _DAYS_AGO or re.match(r"\d\d?:", first):
            clock = (rest or "00:00") if first in _DAYS_AGO else words
            day = today - datetime.timedelta(_DAYS_AGO.get(first, 0))
            moment = datetime.datetime.combine(day, datetime.time.fromisoformat(_padded(clock)))
            if first not in _DAYS_AGO and flag == "--since" and moment.timestamp() > now:
                moment -= datetime.timedelta(1)  # 23:00, asked in the morning
            return moment.timestamp()
        return max(0, datetime.datetime.fromisoformat(words.upper()).timestamp())
    except (ValueError, OverflowError):
        examples = "90m, 2d, 14:00, 'yesterday 14:00' or '2027-03-01 14:00'"
        raise InputError(f"{flag}: {text!r:.60} is no time; write it as {examples}") from None


def _padded(clock: str) -> str:
    return f"0{clock}" if clock[1:2] == ":" else clock


def view(answer: Json, in_full: bool = False) -> Iterator[RenderableType]:
    series = [*answer["links"], *answer["routes"]]
    troubled = {_title(spell) for spell in answer["spells"]}
    ranked = sorted(
        series, key=lambda each: (_title(each) not in troubled, -_top(each["load_mbps"]))
    )
    shown = {id(each) for each in (ranked if in_full else ranked[:SHOWN_SERIES])}
    spells = answer["spells"][0 if in_full else -SHOWN_SPELLS :]
    events = answer["events"][0 if in_full else -SHOWN_EVENTS :]
    span = f"{_moment(answer['since'])} to {_moment(answer['until'])}"
    yield render.plain(f"{span}. Each bar is the worst of {render.duration(answer['step_s'])}.")
    for each in series:
        if id(each) in shown:
            yield render.titled(_title(each), Group(*_plots(each, answer)))
    if not series:
        yield render.plain("Nothing was measured then.")
    if spells:
        yield render.titled("bad spells", Group(*(line for s in spells for line in _spell(s))))
    else:
        yield render.plain("No bad spells.", "green")
    if events:
        yield render.titled("events", Group(*map(_event, events)))
    hidden = {
        "plots": len(series) - len(shown),
        "earlier spells": len(answer["spells"]) - len(spells),
        "earlier events": len(answer["events"]) - len(events),
    }
    if more := ", ".join(f"{name}: {count}" for name, count in hidden.items() if count):
        yield render.plain(f"--all shows more ({more}).", "dim")
    if answer["cut_short"]:
        what = " and ".join(answer["cut_short"])
        yield render.plain(f"There are yet more {what}; name a node, or a shorter time.", "dim")
    for problem in answer["problems"]:
        yield render.plain(problem, "red")


def _title(row: Json) -> str:
    if "peer" in row:
        return f"link to {row['peer']}"
    return f"route to {row['destination']}, class {row['class']}"


def _moment(at: float) -> str:
    return time.strftime("%a %d %b %H:%M:%S", time.localtime(at))


def _top(values: Sequence[float | None]) -> float:
    return max(filter(None, values), default=0.0)


def _plots(series: Json, answer: Json) -> Iterator[Text]:
    since, step_s, points = answer["since"], answer["step_s"], len(series["delay_ms"])
    down = {
        point
        for spell in answer["spells"]
        if spell["trouble"] == "down" and _title(spell) == _title(series)
        for point in range(
            max(0, int((spell["start"] - since) // step_s)),
            min(points, math.ceil((spell["start"] + spell["duration_s"] - since) / step_s)),
        )
    }
    for name, key, least, style, top in (
        ("delay", "worst_delay_ms", 0.0, "cyan", lambda ms: f"{ms:,.1f} ms"),
        ("loss", "worst_loss_percent", FULL_BAR_LOSS_PERCENT, "yellow", lambda p: f"{p:.1f}%"),
        ("load", "load_mbps", 0.0, "green", lambda mbps: render.scaled(1e6 * mbps, "bit/s")),
    ):
        line, scale = Text(f"  {name:<6}", no_wrap=True), max(least, _top(series[key])) or 1.0
        for point, value in enumerate(series[key]):
            if point in down and name == "loss":
                line.append("×", "red")
            elif value is None:
                line.append(" ")
            else:
                line.append(BARS[round(value / scale * (len(BARS) - 1))], style)
        yield line.append(f"  max {top(_top(series[key]))}")  # type: ignore[no-untyped-call]
    yield _axis(since, step_s, points)


def _axis(since: float, step_s: float, points: int) -> Text:
    form = "%H:%M:%S" if step_s < 10 else "%H:%M" if step_s * points < 100_000 else "%a %H:%M"
    starts = range(0, max(1, points - 8), 14)
    labels = (time.strftime(f"└{form}", time.localtime(since + at * step_s)) for at in starts)
    return Text(" " * 8 + "".join(label.ljust(14) for label in labels), "dim", no_wrap=True)


def _spell(spell: Json) -> Iterator[Text]:
    if spell["trouble"] == "down":
        trouble = "down"
    elif spell["trouble"] == "delay":
        trouble = (
            f"delay up to {spell['worst_delay_ms']:,.0f} ms, from {spell['usual_delay_ms']:,.0f}"
        )
    else:
        way = {"loss_in": "incoming ", "loss_out": "outgoing " * ("peer" in spell)}[
            spell["trouble"]
        ]
        trouble = f"{spell['loss_percent'] or 0:.0f}% {way}loss"
    seconds = spell["duration_s"]
    lasted = f"{1000 * seconds:.0f} ms" if seconds < 1 else render.duration(seconds)
    yield Text.assemble(
        f"{_moment(spell['start'])}  {printable(_title(spell))}: ",
        (f"{trouble} for {lasted}{' so far' * spell['ongoing']}", "yellow"),
    )
    for action in spell["actions"]:
        yield render.plain(f"  {action}")


def _event(event: Json) -> Text:
    return render.plain(f"{_moment(event['time'])}  {event['event']}  {describe_event(event)}")
