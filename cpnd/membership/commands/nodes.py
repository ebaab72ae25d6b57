"""What `cpnctl nodes` adds to the file: who answers, with which version, and who is away."""

import time
from collections.abc import Iterator

from rich.console import RenderableType

from cpnd.ctl import render
from cpnd.ctl.session import Session
from cpnd.daemon.client import Json

_COLUMNS = (
    *("id", "name", "version", "not_applied", "last_seen", "addresses", "tags", "subnets"),
    *("exit", "use_exit", "endpoint", "area", "release", "ephemeral"),
)


def with_versions(session: Session, directory: Json) -> Json:
    """Where the daemon runs signed versions, add to each node what it says of itself."""
    if directory.get("network_version") is None:
        return directory
    rows = {each["name"]: each for each in session.query("versions")["nodes"]}
    nodes = [{"version": None} | rows.get(node["name"], {}) | node for node in directory["nodes"]]
    return directory | {"nodes": nodes}


def when(moment: float | None) -> str | None:
    return time.strftime("%F %R", time.localtime(moment)) if moment else None


def view(answer: Json) -> Iterator[RenderableType]:
    rows = [{key: value or None for key, value in _row(node).items()} for node in answer["nodes"]]
    yield render.table(rows, _COLUMNS, ("ephemeral", "release", "area", "id", "endpoint"))
    for node in answer["nodes"]:
        if node.get("fault"):
            yield render.plain(f"{node['name']}: {node['fault']}", "yellow")
    yield from render.generic({"classes": answer["classes"]})


def _row(node: Json) -> Json:
    if gateway := node.get("wireguard_gateway"):
        return node | {"version": f"WireGuard, at {gateway}"}
    if "away" not in node:
        return node
    if node["version"] is not None:
        return node | {"last_seen": "now"}
    seen = node["last_seen"] and f"{render.duration(max(0, time.time() - node['last_seen']))} ago"
    return node | {"version": "away" if node["away"] else "no answer", "last_seen": seen}
