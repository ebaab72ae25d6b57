"""The commands that keep watching: top and events."""

import contextlib
import itertools
import os
import select
import sys
import termios
import time
import tty
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from typing import Annotated

import typer
from rich.console import Group, RenderableType
from rich.live import Live
from rich.text import Text

from cpnd.common.logs import describe_event, link_name
from cpnd.ctl import render, views
from cpnd.ctl.layout import Clipped
from cpnd.ctl.session import finite, session_of, until_interrupted
from cpnd.daemon.client import Client, DaemonError, Json

HISTORY_SAMPLES = 12
EVENTS_SHOWN = 5
BARS = "▁▂▃▄▅▆▇█"
FULL_BAR_LOSS_PERCENT = 5.0  # at least
_LESSER_COLUMNS = ("recent_loss", "age_s", "repairs", "queue_ms", "rate_mbps", "recent_delay")
_FIXED_LINES = 15 + EVENTS_SHOWN  # titles, headings and gaps


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Watch", epilog="Example: cpnctl top --interval 0.5")(top)
    app.command(rich_help_panel="Watch", epilog="Example: cpnctl events --history 20")(events)


def top(
    context: typer.Context,
    interval: Annotated[
        float, typer.Option(min=0.1, max=3600, callback=finite, help="Seconds between updates.")
    ] = 1,
    once: Annotated[bool, typer.Option("--once", help="Print one view, as in a pipe.")] = False,
) -> None:
    """A live view of links and routes, with their recent delay and loss. Press q to leave."""
    session, board = session_of(context), Board()
    with session.client() as client:
        board.add(state := _read(client))
        if session.wants_json or once or not sys.stdout.isatty():
            session.show(state, lambda _: board.blocks(sys.maxsize))
            return
        console = render.make_console()
        live = Live(console=console, screen=True, auto_refresh=False)
        with until_interrupted(), _single_keys(), live:
            while True:
                blocks = board.blocks(console.height)
                live.update(Group(*(part for each in blocks for part in (each, ""))), refresh=True)
                if _is_told_to_quit(interval):
                    return
                try:
                    board.add(_read(client))
                except DaemonError as error:  # it may be restarting
                    board.error = str(error)


def _read(client: Client) -> Json:
    state = {"status": client.query("status")}
    for topic in "links", "routes", "counters", "recent-events":
        state |= client.query(topic, history=EVENTS_SHOWN)
    return state


