"""The one way to write down a small network in code."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from cpnd.config import Network

Keys = Mapping[str, Any]


def sketch(
    links: str | Iterable[Sequence[Any]] = (),
    each: Keys | None = None,
    nodes: Iterable[str | Keys] = (),
    **keys: Any,
) -> Network:
    """`links` is words, as in "a-b:5 b-c", or tuples (a, b[, delay_ms[, more keys]]).

    `each` has keys for every link. `nodes`, names or tables, come before those that links name.
    """
    if isinstance(links, str):
        words = (word.partition(":") for word in links.split())
        links = [(*ends.split("-"), *([float(ms)] if ms else [])) for ends, _, ms in words]
    tables = [{**(each or {}), **_link(*link)} for link in links]
    listed = [{"name": node} if isinstance(node, str) else node for node in nodes]
    named = {node["name"] for node in listed}
    others = dict.fromkeys(name for link in tables for name in link["between"] if name not in named)
    listed += [{"name": name} for name in others]
    return Network.model_validate({"node": listed, "link": tables, **keys})


def _link(a: str, b: str, delay_ms: float | None = None, more: Keys | None = None) -> Keys:
    delay = {} if delay_ms is None else {"delay_ms": delay_ms}
    return {"between": (a, b), **delay, **(more or {})}
