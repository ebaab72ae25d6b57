"""The commands that make this host a member: create, join and adopt."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from cpnd.common.options import DEFAULT_CONFIG, DEFAULT_KEY, DEFAULT_STATE
from cpnd.ctl.session import Session, finite, session_of
from cpnd.daemon.client import Json
from cpnd.membership.commands.changing import PANEL, tell, warn

Folder = Annotated[
    Path | None,
    typer.Option(
        "--state",
        metavar="DIR",
        help="Write only in this folder, for `cpnd --state DIR`, and start no service.",
        show_default=f"{DEFAULT_STATE}, and start cpnd.service",
    ),
]


def register(app: typer.Typer) -> None:
    for command, example in (
        (create, "create london --endpoint london.example.org"),
        (join, "join < token.txt"),
        (adopt, "adopt"),
    ):
        app.command(rich_help_panel=PANEL, epilog=f"Example: cpnctl {example}")(command)


def create(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="This host's name in the network.")],
    endpoint: Annotated[
        str, typer.Option(metavar="HOST[:PORT]", help="Where other hosts can reach this one.")
    ],
    prefix: Annotated[
        list[str] | None,
        typer.Option(
            help="Give addresses from this prefix. Repeat it for IPv4 and IPv6.",
            show_default="10.77.0.0/24 and a random IPv6 /64",
        ),
    ] = None,
    folder: Folder = None,
) -> None:
    """Make a new network, with this host as its administrator."""
    from cpnd.membership.commands import provisioning

    home = provisioning.Home(folder)
    answer = provisioning.create(home, name, endpoint, prefix or [])
    _finish(session_of(context), answer, "is the first node of a new network", home.start())
    tell(f"Back up {home.state.admin_key_file}: no node can be added or removed without it.")
    tell(f"Let UDP and TCP reach {answer['endpoint']}, and add hosts with `cpnctl invite NAME`.")


def join(
    context: typer.Context,
    token: Annotated[
        str | None,
        typer.Argument(help="What `cpnctl invite` printed.", show_default="standard input"),
    ] = None,
    name: Annotated[
        str | None,
        typer.Option(help="For a token that admits many hosts.", show_default="this host's name"),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Give up the membership that this host has.")
    ] = False,
    timeout: Annotated[
        float,
        typer.Option(
            metavar="SECONDS",
            min=0.1,
            max=86400,
            callback=finite,
            help="How long to wait.",
        ),
    ] = 10,
    folder: Folder = None,
) -> None:
    """Join a network with a token. The private key is made here, and stays here."""
    from cpnd.membership.commands import provisioning
    from cpnd.membership.protocol.tokens import MAX_TOKEN_CHARACTERS, parse_token

    if token in (None, "-"):
        if is_typed := sys.stdin.isatty():
            tell("Paste the token:")
        read = sys.stdin.buffer.readline if is_typed else sys.stdin.buffer.read
        token = read(MAX_TOKEN_CHARACTERS).decode("ascii", "ignore")
    parsed, home = parse_token(token or ""), provisioning.Home(folder)
    answer = provisioning.join(home, parsed, replace, timeout, name)
    _finish(session_of(context), answer, "has joined", home.start())


def adopt(
    context: typer.Context,
    network_key: Annotated[
        str | None,
        typer.Argument(
            metavar="KEY",
            help="The network's key, as `cpnctl adopt` printed it on the administrator's host.",
            show_default="this host becomes the administrator",
        ),
    ] = None,
    config: Annotated[
        Path, typer.Option(metavar="FILE", help="The hand-kept network file.")
    ] = DEFAULT_CONFIG,
    key: Annotated[Path, typer.Option(metavar="FILE", help="This host's key.")] = DEFAULT_KEY,
    replace: Annotated[
        bool,
        typer.Option("--replace", help="On a member: change over to a new administrator's key."),
    ] = False,
    folder: Folder = None,
) -> None:
    """Change this host over from a hand-kept network file to signed versions."""
    from cpnd.membership.commands import provisioning

    session, home = session_of(context), provisioning.Home(folder)
    answer = provisioning.adopt(home, network_key, config, key, replace)
    warn(answer["warnings"])
    role = "follows the administrator" if network_key else "is the administrator"
    _finish(session, answer, role, home.start())
    if not network_key:
        tell(f"Back up {home.state.admin_key_file}. Then, on each other host, run:")
        session.progress(f"cpnctl adopt{' --replace' * replace} {answer['network_key']}")


def _finish(session: Session, answer: Json, outcome: str, how_to_start: str | None) -> None:
    if session.wants_json:
        session.show(answer)
    else:
        addresses = " and ".join(each.partition("/")[0] for each in answer["addresses"])
        session.progress(f"{answer['name']} {outcome}{f', at {addresses}' * bool(addresses)}.")
    if how_to_start:
        tell(how_to_start)
