"""The ways in which a change can send traffic in clear, or where the old file kept it from."""

from collections.abc import Iterable, Iterator, Sequence
from ipaddress import collapse_addresses, ip_interface, ip_network
from typing import Any, NamedTuple

from cpnd.config import DEFAULT_CLASS, ClassConfig, Network, NodeConfig, Prefix, port_range
from cpnd.files import some

_Spans = Sequence[tuple[int, int]]  # sorted and apart; each includes its last number
_EVERY: _Spans = [(0, 2**129)]
_IPV6 = 2**128  # added to an IPv6 address, to keep the two families apart


def exposures(old: Network, new: Network) -> Iterator[str]:
    yield from _exits(old, new)
    yield from _classes(old, new)
    if prefixes := released(old, new):
        yield f"traffic for {some(map(str, prefixes))} will follow each host's own routes, in clear"
    if old.rules and not new.rules:
        yield "with no [[allow]] left, every member reaches every other"


def survivors(old: Network, new: Network) -> Iterator[tuple[NodeConfig, NodeConfig]]:
    """Each node that stays, before and after."""
    by_key = {node.public_key: node for node in new.nodes}
    return ((n, by_key[n.public_key]) for n in old.nodes if n.public_key in by_key)


def _exits(old: Network, new: Network) -> Iterator[str]:
    for before, after in survivors(old, new):
        if before.use_exit and not after.use_exit:
            yield f"{after.name} loses its exit, and goes to the Internet directly"
        elif before.use_exit and after.exit_fallback and not before.exit_fallback:
            yield f"{after.name} goes to the Internet directly while its exit is down"


def released(old: Network, new: Network) -> list[Prefix]:
    """The subnets and overlay prefixes that hosts stop keeping in the tunnel, wholly or in part."""
    before, after = _tunnelled(old), _tunnelled(new)
    if not (gone := [prefix for prefix in before if prefix not in after]):
        return []
    kept: set[Prefix] = set()
    for version in 4, 6:
        family: list[Any] = [prefix for prefix in after if prefix.version == version]
        kept.update(collapse_addresses(family))
    return [p for p in gone if all(p.supernet(i) not in kept for i in range(p.prefixlen + 1))]


def _tunnelled(network: Network) -> dict[Prefix, None]:
    subnets = (prefix for node in network.nodes for prefix in node.prefixes[len(node.addresses) :])
    overlay = (ip_interface(each).network for node in network.nodes for each in node.addresses)
    return dict.fromkeys([*subnets, *overlay])


class _Match(NamedTuple):
    """The packets that meet a class's tests."""

    dscp: _Spans
    protocol: _Spans
    sources: _Spans
    destinations: _Spans
    ports: _Spans

    @classmethod
    def of(cls, config: ClassConfig) -> "_Match":
        return cls(
            _spans((each, each) for each in config.dscp),
            _spans((each, each) for each in config.protocol),
            _spans(map(_addresses, config.sources)),
            _spans(map(_addresses, config.destinations)),
            _spans(map(port_range, config.ports)),
        )

    def covers(self, other: "_Match") -> bool:
        return all(_common(a, b) == b for a, b in zip(self, other, strict=True))

    def among(self, other: "_Match") -> "_Match | None":
        """All that meets both, or more. A packet has two ports, so any two lists of them meet."""
        common = [_common(a, b) for a, b in zip(self[:-1], other[:-1], strict=True)]
        ports = other.ports if self.ports == _EVERY else self.ports
        return _Match._make([*common, ports]) if all(common) else None


def _addresses(text: str) -> tuple[int, int]:
    prefix = ip_network(text)
    first = int(prefix.network_address) + _IPV6 * (prefix.version == 6)
    return first, first + prefix.num_addresses - 1


def _spans(ranges: Iterable[tuple[int, int]]) -> _Spans:
    spans: list[tuple[int, int]] = []
    for low, high in sorted(ranges):
        if spans and low <= spans[-1][1] + 1:
            spans[-1] = spans[-1][0], max(high, spans[-1][1])
        else:
            spans.append((low, high))
    return spans or _EVERY


def _common(ours: _Spans, theirs: _Spans) -> _Spans:
    common, i, j = [], 0, 0
    while i < len(ours) and j < len(theirs):
        low, high = max(ours[i][0], theirs[j][0]), min(ours[i][1], theirs[j][1])
        common += [(low, high)] * (low <= high)
        i, j = (i + 1, j) if ours[i][1] < theirs[j][1] else (i, j + 1)
    return common


def _in_matching_order(network: Network) -> list[tuple[ClassConfig, _Match]]:
    """The last takes all that is left."""
    default = next((each for each in network.classes if each.name == DEFAULT_CLASS), None)
    tested = [(each, _Match.of(each)) for each in network.classes if each.takes_packets]
    bare = ClassConfig(name=DEFAULT_CLASS)
    return [*tested, (default or bare, _Match.of(bare))]


def _classes(old: Network, new: Network) -> Iterator[str]:
    """A packet escapes if its class is loosened, and also if another class comes to take it."""
    before, after = _in_matching_order(old), _in_matching_order(new)
    staying = {node.public_key for node, _ in survivors(old, new)}
    for position, (config, match) in enumerate(before):
        if not (config.path or config.avoid_nodes or config.avoid_links):
            continue
        for heir in _heirs(match, [each for _, each in before[:position]], after):
            if loss := _loosening(old, config, new, heir, staying):
                moved = f"traffic of class {config.name} falls to class {heir.name}, and so"
                yield f"{f'class {config.name}' if heir.name == config.name else moved} {loss}"
                break


def _heirs(
    match: _Match, earlier: list[_Match], classes: list[tuple[ClassConfig, _Match]]
) -> Iterator[ClassConfig]:
    """The classes that may take a packet which meets this match, and none of the earlier ones."""
    for config, other in classes:
        taken = other.among(match)
        if taken and not any(each.covers(taken) for each in earlier):
            yield config
        if other.covers(match):
            return


def _loosening(
    old: Network, before: ClassConfig, new: Network, after: ClassConfig, staying: set[str | None]
) -> str | None:
    if (ends := _ends(old, before)) and ends <= staying and ends != _ends(new, after):
        return "loses its fixed path, and may take any"
    if any(place <= staying for place in _avoided(old, before) - _avoided(new, after)):
        return "may take a way that it has avoided"
    return None


def _ends(network: Network, config: ClassConfig) -> set[str | None]:
    """A fixed path binds only the traffic between these two."""
    return {network.node(name).public_key for name in config.path[:1] + config.path[-1:]}


def _avoided(network: Network, config: ClassConfig) -> set[frozenset[str | None]]:
    places = [*([node] for node in config.avoid_nodes), *config.avoid_links]
    return {frozenset(network.node(name).public_key for name in place) for place in places}
