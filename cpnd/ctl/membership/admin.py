"""The administrator's commands, which ask the running daemon: invite, remove and publish."""

import re
import secrets
import sys
from pathlib import Path
from typing import Annotated

import typer

from cpnd.ctl.session import Destination, Session, session_of
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.logs import printable
from cpnd.files import InputError

PANEL = "Membership"
TIMEOUT_S = 300.0  # a file of 10,000 nodes is checked and applied before the answer comes
PART_CHARACTERS = 20_000  # JSON may take 12 bytes for one
MAX_NAMED = 10

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}

Endpoint = Annotated[
    str | None,
    typer.Option(
        metavar="HOST[:PORT]",
        help="Where others can reach the new host. Leave it out for a host behind NAT.",
    ),
]


def register(app: typer.Typer) -> None:
    for command, example in (
        (invite, "paris --endpoint paris.example.org"),
        (remove, "paris"),
        (publish, "network.toml"),
    ):
        epilog = f"Example: cpnctl {command.__name__} {example}"
        app.command(rich_help_panel=PANEL, epilog=epilog)(command)


def tell(line: str) -> None:
    """For people alone: it stays out of what a script reads."""
    print(printable(line), file=sys.stderr, flush=True)


def warn(lines: list[str]) -> None:
    for line in lines:
        tell(f"cpnctl: warning: {line}")


def invite(
    context: typer.Context,
    name: Annotated[str, typer.Argument(help="The new node's name.")],
    endpoint: Endpoint = None,
    expires: Annotated[
        str, typer.Option(metavar="TIME", help="How long the token lasts, as in 10m, 2h or 7d.")
    ] = "24h",
) -> None:
    """Print a token with which one host can join."""
    session = session_of(context)
    arguments = {"name": name, "endpoint": endpoint, "lifetime_s": _seconds(expires)}
    answer = session.query("invite", arguments, TIMEOUT_S)
    if session.wants_json:
        session.show(answer)
        return
    print(answer["token"], flush=True)
    if sys.stderr.isatty():
        addresses = " and ".join(answer["addresses"]) or "no address"
        tell(f"{answer['name']} will have {addresses}. On it, run `cpnctl join TOKEN`.")
        tell(f"The token works once, within {expires}. Keep it secret.")
        if not endpoint:
            tell("Nobody can call that host first. If it is a server, invite it with --endpoint.")


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(\d{1,9}(?:\.\d{1,9})?) *(s|min|m|h|d)?", text.strip().lower())
    seconds = float(match[1]) * _SECONDS[match[2] or "s"] if match else 0
    if not 0 < seconds <= 30 * _SECONDS["d"]:
        raise InputError(f"--expires: {text!r:.40} is not a time such as 10m or 2h, of 30d at most")
    return seconds


def remove(context: typer.Context, name: Destination) -> None:
    """Cut a node off everywhere, or withdraw the token of one that has not joined."""
    session = session_of(context)
    answer = session.query("remove", {"name": name}, TIMEOUT_S)
    if "removed" in answer:
        warn(answer["warnings"])
        _report(session, answer, f"Removed {answer['removed']}. ")
    elif session.wants_json:
        session.show(answer)
    else:
        session.progress(f"Withdrew the token for {answer['withdrawn']}, which had not joined.")


def publish(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="The edited network file.")],
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only check it, and warn.")] = False,
    yes: Annotated[
        bool, typer.Option("--yes", "-y", help="At a terminal too, cut nodes off without asking.")
    ] = False,
) -> None:
    """Check an edited network file, sign it, and spread it to every node."""
    session, upload = session_of(context), secrets.token_hex(8)
    text, began_as, doubts = _read_checked(file)
    for offset in range(0, len(text), PART_CHARACTERS):
        part = text[offset : offset + PART_CHARACTERS]
        session.query("upload", {"upload": upload, "offset": offset, "text": part})
    answer = _try(session, upload, file)
    warnings = answer["warnings"]
    if warnings and began_as not in (None, answer["replaces"]):
        age = f"version {began_as}, and the network has version {answer['replaces']}"
        warnings.append(f"{file} was copied from {age}")
    warn(doubts + warnings)
    if dry_run or not answer["is_new"]:
        outcome = f"would be version {answer['version']}" if answer["is_new"] else "changes nothing"
        session.show(answer) if session.wants_json else session.progress(f"{file} {outcome}.")
        return
    is_asked = warnings and not yes and sys.stdin.isatty()
    if is_asked and not typer.confirm("Publish it all the same?", err=True):
        raise DaemonError("nothing was published")
    arguments = {"upload": upload, "replaces": answer["replaces"]}
    _report(session, session.query("publish", arguments, TIMEOUT_S), "Published. ")


def _read_checked(file: Path) -> tuple[str, int | None, list[str]]:
    """The text, the version that it was copied from, and its warnings."""
    from cpnd.daemon.identity import parse_whole_network
    from cpnd.daemon.state import read_copy
    from cpnd.files import read_toml_text
    from cpnd.lint import file_warnings

    if file.exists() and not file.is_file():  # a pipe can be read only once: the daemon checks it
        copy = read_copy(file)
        return copy.text or "\n", copy.number, []
    network = parse_whole_network(read_toml_text(file).text, file)
    copy = read_copy(file)
    return copy.text, copy.number, file_warnings(file, network)


def _try(session: Session, upload: str, file: Path) -> Json:
    try:
        return session.query("publish", {"upload": upload}, TIMEOUT_S)
    except InputError as error:
        raise InputError(re.sub(r"(?m)^version \d+", lambda _: str(file), str(error))) from None


def _report(session: Session, answer: Json, opening: str) -> None:
    number = answer["version"]
    try:
        nodes = session.query("versions", {"until": number})["nodes"]
    except DaemonError:  # it is restarting for this very version
        nodes = []
    behind = [each["name"] for each in nodes if (each["version"] or 0) < number]
    if session.wants_json:
        session.show(answer | {"not_yet_on": behind if nodes else None})
    elif not nodes:
        session.progress(f"{opening}`cpnctl nodes` shows which nodes run version {number}.")
    else:
        share = f"{len(nodes) - len(behind)} of {len(nodes)}"
        session.progress(f"{opening}Version {number} runs on {share} node(s).")
        if behind:
            named = ", ".join(behind[:MAX_NAMED]) + " and more" * (len(behind) > MAX_NAMED)
            session.progress(f"Not yet on {named}; `cpnctl nodes` shows when it is.")


def with_versions(session: Session, directory: Json) -> Json:
    """Where the daemon runs signed versions, add to each node the one that it says it runs."""
    if directory.get("network_version") is None:
        return directory
    rows = {each["name"]: each for each in session.query("versions")["nodes"]}
    for i, node in enumerate(directory["nodes"]):
        row = {"version": None} | rows.get(node["name"], {})
        if row["version"] is None and not session.wants_json:
            row["version"] = "no answer"
        directory["nodes"][i] = {"id": node["id"], "name": node["name"]} | row | node
    return directory
