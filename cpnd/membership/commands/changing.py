"""The steps of every change: show the difference, get consent, and see where it has arrived."""

import sys
from typing import Annotated

import typer

from cpnd.common.logs import printable
from cpnd.ctl.session import Session
from cpnd.daemon.client import DaemonError, Json
from cpnd.files import some

PANEL = "Membership"
TIMEOUT_S = 300.0  # a file of 10,000 nodes is checked and applied before the answer comes
MAX_FAULTS = 10

DryRun = Annotated[bool, typer.Option("--dry-run", help="Only show what it would do.")]
Yes = Annotated[
    bool, typer.Option("--yes", "-y", help="Go on even if it cuts a node off or exposes traffic.")
]


def tell(line: str) -> None:
    """For people alone: it stays out of what a script reads."""
    print(printable(line), file=sys.stderr, flush=True)


def warn(lines: list[str]) -> None:
    for line in lines:
        tell(f"cpnctl: warning: {line}")


def change(session: Session, topic: str, arguments: Json, dry_run: bool, yes: bool) -> Json | None:
    """The daemon's answer, once the change is made. Raises DaemonError without consent."""
    review = session.query("review", {"change": topic, **arguments}, TIMEOUT_S)
    for note in review.get("notes", ()):
        session.progress(f"{note}.")
    for line in review.get("difference", ()):
        session.progress(line)
    warn(review.get("warnings", []))
    if dry_run or not review.get("is_new", True):
        outcome = "withdraw a token" if "withdrawn" in review else f"be version {review['version']}"
        if session.wants_json:
            session.show(review)
        else:
            session.progress(
                f"This would {outcome}." if review.get("is_new", True) else "This changes nothing."
            )
        return None
    hazards = review.get("hazards", [])
    if hazards and not yes:
        if not sys.stdin.isatty():
            raise DaemonError("nothing was changed; to go on all the same, add --yes")
        if not typer.confirm("Go on all the same?", err=True):
            raise DaemonError("nothing was changed")
    consent = {"yes": yes, "accepted": [] if yes else hazards, "replaces": review.get("replaces")}
    return session.query(topic, arguments | consent, TIMEOUT_S)


def report(session: Session, answer: Json, opening: str) -> None:
    number = answer["version"]
    try:
        nodes = session.query("versions", {"until": number})["nodes"]
    except DaemonError:  # it is restarting for this very version
        nodes = []
    behind = [each["name"] for each in nodes if (each["version"] or 0) < number]
    warn([f"{each['name']}: {each['fault']}" for each in nodes if each["fault"]][:MAX_FAULTS])
    if session.wants_json:
        session.show(answer | {"not_yet_on": behind if nodes else None})
    elif not nodes:
        session.progress(f"{opening} `cpnctl nodes` shows which nodes run version {number}.")
    else:
        share = f"{len(nodes) - len(behind)} of {len(nodes)}"
        session.progress(f"{opening} Version {number} runs on {share} node(s).")
        if behind:
            session.progress(f"Not yet on {some(behind)}; `cpnctl nodes` shows when it is.")
