"""The commands that change the signed file, or show how it has changed."""

import contextlib
import os
import secrets
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

import typer
from rich.console import RenderableType

from cpnd.common.logs import printable
from cpnd.ctl import render
from cpnd.ctl.session import Destination, Session, session_of
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError, read_text
from cpnd.membership.commands.changing import PANEL, DryRun, Yes, change, report, tell, warn
from cpnd.membership.commands.nodes import when

PART_CHARACTERS = 20_000  # JSON may take 12 bytes for one


def register(app: typer.Typer) -> None:
    for name, command, example in (
        ("remove", remove, "paris"),
        ("set", set_keys, "paris subnets+=192.168.7.0/24 tags=office use_exit=london"),
        ("rename", rename, "paris lyon"),
        ("edit", edit, ""),
        ("publish", publish, "network.toml"),
        ("changes", changes, "12"),
        ("rollback", rollback, "11"),
    ):
        epilog = f"Example: cpnctl {name} {example}".strip()
        app.command(name, rich_help_panel=PANEL, epilog=epilog)(command)


def remove(
    context: typer.Context, name: Destination, dry_run: DryRun = False, yes: Yes = False
) -> None:
    """Cut a node off everywhere, or withdraw the token of one that has not joined."""
    session = session_of(context)
    if (answer := change(session, "remove", {"name": name}, dry_run, yes)) is None:
        return
    if "removed" in answer:
        report(session, answer, f"Removed {answer['removed']}.")
    elif session.wants_json:
        session.show(answer)
    else:
        session.progress(f"Withdrew the token for {answer['withdrawn']}, which had not joined.")


def set_keys(
    context: typer.Context,
    name: Destination,
    settings: Annotated[
        list[str],
        typer.Argument(
            metavar="KEY=VALUE...",
            help="Any key of a [[node]], such as subnets, tags, uplinks, exit or use_exit. "
            "KEY= unsets it; KEY+= adds to a list, and KEY-= takes from it.",
        ),
    ],
    dry_run: DryRun = False,
    yes: Yes = False,
) -> None:
    """Change a node's subnets, tags, uplinks, exit or any other key."""
    session = session_of(context)
    if answer := change(session, "set", {"name": name, "settings": settings}, dry_run, yes):
        report(session, answer, "Published.")


def rename(
    context: typer.Context,
    name: Destination,
    new_name: Annotated[str, typer.Argument(help="Its new name.")],
    dry_run: DryRun = False,
    yes: Yes = False,
) -> None:
    """Give a node another name, everywhere in the file."""
    set_keys(context, name, [f"name={new_name}"], dry_run, yes)


def rollback(
    context: typer.Context,
    number: Annotated[
        int | None, typer.Argument(help="A version.", show_default="the one before the newest")
    ] = None,
    dry_run: DryRun = False,
    yes: Yes = False,
) -> None:
    """Go back: publish an earlier version's file as the next version."""
    session = session_of(context)
    if answer := change(session, "rollback", {"number": number}, dry_run, yes):
        report(session, answer, "Went back.")


def publish(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(help="An edited copy of the network file.")],
    dry_run: DryRun = False,
    yes: Yes = False,
) -> None:
    """Show what an edited file changes, sign it, and spread it. Later changes stay."""
    session, text = session_of(context), read_text(file)
    if answer := _publish(session, file, text, dry_run, yes):
        _bring_up_to_date(session, file, text)
        report(session, answer, "Published.")


def _publish(session: Session, file: Path, text: str, dry_run: bool, yes: bool) -> Json | None:
    from cpnd.common.identity import parse_whole_network
    from cpnd.config.lint import file_warnings

    warn(file_warnings(file, parse_whole_network(text, file)))
    upload = secrets.token_hex(8)
    for offset in range(0, len(text), PART_CHARACTERS):
        part = text[offset : offset + PART_CHARACTERS]
        session.query("upload", {"upload": upload, "offset": offset, "text": part})
    try:
        return change(session, "publish", {"upload": upload, "source": str(file)}, dry_run, yes)
    except InputError as error:
        lines = (line.partition(": ") for line in str(error).splitlines())
        named = (f"{file if a.startswith('version ') else a}{b}{c}" for a, b, c in lines)
        raise InputError("\n".join(named)) from None


def _bring_up_to_date(session: Session, file: Path, published: str) -> None:
    """Or its next edit would be merged as a second edit of the version that it was copied from."""
    from cpnd.membership.state import parse_copy

    with contextlib.suppress(OSError, InputError, DaemonError):
        is_copy = parse_copy(published).number and file.is_file()
        if is_copy and read_text(file) == published:
            newest = session.query("file")["text"].encode()
            with file.open("r+b") as stream:
                os.posix_fallocate(stream.fileno(), 0, len(newest))  # a full disk must not cut it
                stream.write(newest)
                stream.truncate()


def edit(context: typer.Context, dry_run: DryRun = False, yes: Yes = False) -> None:
    """Open the newest version in $VISUAL or $EDITOR, and publish what you save."""
    session = session_of(context)
    original = session.query("file")["text"]
    session.query(
        "review", {"change": "set", "name": session.query("status")["name"], "settings": []}
    )
    folder = Path(tempfile.mkdtemp(prefix="cpnctl-"))
    file, is_worth_keeping = folder / "network.toml", False
    try:
        file.write_text(original, encoding="utf-8")
        while True:
            _run_editor(file)
            is_worth_keeping = True
            try:
                answer = _publish(session, file, read_text(file), dry_run, yes)
                break
            except InputError as error:
                if not sys.stdin.isatty():
                    raise
                for line in str(error).splitlines():
                    tell(line)
                typer.confirm("Edit it again?", default=True, abort=True, err=True)
        is_worth_keeping = dry_run
    except OSError as error:
        raise DaemonError(f"{error.filename or file}: {error.strerror}") from None
    finally:
        if is_worth_keeping:
            tell(f"Your edit is kept, for `cpnctl publish {file}`.")
        else:
            shutil.rmtree(folder, ignore_errors=True)
    if answer:
        report(session, answer, "Published.")


def _run_editor(file: Path) -> None:
    usual = next(filter(shutil.which, ("editor", "nano")), "vi")
    editor = os.environ.get("VISUAL") or os.environ.get("EDITOR") or usual
    # As in git and crontab, the variable is a line for the shell.
    if code := subprocess.run(f"{editor} {shlex.quote(str(file))}", shell=True).returncode:
        raise DaemonError(f"{editor} ended with status {code}; nothing was changed")


def changes(
    context: typer.Context,
    number: Annotated[
        int | None, typer.Argument(help="Show what this version changed.", show_default=False)
    ] = None,
    count: Annotated[int, typer.Option(min=1, help="How many versions to list.")] = 20,
    whole: Annotated[
        bool, typer.Option("--file", help="Print that version's whole file, or the newest.")
    ] = False,
) -> None:
    """The versions that this host has kept, and what each changed."""
    session = session_of(context)
    answer = session.query("file" if whole else "changes", {"number": number, "count": count}, 60)
    if whole and not session.wants_json:
        print(answer["text"], end="")
    else:
        session.show(answer, _changes)


def _changes(answer: Json) -> Iterator[RenderableType]:
    rows = [
        {"version": row["version"], "when": when(row["time"]), "on": row["signer"]}
        | {"what": (row["action"] or "") + " (passed over)" * row["passed_over"]}
        for row in answer["versions"]
    ]
    yield render.table(rows)
    for line in answer.get("difference", ()):
        yield render.plain(printable(line))
