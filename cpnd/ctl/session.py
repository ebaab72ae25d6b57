"""What all of cpnctl's commands share: the socket, the form of output, and common options."""

import contextlib
import math
import signal
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import RenderableType

from cpnd.common.logs import printable
from cpnd.common.options import default_socket
from cpnd.ctl import render
from cpnd.daemon.client import Client, DaemonError, Json
from cpnd.files import InputError

COMPLETION_TIMEOUT_S = 1.0

View = Callable[[Json], Iterator[RenderableType]]


@dataclass
class Session:
    socket: Path = field(default_factory=default_socket)
    wants_json: bool = False

    def client(self, timeout_s: float = 10.0) -> Client:
        return Client(self.socket, timeout_s)

    def query(self, topic: str, arguments: Json | None = None, timeout_s: float = 10.0) -> Json:
        given = {key: value for key, value in (arguments or {}).items() if value is not None}
        with self.client(timeout_s) as client:
            return client.query(topic, given)

    def show(self, answer: Json, view: View = render.generic) -> None:
        if self.wants_json:
            render.print_json(answer)
        else:
            render.print_blocks(view(answer))

    def progress(self, line: str) -> None:
        """A line for people, which keeps out of the way of JSON."""
        print(printable(line), file=sys.stderr if self.wants_json else sys.stdout, flush=True)


def session_of(context: Any) -> Session:
    session: Session = context.find_root().ensure_object(Session)
    return session


@contextlib.contextmanager
def until_interrupted() -> Iterator[None]:
    """Ctrl-C or SIGTERM ends the block, and the command goes on to report."""
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with contextlib.suppress(KeyboardInterrupt):
            yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def finite(value: float | None) -> float | None:
    if value is not None and math.isnan(value):  # which passes any test of a range
        raise typer.BadParameter("not a number")
    return value


def _names(context: typer.Context, kind: str, start: str) -> list[str]:
    try:
        rows = session_of(context).query("directory", timeout_s=COMPLETION_TIMEOUT_S)[kind]
    except (DaemonError, InputError):
        return []
    # Shells split and expand what they are offered, so a name with other characters is left out.
    names = (row["name"] for row in rows if row["name"].startswith(start))
    return [name for name in names if all(each.isalnum() or each in "._-" for each in name)]


def complete_node(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, "nodes", incomplete)


def complete_class(context: typer.Context, incomplete: str) -> list[str]:
    return _names(context, "classes", incomplete)


Destination = Annotated[
    str, typer.Argument(help="A node's name or address.", autocompletion=complete_node)
]
AnyDestination = Annotated[
    str | None, typer.Argument(help="Only this node.", autocompletion=complete_node)
]
ClassName = Annotated[
    str | None,
    typer.Option("--class", metavar="NAME", help="A traffic class.", autocompletion=complete_class),
]
Seconds = Annotated[
    float | None,
    typer.Option(
        min=0, max=1e9, callback=finite, help="Stop after this long.", show_default="at Ctrl-C"
    ),
]
