"""The cpnctl program."""

import difflib
import sys
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from cpnd.common.logs import printable
from cpnd.ctl.commands import access, capture, guard, history, live, probes, queries, setup, traffic
from cpnd.ctl.session import Session, session_of
from cpnd.ctl.usage import Version, new_app, use_plain_help
from cpnd.daemon.client import DEFAULT_SOCKET, DaemonError
from cpnd.diagnosis import doctor
from cpnd.files import InputError
from cpnd.membership import commands as membership

_SHARED_OPTIONS = ("socket", "wants_json")
# What people type who know other tools. A plug-in's topic of such a name needs `show`.
_ALIASES = {
    **dict.fromkeys(("peers", "neighbours", "neighbors"), "links"),
    **dict.fromkeys(("traceroute", "tracepath"), "trace"),
}
# These are only suggested, and only if the daemon has no such topic.
_SUGGESTIONS = {
    **dict.fromkeys(("up", "start"), "systemctl start cpnd"),
    "stop": "cpnctl down",
    "restart": "systemctl restart cpnd",
    **dict.fromkeys(("log", "logs"), "journalctl -u cpnd"),
    **dict.fromkeys(("check", "netcheck", "diagnose", "health"), "cpnctl doctor"),
    **dict.fromkeys(("stats", "statistics", "drops"), "cpnctl counters"),
    **dict.fromkeys(("watch", "monitor"), "cpnctl top"),
    **dict.fromkeys(("list", "ls", "members"), "cpnctl nodes"),
    **dict.fromkeys(("info", "ip", "whoami"), "cpnctl status"),
    **dict.fromkeys(("peer", "interfaces"), "cpnctl links"),
    **dict.fromkeys(("keygen", "key"), "cpnctl genkey"),
    **dict.fromkeys(("validate", "config"), "cpnd --check"),
    "add": "cpnctl invite",
    **dict.fromkeys(("mv", "move"), "cpnctl rename"),
    **dict.fromkeys(("tag", "advertise"), "cpnctl set"),
    **dict.fromkeys(("undo", "revert"), "cpnctl rollback"),
    "diff": "cpnctl changes",
    **dict.fromkeys(("rm", "delete", "revoke"), "cpnctl remove"),
}


def _set_socket(context: typer.Context, value: Path | None) -> None:
    if value:
        session_of(context).socket = value


def _set_json(context: typer.Context, value: bool) -> None:
    session_of(context).wants_json |= bool(value)


def _options(
    socket: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The daemon's control socket.",
            show_default=f"$CPND_SOCKET or {DEFAULT_SOCKET}",
            callback=_set_socket,
            expose_value=False,
            readable=False,
        ),
    ] = None,
    wants_json: Annotated[
        bool, typer.Option("--json", help="Print JSON.", callback=_set_json, expose_value=False)
    ] = False,
    version: Version = False,
) -> None:
    """Look inside a running cpnd, test its paths, and make its keys and files."""


def build_command() -> Any:
    app = new_app(callback=_options, epilog="Example: cpnctl routes paris --class voice")
    for module in (
        queries,
        access,
        live,
        history,
        probes,
        traffic,
        capture,
        doctor,
        guard,
        membership,
        setup,
    ):
        module.register(app)
    group: Any = typer.main.get_command(app)
    for command in group.commands.values():
        command.params += [each for each in group.params if each.name in _SHARED_OPTIONS]
    return use_plain_help(group)


def _as_known_command(arguments: Sequence[str], commands: Collection[str]) -> tuple[list[str], str]:
    """The words to run, and the topic: `cpnctl TOPIC` stands for `cpnctl show TOPIC`."""
    words = list(arguments)
    for i, word in enumerate(words):
        if word.startswith("-") or words[i - 1 : i] == ["--socket"]:
            continue
        name = _ALIASES.get(word.lower(), word.lower())
        if name == "version":
            return ["--version"], ""
        if name == "help":
            about = _as_known_command(words[i + 1 : i + 2], commands)[0]
            return [each for each in about[:1] if each in commands] + ["--help"], ""
        if name in commands:
            return [*words[:i], name, *words[i + 1 :]], ""
        return [*words[:i], "show", *words[i:]], word
    return words, ""


def _suggestion(topic: str, commands: Collection[str]) -> str:
    known = {each: f"cpnctl {each}" for each in (*commands, *_ALIASES, "help", "version")}
    near = difflib.get_close_matches(topic.lower(), known, n=1, cutoff=0.7)
    if meant := _SUGGESTIONS.get(topic.lower()) or (near and known[near[0]]):
        return f"did you mean `{meant}`?"
    return "`cpnctl help` lists the commands"


def run(arguments: Sequence[str]) -> None:
    """Always ends with SystemExit."""
    command = build_command()
    words, topic = _as_known_command(arguments, command.commands)
    try:
        command.main(words, prog_name="cpnctl", obj=Session())
    except (InputError, DaemonError) as error:
        lines = str(error).splitlines()
        if topic and isinstance(error, DaemonError):
            lines.append(f"{topic!r} is no command; {_suggestion(topic, command.commands)}")
        elif topic and repr(topic) in str(error):
            unknown = f"{topic!r} is no command, and {error}"
            lines = [f"{unknown}; {_suggestion(topic, command.commands)}"]
        for line in lines:
            print(f"cpnctl: {printable(line)}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)


def main() -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    run(sys.argv[1:])
