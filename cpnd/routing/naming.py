"""Turns ids into names for `cpnctl`, and its arguments back into ids."""

from collections.abc import Mapping, Sequence
from typing import Any

from cpnd.files import InputError, numbered, suggest
from cpnd.routing.base import Router
from cpnd.routing.goals import Quality
from cpnd.routing.paths import node_of


def node_name(router: Router, node: int) -> str:
    """Another host's file may list nodes that this one's does not; those go by number."""
    return router.names.get(node) or str(node)


def hop_name(router: Router, hop: int) -> str:
    return numbered(node_name(router, node_of(hop)), hop >> 16)


def path_names(router: Router, path: Sequence[int]) -> list[str]:
    return [node_name(router, node_of(hop)) for hop in path]


def hop_names(router: Router, path: Sequence[int]) -> list[str]:
    """For people, who must tell apart paths that differ only by a parallel link."""
    return [hop_name(router, hop) for hop in path]


def class_name(router: Router, class_id: int) -> str:
    found = router.classes.get(class_id)
    return found.name if found else str(class_id)


def quality_fields(quality: Quality) -> dict[str, Any]:
    return {
        "delay_ms": round(quality.delay_ms, 3),
        "jitter_ms": round(quality.jitter_ms, 3),
        "loss_percent": round(100 * quality.loss, 3),
        "hops": quality.hops,
    }


class Selection:
    """The optional arguments "destination" and "class" of a query. Raises InputError."""

    def __init__(self, router: Router, arguments: Mapping[str, Any]) -> None:
        classes = {class_id: each.name for class_id, each in router.classes.items()}
        self.destination = _find("node", router.names, arguments.get("destination"))
        self.class_id = _find("class", classes, arguments.get("class"))

    def has(self, class_id: int, destination: int) -> bool:
        return self.class_id in (None, class_id) and self.destination in (None, destination)


def _find(kind: str, names: Mapping[int, str], wanted: object) -> int | None:
    if wanted is None:
        return None
    text = str(wanted)
    found = [number for number, name in names.items() if name == text] or [
        number for number, name in names.items() if name.casefold() == text.casefold()
    ]
    if len(found) != 1:
        raise InputError(f"no {kind} is named {text!r:.140}{suggest(text[:140], names.values())}")
    return found[0]
