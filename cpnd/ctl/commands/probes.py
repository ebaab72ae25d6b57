"""The commands ping and trace. Their packets follow a class's route, hop by hop."""

import itertools
import statistics
import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.ctl import render
from cpnd.ctl.addresses import node_name
from cpnd.ctl.session import ClassName, Destination, finite, session_of, until_interrupted
from cpnd.daemon.client import Json

KEPT_REPLIES = 10_000


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel="Test", epilog="Example: cpnctl ping paris -c 10")(ping)
    app.command(rich_help_panel="Test", epilog="Example: cpnctl trace paris --class voice")(trace)


def ping(
    context: typer.Context,
    destination: Destination,
    class_name: ClassName = None,
    count: Annotated[
        int, typer.Option("--count", "-c", min=0, help="How many; 0 goes on until Ctrl-C.")
    ] = 5,
    interval: Annotated[
        float,
        typer.Option("--interval", "-i", min=0.01, max=3600, callback=finite, help="In seconds."),
    ] = 0.5,
) -> None:
    """Time round trips to a node, and show the path that each took."""
    session, sent, received = session_of(context), 0, 0
    destination = node_name(session, destination) or destination
    replies: deque[Json] = deque(maxlen=KEPT_REPLIES)
    with session.client() as client, until_interrupted():
        due = time.monotonic()
        for sequence in range(1, count + 1) if count else itertools.count(1):
            time.sleep(max(0.0, due - time.monotonic()))
            due = time.monotonic() + interval
            answer = client.query("trace", {"destination": destination, "class": class_name})
            destination, sent = answer["destination"], sent + 1
            if answer["reached"]:
                rtt_ms, path = answer["hops"][-1]["rtt_ms"], answer["path"]
                received += 1
                replies.append({"sequence": sequence, "rtt_ms": rtt_ms, "path": path})
                session.progress(f"{sequence:>4}  {rtt_ms:8.2f} ms  {' > '.join(path)}")
            else:
                session.progress(f"{sequence:>4}  {_failure(answer)}")
    result = {
        "destination": destination,
        "sent": sent,
        "received": received,
        "loss_percent": round(100 * (sent - received) / max(1, sent), 3),
        "rtt_ms": _spread([reply["rtt_ms"] for reply in replies]),
        "replies": list(replies),
    }
    session.show(result, _ping_summary)
    raise typer.Exit(0 if received else 1)


def _spread(times_ms: Sequence[float]) -> Json | None:
    if not times_ms:
        return None
    return {
        "min": min(times_ms),
        "mean": round(statistics.fmean(times_ms), 3),
        "max": max(times_ms),
    }


def _ping_summary(result: Json) -> Iterator[RenderableType]:
    line = f"{result['received']} of {result['sent']} answered by {result['destination']}"
    for name, rtt_ms in (result["rtt_ms"] or {}).items():
        line += f", {name} {rtt_ms:.2f} ms"
    yield render.plain(line)


def _failure(answer: Json) -> str:
    if answer.get("cause"):
        return str(answer["cause"])
    if answer["path"]:
        return f"no reply from beyond {answer['path'][-1]}"
    return f"no reply: no route to {answer['destination']} was found, or its first link is silent"


def trace(context: typer.Context, destination: Destination, class_name: ClassName = None) -> None:
    """Show each hop of the route to a node: the round trip to it, and its link's figures."""
    session = session_of(context)
    answer = session.query(
        "trace", {"destination": node_name(session, destination), "class": class_name}
    )
    session.show(answer, _hops)
    raise typer.Exit(0 if answer["reached"] else 1)


def _hops(answer: Json) -> Iterator[RenderableType]:
    rows = [
        {"hop": number, "node": hop["node"], "round_trip_ms": hop["rtt_ms"]}
        | {f"link_{key}": hop[key] for key in ("delay_ms", "jitter_ms", "loss_percent")}
        for number, hop in enumerate(answer["hops"], 1)
    ]
    if rows:
        title = f"to {answer['destination']}, class {answer['class']}"
        yield render.titled(title, render.table(rows))
    if not answer["reached"]:
        yield render.plain(_failure(answer), "red")
