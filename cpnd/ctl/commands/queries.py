"""The commands that ask one question and print its answer."""

import json
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from cpnd.ctl import render, views
from cpnd.ctl.addresses import node_name
from cpnd.ctl.session import AnyDestination, ClassName, Destination, View, session_of
from cpnd.files import InputError
from cpnd.membership.commands import nodes as members

PANEL = "Look inside"
RELOAD_TIMEOUT_S = 60.0

# The topics that take an optional destination and class.
_SELECTIVE: dict[str, tuple[str, View]] = {
    "routes": ("The routes in use, with their measurements.", views.routes),
    "mailboxes": (
        "What packets have reported about each first link, by destination.",
        render.generic,
    ),
    "rnn": ("The neural networks that steer the search for paths.", views.rnn),
    "ga": ("The genetic algorithm's populations and fittest paths.", render.generic),
    "areas": ("The area's table, its adverts, and who shares which connection.", render.generic),
    "state": ("The routing algorithm's own tables.", render.generic),
}


def register(app: typer.Typer) -> None:
    def add(name: str, command: Callable[..., None], example: str, text: str | None = None) -> None:
        epilog = f"Example: cpnctl {name} {example}"
        app.command(name, help=text, rich_help_panel=PANEL, epilog=epilog)(command)

    add("status", status, "--json")
    add("links", links, "paris")
    for topic, (text, view) in _SELECTIVE.items():
        add(topic, _selective(topic, view), "paris --class voice", text)
    add("explain", explain, "paris")
    add("counters", counters, "--all")
    add("nodes", nodes, "--json")
    add("gateways", gateways, "--json")
    add("devices", devices, "--json")
    add("show", show, "state destination=paris")
    app.command(rich_help_panel="Set up", epilog="Example: cpnctl reload")(reload)


def _ask(context: typer.Context, topic: str, arguments: dict[str, Any], view: View) -> None:
    session = session_of(context)
    if destination := node_name(session, arguments.get("destination")):
        arguments["destination"] = destination
    session.show(session.query(topic, arguments), view)


def _selective(topic: str, view: View) -> Callable[..., None]:
    def command(
        context: typer.Context, destination: AnyDestination = None, class_name: ClassName = None
    ) -> None:
        _ask(context, topic, {"destination": destination, "class": class_name}, view)

    return command


def status(context: typer.Context) -> None:
    """This node, its engine and offloads, and any problems."""
    _ask(context, "status", {}, views.status)


def links(context: typer.Context, peer: AnyDestination = None) -> None:
    """Each link's state, delay, loss, rate, queue and repairs; and any NAT."""
    _ask(context, "links", {"destination": peer}, views.links)


def explain(context: typer.Context, destination: Destination, class_name: ClassName = None) -> None:
    """The candidate paths to a node, why one of them won, and the recent switches."""
    _ask(context, "explain", {"destination": destination, "class": class_name}, views.explain)


def counters(
    context: typer.Context,
    with_zeros: Annotated[bool, typer.Option("--all", help="Also those that are zero.")] = False,
) -> None:
    """Packets, bytes and events, and the drops by reason."""
    _ask(context, "counters", {}, partial(views.counters, with_zeros=with_zeros))


def nodes(context: typer.Context, name: AnyDestination = None) -> None:
    """The nodes and classes of the network file, and each node's version and presence."""
    session = session_of(context)
    directory = session.query("directory", {"destination": node_name(session, name)})
    session.show(members.with_versions(session, directory), members.view)


def gateways(context: typer.Context) -> None:
    """Which gateways or exits answer, where this node's traffic has several to choose from."""
    _ask(context, "gateways", {}, render.generic)


def devices(context: typer.Context) -> None:
    """The WireGuard devices that call this node, and when each was last heard."""
    _ask(context, "devices", {}, render.generic)


def show(
    context: typer.Context,
    topic: Annotated[str, typer.Argument(help="A topic of the routing algorithm, or of cpnd-cre.")],
    words: Annotated[
        list[str] | None,
        typer.Argument(metavar="[DESTINATION] [KEY=VALUE]...", help="The topic's arguments."),
    ] = None,
    class_name: ClassName = None,
) -> None:
    """Any other topic. `cpnctl TOPIC` is short for this."""
    arguments: dict[str, Any] = {"class": class_name}
    for word in words or ():
        key, is_pair, value = word.partition("=")
        key, value = (key, value) if is_pair else ("destination", word)
        if arguments.get(key) is not None:
            session_of(context).query(topic)  # an unknown topic is the greater mistake
            raise InputError(f"{word}: the {key} is given twice")
        arguments[key] = value if key in ("destination", "class") else _typed(value)
    session = session_of(context)
    session.show(session.query(topic, arguments))


def _typed(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return text


def reload(context: typer.Context) -> None:
    """Apply the network file anew. If it is bad, say why; the old one stays."""
    session = session_of(context)
    session.show(session.query("reload", timeout_s=RELOAD_TIMEOUT_S), views.reloaded)
