"""What differs between two network files, table by table and key by key."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

from cpnd.config import STAND_IN, Network
from cpnd.config.dump import dump_value
from cpnd.files.tables import lists_of
from cpnd.membership.changes.document import Values

KINDS = tuple(kind for kind, _ in lists_of(Network))
TOP = ""  # as a kind: the keys before the first table
MAX_COMPARED = 10_000  # pairs of tables without names


class Change(NamedTuple):
    """One table. It is new if it has no `old`, and gone if it has no `new`."""

    kind: str
    old_position: int | None
    new_position: int | None
    old: Values | None
    new: Values | None

    @property
    def keys(self) -> list[str]:
        old, new = self.old or {}, self.new or {}
        return [key for key in {**old, **new} if old.get(key) != new.get(key)]

    @property
    def title(self) -> str:
        values = self.old or self.new or {}
        name = values.get("name") or " - ".join(values.get("between", ()))
        return f"{self.kind} {name}".strip() or "network"


def tables_of(network: Network) -> dict[str, list[Values]]:
    """By kind, with the keys that are written."""
    top = network.model_dump(mode="json", by_alias=True, exclude_unset=True, exclude_none=True)
    return {kind: top.pop(kind, []) for kind in KINDS} | {TOP: [top]}


def pairs(kind: str, old: list[Values], new: list[Values]) -> list[Change]:
    """Every table of both lists once, with its counterpart if it has one. New order first."""
    partners: dict[int, int] = {}
    for identity in _IDENTITIES.get(kind, (_content,)):
        waiting: defaultdict[Hashable, list[int]] = defaultdict(list)
        taken = set(partners.values())
        for i in reversed(range(len(old))):
            if i not in taken:
                waiting[identity(old[i])].append(i)
        waiting.pop(None, None)
        for j, table in enumerate(new):
            if j not in partners and (found := waiting.get(identity(table))):
                partners[j] = found.pop()
    left = sorted(set(range(len(old))) - set(partners.values()))
    if kind not in _IDENTITIES and len(left) * (len(new) - len(partners)) <= MAX_COMPARED:
        _pair_alike(old, new, left, partners)
    found_again = (
        Change(kind, partners.get(j), j, old[partners[j]] if j in partners else None, table)
        for j, table in enumerate(new)
    )
    return [*found_again, *(Change(kind, i, None, old[i], None) for i in left)]


def _pair_alike(
    old: list[Values], new: list[Values], left: list[int], partners: dict[int, int]
) -> None:
    """A table without a name is taken for an edit of one from which it differs in one key."""
    for j in (j for j in range(len(new)) if j not in partners):
        for i in left:
            if len(Change("", i, j, old[i], new[j]).keys) == 1:
                partners[j] = i
                left.remove(i)
                break


def _content(table: Values) -> Hashable:
    return repr(sorted(table.items()))


def _ends(table: Values) -> Hashable:
    return frozenset(name.casefold() for name in table["between"]), table.get("number")


_IDENTITIES: dict[str, tuple[Callable[[Values], Hashable], ...]] = {
    TOP: (lambda _: TOP,),
    "node": (
        lambda table: table.get("public_key"),
        lambda table: (table.get("id"), table["name"].endswith(STAND_IN)),
    ),
    "link": (_content, _ends),
    "class": (lambda table: table["name"],),
}


def changes(old: Network, new: Network) -> list[Change]:
    before, after = tables_of(old), tables_of(new)
    every = (each for kind in (TOP, *KINDS) for each in pairs(kind, before[kind], after[kind]))
    return [each for each in every if each.old != each.new]


def is_reordered(old: Network, new: Network) -> bool:
    """Only the order of classes has a meaning."""
    before, after = ([each.name for each in network.classes] for network in (old, new))
    shared = {name for name, count in Counter(before + after).items() if count == 2}
    return [n for n in before if n in shared] != [n for n in after if n in shared]


def describe(old: Network, new: Network, found: list[Change]) -> Iterator[str]:
    for change in found:
        if change.old is None or change.new is None:
            values = change.old or change.new or {}
            shown = [key for key in values if key not in ("name", "between", "id", "public_key")]
            keys = ", ".join(f"{key} = {dump_value(values[key])}" for key in shown)
            yield f"{'-' if change.new is None else '+'} {change.title}{': ' * bool(keys)}{keys}"
            continue
        for key in change.keys:
            before, after = (_shown(each.get(key)) for each in (change.old, change.new))
            yield f"~ {change.title}: {key} = {after}, was {before}"
    if is_reordered(old, new):
        yield f"~ order of classes: {', '.join(each.name for each in new.classes)}"


def _shown(value: Any) -> str:
    return "unset" if value is None else dump_value(value)
