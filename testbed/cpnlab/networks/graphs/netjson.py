"""Reads NetJSON's NetworkGraph, and networkx's node-link JSON, which has the same shape."""

import json
from typing import Any

from cpnlab.networks import attributes
from cpnlab.networks.attributes import MAX_ATTRIBUTES
from cpnlab.networks.draft import Draft, TopologyError
from cpnlab.networks.quantities import find_column


def read_netjson(text: str, draft: Draft) -> None:
    graph = _graph(text)
    for _, values in _entries(graph, "nodes", "id"):
        values.setdefault("name", values.get("hostname", ""))
        attributes.add_node(draft, values["id"], values, None)
    metric = str(graph.get("metric") or "")
    kind = "links" if "links" in graph else "edges"
    for place, values in _entries(graph, kind, "source", "target"):
        if "cost" in values and find_column(metric):
            values.setdefault(metric.lower(), values["cost"])
        elif "cost" in values:
            draft.assume("'cost' is not a delay")
        try:
            attributes.add_edge(draft, (values["source"], values["target"]), values, None)
        except TopologyError as error:
            raise TopologyError(f"{place}: {error}") from None
    if graph.get("directed", True):
        draft.join_directions()


def _graph(text: str) -> dict[str, Any]:
    try:
        document = json.loads(text)
    except json.JSONDecodeError as error:
        raise TopologyError(f"not valid JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise TopologyError("this JSON is nested too deeply, or a number is too long") from None
    members = document.get("collection") if isinstance(document, dict) else None
    graphs = [
        each
        for each in (members if isinstance(members, list) else [document])
        if isinstance(each, dict) and "nodes" in each and each.keys() & {"links", "edges"}
    ]
    if not graphs:
        raise TopologyError("this JSON is no NetworkGraph, which has `nodes` and `links`")
    if len(graphs) > 1:
        raise TopologyError(f"this collection has {len(graphs)} graphs; give each its own file")
    return graphs[0]


def _entries(graph: dict[str, Any], kind: str, *required: str) -> list[tuple[str, dict[str, str]]]:
    if not isinstance(graph[kind], list):
        raise TopologyError(f"`{kind}` must be a list")
    entries = [(f"{kind}[{index}]", _flat(each)) for index, each in enumerate(graph[kind])]
    for place, values in entries:
        if missing := [key for key in required if key not in values]:
            raise TopologyError(f"{place} has no {missing[0]}")
    return entries


def _flat(entry: Any) -> dict[str, str]:
    """An entry's plain values, with those of its `properties` and their `location`."""
    values: dict[str, str] = {}
    if isinstance(entry, dict):
        if len(entry) > MAX_ATTRIBUTES:
            raise TopologyError(f"an object has more than {MAX_ATTRIBUTES:,} keys")
        for key in "location", "properties":
            values |= _flat(entry.get(key))
        values |= {k.lower(): str(v) for k, v in entry.items() if isinstance(v, str | int | float)}
    return values
