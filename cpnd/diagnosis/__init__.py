"""`cpnctl doctor`: a module of checks for each subject, which examination.py runs."""

from typing import Literal

from cpnd.daemon.client import Json

Result = Literal["ok", "warning", "problem"]

REMOVED = (
    "the administrator has removed this host from the network. To come back, `cpnctl join` with a "
    "new token; to leave, and lift the block on its traffic, run `cpnctl down`"
)


def finding(check: str, result: Result, detail: str) -> Json:
    return {"check": check, "result": result, "detail": detail}
