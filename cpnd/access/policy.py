"""The rules, arranged so that a look-up costs the same however many there are.

Each rule is a bit. A source, a destination and a service each give the rules that cover them, and
a flow is allowed if one rule covers all three (Lakshman and Stiliadis's bit vectors).
"""

from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterable

from cpnd.access.services import service, services_of
from cpnd.access.words import Words, addresses_of
from cpnd.config import Network, Prefix, RuleConfig

_BITS = {4: 32, 6: 128}
_BY_EXIT, _FIRST_RULE = 1, 2


class PrefixMasks:
    """Gives the union of the masks of all prefixes that hold an address."""

    def __init__(self) -> None:
        self._levels: dict[int, dict[int, dict[int, int]]] = {4: {}, 6: {}}  # by host bits

    def add(self, prefixes: Iterable[Prefix], mask: int) -> None:
        for prefix in prefixes:
            host_bits = _BITS[prefix.version] - prefix.prefixlen
            level = self._levels[prefix.version].setdefault(host_bits, {})
            key = int(prefix.network_address) >> host_bits
            level[key] = level.get(key, 0) | mask

    def at(self, version: int, address: int, least_host_bits: int = 0) -> int:
        mask = 0
        for host_bits, level in self._levels[version].items():
            if host_bits >= least_host_bits:
                mask |= level.get(address >> host_bits, 0)
        return mask

    def around(self, prefix: Prefix) -> int:
        """Of those that hold the whole prefix."""
        host_bits = _BITS[prefix.version] - prefix.prefixlen
        return self.at(prefix.version, int(prefix.network_address), host_bits)


def masks_of(
    network: Network, rules: Iterable[tuple[RuleConfig, int]]
) -> tuple[PrefixMasks, PrefixMasks]:
    """The sources and the destinations of rules, each of which comes with its bit."""
    by_word: dict[tuple[str, bool], int] = defaultdict(int)
    for rule, bit in rules:
        for is_destination, side in (False, rule.sources), (True, rule.destinations):
            for word in side:
                by_word[word, is_destination] |= bit
    words, tables = Words(network), (PrefixMasks(), PrefixMasks())
    for (word, is_destination), mask in by_word.items():
        tables[is_destination].add(words.prefixes(word, is_destination), mask)
    return tables


class Policy:
    """It is the same on every node. An address is an integer, beside its version of IP."""

    def __init__(self, network: Network) -> None:
        rules = [(rule, _FIRST_RULE << i) for i, rule in enumerate(network.rules)]
        self._sources, self._destinations = masks_of(network, rules)
        self._owned, self._hosts = PrefixMasks(), PrefixMasks()
        for node in network.nodes:
            self._owned.add(node.prefixes, 1)
            self._hosts.add(addresses_of(node), 1)
            self._sources.add(node.prefixes if node.use_exit else (), _BY_EXIT)
        toggles: dict[int, int] = defaultdict(int, {0: _BY_EXIT})
        for rule, bit in rules:
            for start, end in services_of(rule):
                toggles[start] ^= bit
                toggles[end] ^= bit
        self._edges, self._services = sorted(toggles), [0]
        for edge in self._edges:
            self._services.append(self._services[-1] ^ toggles[edge])

    def allows(self, version: int, source: int, destination: int, protocol: int, port: int) -> bool:
        rules = self._services[bisect_right(self._edges, service(protocol, port))]
        return bool(rules & self._between(version, source, destination))

    def is_node(self, version: int, address: int) -> bool:
        """And not a machine behind one, or on the Internet."""
        return bool(self._hosts.at(version, address))

    def _between(self, version: int, source: int, destination: int) -> int:
        rules = self._sources.at(version, source)
        if rules & _BY_EXIT and not self._owned.at(version, destination):
            return rules & (self._destinations.at(version, destination) | _BY_EXIT)
        return rules & self._destinations.at(version, destination)
