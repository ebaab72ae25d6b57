"""Who gains and who loses access between two versions of the network file."""

import functools
import ipaddress
import itertools
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from cpnd.access.policy import PrefixMasks, masks_of
from cpnd.access.services import Services, describe, services_of, union, without
from cpnd.access.words import addresses_of
from cpnd.config import ANYONE, Network, Prefix, RuleConfig, is_prefix
from cpnd.files import some

MAX_PAIRS = 20_000  # of groups whose rules differ
MAX_LINES = 40
MAX_NAMED = 6

_OPEN = RuleConfig.model_validate({"from": ANYONE, "to": ANYONE})


class _Party(NamedTuple):
    """A node, or a prefix behind one, with its addresses in the two versions."""

    name: str
    old: tuple[Prefix, ...]
    new: tuple[Prefix, ...]


class _Group(NamedTuple):
    """Parties that the same rules cover, and so need be compared only once."""

    old: int
    new: int
    versions: frozenset[int]


def access_changes(old: Network, new: Network) -> list[str]:
    """Lines such as "ann, bob gain access to web: tcp 443"."""
    if not (old.rules or new.rules):
        return []
    rules = list(dict.fromkeys((*(old.rules or [_OPEN]), *(new.rules or [_OPEN]))))
    bits = {rule: 1 << i for i, rule in enumerate(rules)}
    before, after = (masks_of(n, ((r, bits[r]) for r in n.rules or [_OPEN])) for n in (old, new))
    parties = list(_parties(old, new))
    sources, destinations = (_groups(parties, before[side], after[side]) for side in (0, 1))

    @functools.cache
    def allowed(mask: int) -> Services:
        lowest = mask & -mask
        if mask == lowest:
            return services_of(rules[mask.bit_length() - 1]) if mask else ()
        return union(each for bit in _bits_of(mask) for each in allowed(bit))

    pairs = list(itertools.islice(_differing(sources, destinations), MAX_PAIRS + 1))
    reached: dict[tuple[str, Services, _Group], list[str]] = defaultdict(list)
    for near, far in pairs:
        if len({*sources[near][:2], *destinations[far][:2]}) > 1:  # not a node and itself
            had, has = allowed(near.old & far.old), allowed(near.new & far.new)
            for verb, services in ("gain", without(has, had)), ("lose", without(had, has)):
                if services:
                    reached[verb, services, near] += destinations[far]
    who: dict[tuple[str, Services, tuple[str, ...]], list[str]] = defaultdict(list)
    for (verb, services, near), names in reached.items():
        others = (name for name in names if [name] != sources[near])
        who[verb, services, tuple(others)] += sources[near]
    lines = [
        f"{some(names, MAX_NAMED)} {verb}{'s' * (len(names) == 1)} access to "
        f"{some(to, MAX_NAMED)}: {describe(services)}"
        for (verb, services, to), names in sorted(who.items(), key=lambda each: each[0][0])
    ]
    if len(lines) > MAX_LINES or len(pairs) > MAX_PAIRS:
        lines[MAX_LINES:] = ["and more changes of access; `cpnctl may --file` answers for any pair"]
    return lines


def _bits_of(mask: int) -> Iterator[int]:
    while mask:
        yield (bit := mask & -mask)
        mask ^= bit


def _parties(old: Network, new: Network) -> Iterator[_Party]:
    earlier = {node.id: node for node in old.nodes}
    for node in new.nodes:
        was = earlier.get(node.id)
        yield _Party(node.name, addresses_of(was) if was else (), addresses_of(node))
    routed = PrefixMasks()
    for network, bit in (old, 1), (new, 2):
        for node in network.nodes:
            routed.add(node.prefixes[len(node.addresses) :], bit)
    words = [w for rule in (*old.rules, *new.rules) for w in (*rule.sources, *rule.destinations)]
    subnets = [each for node in new.nodes for each in node.subnets]
    for text in dict.fromkeys([*subnets, *filter(is_prefix, words)]):
        if (held := routed.around(prefix := ipaddress.ip_network(text))) & 2:
            yield _Party(text, (prefix,) * (held & 1), (prefix,))


def _groups(parties: list[_Party], old: PrefixMasks, new: PrefixMasks) -> dict[_Group, list[str]]:
    groups: dict[_Group, list[str]] = defaultdict(list)
    for party in parties:
        alike: dict[tuple[int, int], list[Prefix]] = defaultdict(list)
        for prefix in party.new:
            same_version = (each for each in party.old if each.version == prefix.version)
            was = prefix if prefix in party.old else next(same_version, None)
            alike[old.around(was) if was else 0, new.around(prefix)].append(prefix)
        for masks, prefixes in alike.items():
            which = f" ({prefixes[0].network_address})" * (len(alike) > 1)
            versions = frozenset(each.version for each in prefixes)
            groups[_Group(*masks, versions)].append(party.name + which)
    return groups


def _differing(
    sources: dict[_Group, list[str]], destinations: dict[_Group, list[str]]
) -> Iterator[tuple[_Group, _Group]]:
    changed = [far for far in destinations if far.old != far.new]
    for near in sources:
        for far in destinations if near.old != near.new else changed:
            if near.old & far.old != near.new & far.new and near.versions & far.versions:
                yield near, far
