"""The commands on names and access rules."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.access import reading
from cpnd.config import PROTOCOL_NUMBERS, PROTOCOLS_WITH_PORTS, load_network, protocol_name
from cpnd.ctl import render
from cpnd.ctl.commands.queries import PANEL
from cpnd.ctl.session import Destination, session_of
from cpnd.daemon.client import Json
from cpnd.files import InputError
from cpnd.names import Host, host_lines


def register(app: typer.Typer) -> None:
    for command, example in (hosts, "hosts"), (may, "may laptop web 443"), (refusals, "refusals"):
        app.command(rich_help_panel=PANEL, epilog=f"Example: cpnctl {example}")(command)


def hosts(context: typer.Context) -> None:
    """The nodes' addresses and host names, as lines of /etc/hosts."""
    session = session_of(context)
    answer = session.query("hosts")
    if session.wants_json:
        session.show(answer)
    else:
        for line in host_lines(Host(**row) for row in answer["hosts"]):
            print(line)


def may(
    context: typer.Context,
    source: Destination,
    destination: Destination,
    service: Annotated[
        list[str] | None,
        typer.Argument(help="A TCP port, 53/udp, or a protocol.", show_default="any"),
    ] = None,
    file: Annotated[
        Path | None,
        typer.Option("--file", metavar="FILE", help="Ask this network file, and not the daemon."),
    ] = None,
) -> None:
    """Whether one node or address may reach another, and by which rule. Exits with 1 if not."""
    session, (protocol, port) = session_of(context), _service(" ".join(service or ()))
    if file:
        answer = reading.may(load_network(file), source, destination, protocol, port)
    else:
        question = {
            "source": source,
            "destination": destination,
            "protocol": protocol,
            "port": port,
        }
        answer = session.query("may", question)
    session.show(answer, _verdicts)
    raise typer.Exit(not answer["allowed"])


def _service(text: str) -> tuple[int | None, int | None]:
    words = re.findall(r"[^\s/:]+", text.lower())
    ports = [int(word) for word in words if re.fullmatch(r"[0-9]{1,5}", word)]
    protocols = [PROTOCOL_NUMBERS[word] for word in words if word in PROTOCOL_NUMBERS]
    if len(ports[:1] + protocols[:1]) < len(words) or any(port > 65535 for port in ports):
        raise InputError(f"{text!r:.60} is not a service: write 443, 53/udp or icmp")
    if not words:
        return None, None
    protocol = protocols[0] if protocols else PROTOCOL_NUMBERS["tcp"]
    if ports and protocol not in PROTOCOLS_WITH_PORTS:
        raise InputError(f"{protocol_name(protocol)} has no ports")
    return protocol, ports[0] if ports else None


def _verdicts(answer: Json) -> Iterator[RenderableType]:
    yield render.table(
        [
            {"from": row["source"], "to": row["destination"], "allowed": row["allowed"]}
            | {"allows": rule.get("allows"), "why": rule["rule"]}
            for row in answer["addresses"]
            for rule in row["by"] or [{"rule": "no rule allows it"}]
        ]
    )


def refusals(context: typer.Context) -> None:
    """What the access rules have lately refused here, the newest first."""
    session = session_of(context)
    session.show(session.query("refusals"), _refusals)


def _refusals(answer: Json) -> Iterator[RenderableType]:
    yield render.table(rows) if (rows := answer["refusals"]) else "Nothing has been refused."
