"""Finds a packet's class of traffic."""

from collections.abc import Iterable, Sequence

from cpnd.engine.bits import BitRing
from cpnd.engine.interface import ClassRule, WirePrefix
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.prefixes import PrefixTable


class Classifier:
    def __init__(self, rules: Sequence[ClassRule] = ()) -> None:
        self._rules = [_Rule(each) for each in rules]
        self.reads_ports = any(each.ports for each in rules)

    def classify(self, header: Header) -> int:
        """The first class that matches, or else 0."""
        for rule in self._rules:
            if rule.matches(header):
                return rule.class_id
        return 0


class _Rule:
    """A field that is None matches every packet."""

    def __init__(self, rule: ClassRule) -> None:
        self.class_id = rule.class_id
        self._dscp = _set_of([(each, each) for each in rule.dscp], 64)
        self._protocols = _set_of([(each, each) for each in rule.protocols], 256)
        self._ports = _set_of(rule.ports, 65536)
        self._sources, self._destinations = _table_of(rule.sources), _table_of(rule.destinations)

    def matches(self, header: Header) -> bool:
        if self._ports is not None and not (
            header.has_ports
            and (self._ports.get(header.source_port) or self._ports.get(header.destination_port))
        ):
            return False
        return (
            (self._dscp is None or self._dscp.get(header.dscp))
            and (self._protocols is None or self._protocols.get(header.protocol))
            and (self._sources is None or self._sources.of_source(header) != 0)
            and (self._destinations is None or self._destinations.of_destination(header) != 0)
        )


def _set_of(ranges: Iterable[tuple[int, int]], size: int) -> BitRing | None:
    bits = BitRing(size)
    for low, high in ranges:
        bits.fill(low, high + 1, True)
    return bits if ranges else None


def _table_of(prefixes: Sequence[WirePrefix]) -> PrefixTable | None:
    return PrefixTable([(each, 1) for each in prefixes]) if prefixes else None
