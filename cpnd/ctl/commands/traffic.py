"""The commands send and sink."""

import asyncio
import contextlib
import ipaddress
import math
import signal
from collections.abc import Iterator
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.ctl import render
from cpnd.ctl.cbr import HEADER, FlowMeter, Sink, Source
from cpnd.ctl.session import Seconds, Session, complete_node, finite, session_of
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError

PANEL = "Test"
DEFAULT_PORT = 7471

Port = Annotated[int, typer.Option(min=1, max=65535, help="The sink's UDP port.")]


def register(app: typer.Typer) -> None:
    app.command(rich_help_panel=PANEL, epilog="Example: cpnctl send paris --pps 500")(send)
    app.command(rich_help_panel=PANEL, epilog="Example: cpnctl sink --once")(sink)


def send(
    context: typer.Context,
    destination: Annotated[
        str, typer.Argument(help="A node's name, or an address.", autocompletion=complete_node)
    ],
    pps: Annotated[
        float, typer.Option(min=0.1, max=100_000, callback=finite, help="Packets a second.")
    ] = 200,
    size: Annotated[
        int, typer.Option("--bytes", min=HEADER.size, max=65507, help="Of UDP payload.")
    ] = 1024,
    seconds: Annotated[
        float, typer.Option(min=0.001, max=1e9, callback=finite, help="How long to send.")
    ] = 5,
    port: Port = DEFAULT_PORT,
    dscp: Annotated[int, typer.Option(min=0, max=63, help="To select a class.")] = 0,
    ipv6: Annotated[bool, typer.Option("--ipv6", "-6", help="Use the node's IPv6.")] = False,
) -> None:
    """Send constant-rate UDP to `cpnctl sink`; report loss, delay, jitter and reordering."""
    session, source = session_of(context), Source(pps, size, dscp)
    address = _address_of(session, destination, ipv6)
    count = math.ceil(round(pps * seconds, 6))
    session.progress(f"Sending {count} packets of {size} bytes to {address}, port {port}")

    async def run() -> Json | None:
        return await source.run((address, port), count, _stop_on_signal())

    try:
        report = asyncio.run(run())
    except OSError as error:
        raise DaemonError(f"cannot send to {address}: {error.strerror}") from None
    sent = {"to": address, "sent": source.sent, "seconds": round(source.elapsed_s, 3)}
    session.show(sent | (report or {}), lambda answer: iter([render.fields(answer)]))
    if report is None:
        raise DaemonError(f"no report came back; is `cpnctl sink` running at {destination}?")


def _address_of(session: Session, destination: str, ipv6: bool) -> str:
    with contextlib.suppress(ValueError):
        return str(ipaddress.ip_address(destination))
    (node,) = session.query("directory", {"destination": destination})["nodes"]
    addresses: list[str] = [each.partition("/")[0] for each in node["addresses"]]
    usable = sorted((each for each in addresses if ":" in each or not ipv6), key=lambda a: ":" in a)
    if not usable:
        raise InputError(f"{node['name']} has no {'IPv6 ' if ipv6 else ''}address in the overlay")
    return usable[0]


def sink(
    context: typer.Context,
    port: Port = DEFAULT_PORT,
    bind: Annotated[
        list[str] | None,
        typer.Option(metavar="ADDRESS", help="Listen here.", show_default="the overlay addresses"),
    ] = None,
    seconds: Seconds = None,
    once: Annotated[bool, typer.Option("--once", help="Stop when a flow has ended.")] = False,
) -> None:
    """Receive the traffic of `cpnctl send`, and report on each flow."""
    session = session_of(context)
    hosts = bind or [each.partition("/")[0] for each in session.query("status")["addresses"]]
    if not hosts:
        raise InputError("this node has no address in the overlay; name one with --bind")
    try:
        flows = asyncio.run(_receive(session, hosts, port, seconds, once))
    except OSError as error:
        raise DaemonError(f"cannot listen on port {port}: {error.strerror}") from None
    session.show({"flows": [{"from": each.sender, **each.report()} for each in flows]}, _flows)


async def _receive(
    session: Session, hosts: list[str], port: int, seconds: float | None, once: bool
) -> list[FlowMeter]:
    stop = _stop_on_signal()

    def on_end(flow: FlowMeter) -> None:
        if once:
            stop.set()
        else:
            session.progress(f"from {flow.sender}: {render.format_value('', flow.report())}")

    def on_ready() -> None:
        session.progress(f"Listening on {', '.join(hosts)}, port {port}")

    receiver = Sink(on_end)
    listening = asyncio.create_task(receiver.listen(hosts, port, on_ready))
    waits = listening, asyncio.create_task(stop.wait())
    await asyncio.wait(waits, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)
    if listening.done():
        listening.result()
    return list(receiver.flows.values())


def _flows(answer: Json) -> Iterator[RenderableType]:
    rows = [
        {key: value for key, value in flow.items() if key != "delay_ms"}
        | {f"{name}_ms": delay for name, delay in (flow["delay_ms"] or {}).items()}
        for flow in answer["flows"]
    ]
    yield render.table(rows) if rows else render.plain("No traffic came.")


def _stop_on_signal() -> asyncio.Event:
    stop = asyncio.Event()
    for number in signal.SIGINT, signal.SIGTERM:
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    return stop