class Board:
    """The latest state, with a short history of each link and route."""

    def __init__(self) -> None:
        self.error = ""
        self._state: Json = {}
        self._rates: dict[str, float] = {}
        self._histories: dict[Hashable, deque[Json]] = {}

    def add(self, state: Json) -> None:
        totals, now = _totals(state), state["status"]["uptime_s"]
        self._rates = {}
        if self._state and (elapsed := now - self._state["status"]["uptime_s"]) > 0:
            earlier = _totals(self._state)
            self._rates = {key: max(0, n - earlier[key]) / elapsed for key, n in totals.items()}
        histories, self._histories = self._histories, {}
        for row in (*state["links"], *state["routes"]):
            if (key := _key(row)) not in self._histories:
                self._histories[key] = histories.get(key) or deque(maxlen=HISTORY_SAMPLES)
                self._histories[key].append(row)
        self._state, self.error = state, ""

    def blocks(self, height: int) -> Iterator[RenderableType]:
        state, status = self._state, self._state["status"]
        title = f"{status['name']}: {status['routing']} routing, {status['engine']} engine"
        rates = ", ".join(f"{key} {rate:,.0f}" for key, rate in self._rates.items())
        yield Group(
            render.plain(f"{title}, up {render.duration(status['uptime_s'])}", "bold"),
            render.plain(self.error, "red")
            if self.error
            else render.plain(f"packets a second: {rates or render.NOTHING}"),
            *([render.plain(f"NAT: {kinds}")] if (kinds := views.nat_kinds(state)) else []),
        )
        # Where not all fit, keep the links in trouble and the busiest routes.
        room = max(2, height - _FIXED_LINES)
        links = sorted(state["links"], key=lambda row: (row["up"], row["peer"], row["number"]))
        links = links[: max(room // 2, room - len(state["routes"]))]
        routes = sorted(state["routes"], key=lambda row: -row["packets"])[: room - len(links)]
        routes.sort(key=_key)
        for name, rows in ("links", map(self._link, links)), ("routes", map(self._route, routes)):
            if shown := list(rows):
                count = f" ({len(shown)} of {len(state[name])})" * (len(shown) < len(state[name]))
                table = render.table(shown, lesser=_LESSER_COLUMNS)
                table.names_omissions = False
                yield render.titled(name + count, table)
        if state["events"]:
            yield render.titled(
                "events", Group(*(Clipped(render.plain(_event_line(e))) for e in state["events"]))
            )

    def _link(self, row: Json) -> Json:
        earliest, repairs = self._histories[_key(row)][0].get("repeats"), row.get("repeats")
        if repairs is not None:  # in the time that the bars cover
            repairs = max(0, repairs - (earliest or 0))
        return {
            "peer": link_name(row),
            "state": views.link_state(row),
            **self._figures(row),
            **views.live_figures(row),
            "repairs": repairs,
        }

    def _route(self, row: Json) -> Json:
        via = views.numbered_path(row)[1:]
        return {"to": row["destination"], "class": row["class"], **self._figures(row), "path": via}

    def _figures(self, row: Json) -> Json:
        history = self._histories[_key(row)]
        delays, losses = (
            [past.get(key) for past in history] for key in ("delay_ms", "loss_percent")
        )
        return {
            "delay_ms": row.get("delay_ms"),
            "recent_delay": sparkline(delays, 0.0, "cyan"),
            "loss_percent": row.get("loss_percent"),
            "recent_loss": sparkline(losses, FULL_BAR_LOSS_PERCENT, "yellow"),
        }


def _key(row: Json) -> tuple[str, str, str]:
    if "peer" in row:
        return "link", row["peer"], str(row["number"])
    return "route", row["destination"], row["class"]


def _totals(state: Json) -> dict[str, int]:
    totals = {key: state["counters"][f"{key}_packets"] for key in ("sent", "relayed", "delivered")}
    return totals | {"dropped": sum(state["drops"].values())}


def sparkline(values: Sequence[float | None], least_scale: float, style: str) -> Text:
    """Bars from zero to the greatest value, with a gap where there was no measurement."""
    scale = max([least_scale, *filter(None, values)]) or 1.0
    bars = (" " if v is None else BARS[round(v / scale * (len(BARS) - 1))] for v in values)
    return Text("".join(bars).rjust(HISTORY_SAMPLES), style, no_wrap=True)


@contextlib.contextmanager
def _single_keys() -> Iterator[None]:
    if not sys.stdin.isatty():
        yield
        return
    settings = termios.tcgetattr(sys.stdin)
    try:
        tty.setcbreak(sys.stdin)
        yield
    finally:
        termios.tcsetattr(sys.stdin, termios.TCSADRAIN, settings)


def _is_told_to_quit(timeout_s: float) -> bool:
    readable, _, _ = select.select([sys.stdin] if sys.stdin.isatty() else [], [], [], timeout_s)
    return bool(readable) and os.read(sys.stdin.fileno(), 1).lower() in (b"q", b"")


def events(
    context: typer.Context,
    history: Annotated[int, typer.Option(min=0, help="Begin with this many past events.")] = 10,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    follow: Annotated[bool, typer.Option(help="Wait for new events.")] = True,
) -> None:
    """Link changes, route switches and reloads as they happen. --json gives one object a line."""
    session = session_of(context)
    if follow:
        items = session.client().stream("events", history=history)
    else:
        items = iter(session.query("recent-events", {"history": history})["events"])
    with until_interrupted():
        for event in itertools.islice(items, count):
            if session.wants_json:
                render.print_json(event)
            else:
                session.progress(_event_line(event))


def _event_line(event: Json) -> str:
    clock = time.strftime("%H:%M:%S", time.localtime(event["time"]))
    return f"{clock}.{int(event['time'] % 1 * 1000):03}  {event['event']}  {describe_event(event)}"
