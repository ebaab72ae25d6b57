"""The networks that need no file: two of our own, the generators' and topohub's."""

import itertools
from functools import cache
from pathlib import Path
from typing import Any

from cpnlab.networks.draft import Demand, Draft, Edge, Node, great_circle_km
from cpnlab.networks.generators import GENERATORS, generate

# Where two collections have a network of one name, the first has the short name.
_COLLECTIONS = ("topozoo", "sndlib", "backbone")


def _diamond(draft: Draft) -> None:
    for name in "abcd":
        draft.add_node(name, Node())
    for near, far, delay_ms in (("a", "b", 5), ("b", "d", 5), ("a", "c", 10), ("c", "d", 10)):
        draft.add_edge(Edge((near, far), {"delay_ms": delay_ms}))


def _cpn_testbed(draft: Draft) -> None:
    """Gelenbe et al.'s 26 nodes: 10 and 7, with eight columns of three between them."""
    middle = [[str(first + row) for row in range(3)] for first in range(101, 125, 3)]
    columns = [["10"], *middle, ["7"]]
    for name in itertools.chain(*columns):
        draft.add_node(name, Node())
    for left, right in itertools.pairwise(columns):
        for (i, near), (j, far) in itertools.product(enumerate(left), enumerate(right)):
            if abs(i - j) <= 1 or len(left) != len(right):
                draft.add_edge(Edge((near, far), {"delay_ms": 0.1, "rate_mbps": 10}))
    draft.assume("each node links to the next column's nearest rows, with 0.1 ms of delay")


_OWN = {"diamond": _diamond, "cpn-testbed": _cpn_testbed}


def build(spec: str, draft: Draft) -> bool:
    """Fill the draft, if a built-in network has this name."""
    name = spec.strip().lower()
    if name in _OWN:
        _OWN[name](draft)
    elif not generate(name, draft):
        key = _topohub_keys().get(name.removeprefix("topohub:").removeprefix("topohub/"))
        if key is None:
            return False
        _from_topohub(key, draft)
    return True


def names() -> list[str]:
    """Every spelling that `build` takes, with an example for each generator."""
    return [*_own_names(), *_topohub_keys()]


def listing() -> list[str]:
    """Each network once."""
    return [*_own_names(), *dict.fromkeys(_topohub_keys().values())]


def _own_names() -> list[str]:
    return [*_OWN, *(f"{kind}:{'4x5' if kind == 'grid' else 20}" for kind in GENERATORS)]


@cache
def _topohub_keys() -> dict[str, str]:
    import topohub

    data = Path(topohub.__file__).parent / "data"
    keys = sorted(str(path.relative_to(data).with_suffix("")) for path in data.rglob("*.json"))
    found = {key.lower(): key for key in keys}
    for collection, key in itertools.product(_COLLECTIONS, keys):
        if key.startswith(f"{collection}/"):
            found.setdefault(key.partition("/")[2].lower(), key)
    return found


def _from_topohub(key: str, draft: Draft) -> None:
    import topohub

    graph = topohub.get(key)
    positions = {node["id"]: (node["pos"][1], node["pos"][0]) for node in graph["nodes"]}
    on_earth = _are_degrees(positions, graph["edges"])
    for node in graph["nodes"]:
        position = positions[node["id"]] if on_earth else None
        draft.add_node(str(node["id"]), Node(str(node.get("name") or ""), position))
    for edge in graph["edges"]:
        ends = str(edge["source"]), str(edge["target"])
        draft.add_edge(Edge(ends, {"distance_km": edge["dist"]}))
    names = {node["id"]: str(node.get("name") or node["id"]) for node in graph["nodes"]}
    for source, row in graph["graph"].get("demands", {}).items():
        for destination, value in row.items():
            draft.add_demand(Demand(names[source], names[destination], value))


def _are_degrees(positions: dict[Any, tuple[float, float]], edges: list[dict[str, Any]]) -> bool:
    """Some of topohub's positions are points on a plane, and nothing marks which."""
    if any(abs(north) > 90 or abs(east) > 180 for north, east in positions.values()):
        return False
    spans = sum(great_circle_km(positions[e["source"]], positions[e["target"]]) for e in edges)
    return bool(spans <= 2 * sum(edge["dist"] for edge in edges))
