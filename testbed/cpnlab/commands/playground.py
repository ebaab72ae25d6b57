"""cpnlab up, exec, link and down: a network of real daemons to play with by hand."""

import json
import os
from typing import Annotated, Any

import typer

from cpnd.files import InputError
from cpnlab import flags
from cpnlab.report.document import Document, Table
from cpnlab.report.terminal import print_document

LabName = Annotated[
    str,
    typer.Option("--lab", metavar="NAME", envvar="CPNLAB", help="Which lab, if you run several."),
]
_LINK_COLUMNS = ("state", "delay_ms", "jitter_ms", "loss_percent", "rate_mbps", "background_mbps")


def up(
    network: Annotated[str, typer.Argument(help="A file, or a built-in network.")] = "diamond",
    routing: flags.Routing = None,
    engine: flags.Engine = flags.EngineName.AUTO,
    ipv6: flags.Ipv6 = False,
    ga: Annotated[bool, typer.Option(help="Run cpnd-ga beside each daemon.")] = True,
    lab: LabName = "default",
    as_json: flags.Json = False,
) -> None:
    """Start a network of real daemons, and leave it running. Needs root."""
    from pydantic import ValidationError

    from cpnd.files import validation_problems
    from cpnlab.netns import playground
    from cpnlab.netns.lab import Lab
    from cpnlab.networks import resolve_network

    loaded = resolve_network(network)
    try:
        loaded = loaded.replace(routing=routing or loaded.routing)
    except ValidationError as error:
        raise InputError(f"--routing: {validation_problems(error)[0][1]}") from None
    playground.start(lab, Lab(loaded, ga=ga, engine=engine, ipv6=ipv6))
    state = playground.ask(lab, "state")
    if as_json:
        print(json.dumps(state))
        return
    rows = [[n["name"], " ".join(n["addresses"]), n["directory"]] for n in state["nodes"]]
    title = f"{len(rows)} daemons are up, on the {state['engine']} engine"
    nodes = Table(title, ["node", "addresses", "files and logs"], rows)
    hint = "Next: cpnlab exec NODE COMMAND, cpnlab link A B --delay-ms 60, cpnlab down"
    print_document(Document(tables=[nodes, _links_table(state)], notes=[hint]))


def execute(
    node: Annotated[str, typer.Argument(help="The node's name.")],
    command: Annotated[list[str] | None, typer.Argument(show_default="a shell")] = None,
    lab: LabName = "default",
) -> None:
    """Run a command on a node. There, cpnctl talks to its daemon, and nodes' names resolve."""
    from cpnlab.netns import playground

    words = command[1:] if command and command[0] == "--" else command
    playground.execute(lab, node, words or [os.environ.get("SHELL", "sh")])


def link(
    nodes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[A [B]]", help="A link's two ends, or one node and all its links."),
    ] = None,
    delay_ms: Annotated[float | None, typer.Option(help="One way.")] = None,
    jitter_ms: Annotated[float | None, typer.Option(help="Added to or taken from delay.")] = None,
    loss_percent: Annotated[float | None, typer.Option(help="Each way.")] = None,
    rate_mbps: Annotated[float | None, typer.Option(help="Each way.")] = None,
    background_mbps: Annotated[float | None, typer.Option(help="Others' use of the rate.")] = None,
    is_up: Annotated[
        bool | None,
        typer.Option("--up/--down", help="Mend or cut a link; start or kill a node's daemons."),
    ] = None,
    number: Annotated[int | None, typer.Option(help="Which of several links, from 0.")] = None,
    lab: LabName = "default",
    as_json: flags.Json = False,
) -> None:
    """Change a link of the running network, and list them all."""
    from cpnlab.netns import playground

    given = {
        "delay_ms": delay_ms,
        "jitter_ms": jitter_ms,
        "loss_percent": loss_percent,
        "rate_mbps": rate_mbps,
        "background_mbps": background_mbps,
        "state": None if is_up is None else "up" if is_up else "down",
    }
    changes: dict[str, Any] = {key: value for key, value in given.items() if value is not None}
    if not nodes and not changes:
        state = playground.ask(lab, "state")
    elif not nodes or len(nodes) > 2:
        raise InputError("name a link's two ends, or one node")
    elif not changes:
        raise InputError("say what changes, such as --delay-ms 60 or --down")
    else:
        changes |= {"link": nodes} if len(nodes) == 2 else {"node": nodes[0]}
        state = playground.ask(lab, "apply", number=number, **changes)
    if as_json:
        print(json.dumps(state))
        return
    stopped = [f"{node['name']} is down." for node in state["nodes"] if node["state"] == "down"]
    print_document(Document(tables=[_links_table(state)], notes=stopped))


def down(lab: LabName = "default", as_json: flags.Json = False) -> None:
    """Stop the running network, and remove all that it made."""
    from cpnlab.netns import playground

    removed = playground.stop(lab)
    text = f"Removed the lab {lab!r}." if removed else f"No lab named {lab!r} is up."
    print(json.dumps({"removed": removed}) if as_json else text)


def _links_table(state: dict[str, Any]) -> Table:
    rows = [
        [" – ".join(each["between"]), each["number"], *(each[key] for key in _LINK_COLUMNS)]
        for each in state["links"]
    ]
    return Table("Links", ["link", "number", *_LINK_COLUMNS], rows)
