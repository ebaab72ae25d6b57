"""Sets of protocols and ports, as sorted ranges on one axis."""

from collections.abc import Iterable
from itertools import pairwise

from cpnd.config import PROTOCOL_NUMBERS, RuleConfig, port_range, protocol_name

NO_PORT = -1
ICMP, ICMPV6 = PROTOCOL_NUMBERS["icmp"], PROTOCOL_NUMBERS["icmpv6"]
PORTS_ALONE = tuple(PROTOCOL_NUMBERS[name] for name in ("tcp", "udp", "sctp"))

Services = tuple[tuple[int, int], ...]
"""Each range leaves out its end. None overlap or touch."""

_SPAN = 65537  # a protocol's ports, and the lack of one
EVERYTHING: Services = ((0, 256 * _SPAN),)


def service(protocol: int, port: int) -> int:
    """ICMPv6 counts as ICMP, so that a rule holds for both versions of IP."""
    return (ICMP if protocol == ICMPV6 else protocol) * _SPAN + 1 + port


def services_of(rule: RuleConfig) -> Services:
    if not (rule.protocol or rule.ports):
        return EVERYTHING
    ports = [port_range(each) for each in rule.ports or ()] or [(NO_PORT, 65535)]
    protocols = rule.protocol or PORTS_ALONE
    return union((service(p, low), service(p, high) + 1) for p in protocols for low, high in ports)


def union(ranges: Iterable[tuple[int, int]]) -> Services:
    merged: list[tuple[int, int]] = []
    for start, end in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(end, merged[-1][1])
        else:
            merged.append((start, end))
    return tuple(merged)


def without(services: Services, removed: Services) -> Services:
    return _complement(union(_complement(services) + removed))


def _complement(services: Services) -> Services:
    gaps = pairwise([(0, 0), *services, (EVERYTHING[0][1], 0)])
    return tuple((left[1], right[0]) for left, right in gaps if left[1] < right[0])


def describe(services: Services) -> str:
    """Such as "icmp; tcp, udp 53, 8000-8080", or "everything but tcp 22"."""
    if sum(end - start for start, end in services) > EVERYTHING[0][1] // 2:
        rest = _complement(services)
        return f"everything but {describe(rest)}" if rest else "everything"
    ports: dict[int, list[str]] = {}
    for start, end in services:
        for protocol in range(start // _SPAN, (end - 1) // _SPAN + 1):
            first = protocol * _SPAN + 1
            low, high = max(0, start - first), min(65535, end - 1 - first)
            text = "" if high - low == 65535 else str(low) if low == high else f"{low}-{high}"
            if low <= high:
                ports.setdefault(protocol, []).append(text)
    alike: dict[str, list[str]] = {}
    for protocol, texts in ports.items():
        alike.setdefault(", ".join(texts), []).append(protocol_name(protocol))
    return "; ".join(f"{', '.join(names)} {text}".strip() for text, names in alike.items())
