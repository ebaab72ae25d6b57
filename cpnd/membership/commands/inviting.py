"""The commands about tokens: invite, tokens and withdraw."""

import re
import sys
from collections.abc import Iterator
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.ctl import render
from cpnd.ctl.session import session_of
from cpnd.daemon.client import Json
from cpnd.files import InputError
from cpnd.membership.commands.changing import PANEL, TIMEOUT_S, tell
from cpnd.membership.commands.devices import invite_device

DEFAULT_AWAY = "10m"
MOST_DAYS = 3660

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def register(app: typer.Typer) -> None:
    for command, example in (
        (invite, "paris --endpoint paris.example.org"),
        (tokens, "--json"),
        (withdraw, "3f9a02c1"),
    ):
        epilog = f"Example: cpnctl {command.__name__} {example}"
        app.command(rich_help_panel=PANEL, epilog=epilog)(command)


def invite(
    context: typer.Context,
    name: Annotated[
        str | None, typer.Argument(help="The new node's name.", show_default="each host's own")
    ] = None,
    endpoint: Annotated[
        str | None,
        typer.Option(
            metavar="HOST[:PORT]",
            help="Where others can reach the new host. Leave it out for a host behind NAT.",
        ),
    ] = None,
    expires: Annotated[
        str, typer.Option(metavar="TIME", help="How long the token lasts, as in 10m, 2h or 7d.")
    ] = "24h",
    uses: Annotated[int, typer.Option(min=1, metavar="N", help="How many hosts it admits.")] = 1,
    tag: Annotated[list[str] | None, typer.Option(help="A tag for each host. Repeat it.")] = None,
    ephemeral: Annotated[
        bool, typer.Option("--ephemeral", help="Remove each host once it stays away.")
    ] = False,
    away: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="How long it may stay away.", show_default=DEFAULT_AWAY),
    ] = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="Give this node a new key. It keeps all else.")
    ] = False,
    wireguard: Annotated[
        bool, typer.Option("--wireguard", help="Print a file for the WireGuard app, not a token.")
    ] = False,
    gateway: Annotated[
        str | None,
        typer.Option(metavar="NODE", help="Whom that device calls.", show_default="this host"),
    ] = None,
    exit_: Annotated[
        str | None, typer.Option("--exit", metavar="NODE", help="That device's exit.")
    ] = None,
    public_key: Annotated[
        str | None, typer.Option(metavar="KEY", help="That device's key, if it has one.")
    ] = None,
) -> None:
    """Print a token with which one host, or many, can join; or add a WireGuard device."""
    session, tags = session_of(context), " ".join(tag or ()).replace(",", " ").split()
    device = {"wireguard_gateway": gateway, "use_exit": exit_, "public_key": public_key}
    if wireguard:
        if not name or endpoint or uses > 1 or ephemeral or away:
            raise InputError("--wireguard needs a name, and takes no --endpoint, --uses or --away")
        invite_device(session, device | {"name": name, "tags": tags, "replace": replace})
        return
    if any(device.values()):
        raise InputError("--gateway, --exit and --public-key need --wireguard")
    arguments = {
        "name": name,
        "endpoint": endpoint,
        "lifetime_s": _seconds(expires, "--expires"),
        "uses": uses,
        "tags": tags,
        "ephemeral_s": _seconds(away or DEFAULT_AWAY, "--away") if ephemeral or away else None,
        "replace": replace,
    }
    answer = session.query("invite", arguments, TIMEOUT_S)
    if session.wants_json:
        session.show(answer)
        return
    print(answer["token"], flush=True)
    if not sys.stderr.isatty():
        return
    if name:
        addresses = " and ".join(answer["addresses"]) or "no address"
        tell(f"{answer['name']} will have {addresses}. On it, run `cpnctl join TOKEN`.")
    else:
        tell("On each host, run `cpnctl join TOKEN`. It takes the host's name, or --name.")
    times = "once" if uses == 1 else f"{uses} times"
    tell(f"The token works {times}, within {expires}. Keep it secret.")
    if name and not (endpoint or replace):
        tell("Nobody can call that host first. If it is a server, invite it with --endpoint.")


def _seconds(text: str, flag: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) *(s|min|m|h|d)?", text.strip().lower())
    seconds = float(match[1]) * _SECONDS[match[2] or "s"] if match else 0
    if not 0 < seconds <= MOST_DAYS * _SECONDS["d"]:
        raise InputError(
            f"{flag}: {text!r:.40} is not a time such as 10m or 2h, up to {MOST_DAYS}d"
        )
    return seconds


def tokens(context: typer.Context) -> None:
    """The open tokens that this host has issued."""
    session = session_of(context)
    session.show(session.query("tokens"), _tokens)


def _tokens(answer: Json) -> Iterator[RenderableType]:
    rows = [
        {key: row[key] for key in ("label", "name", "uses_left", "tags")}
        | {
            "expires in": render.duration(row["expires_in_s"]),
            "may be away": row["ephemeral_s"] and render.duration(row["ephemeral_s"]),
            "replaces": row["replaces"] and "its key",
        }
        for row in answer["tokens"]
    ]
    yield render.table(rows) if rows else render.plain("No token is open.")


def withdraw(
    context: typer.Context,
    token: Annotated[
        str, typer.Argument(help="Its label in `cpnctl tokens`, its node's name, or the token.")
    ],
) -> None:
    """End a token. The hosts that it has admitted stay."""
    session = session_of(context)
    answer = session.query("withdraw", {"name": token}, TIMEOUT_S)
    session.show(answer) if session.wants_json else session.progress("The token is withdrawn.")
