"""The plain reading of the rules: one rule and one word at a time."""

import contextlib
import functools
import ipaddress
from typing import Any

from cpnd.access.services import (
    EVERYTHING,
    NO_PORT,
    Services,
    describe,
    service,
    services_of,
)
from cpnd.access.words import Words, addresses_of
from cpnd.config import Network, RuleConfig
from cpnd.files import InputError

Address = ipaddress.IPv4Address | ipaddress.IPv6Address


def grants(network: Network, source: Address, destination: Address) -> list[tuple[str, Services]]:
    """All that lets the one open a flow to the other: where the file says so, and for what."""
    if not network.rules:
        return [("the file has no [[allow]]", EVERYTHING)]
    words = Words(network)

    @functools.cache
    def covers(word: str, is_destination: bool) -> bool:
        address = destination if is_destination else source
        return any(address in prefix for prefix in words.prefixes(word, is_destination))

    found = [
        (f"[[allow]] {number}: {_parties(rule)}", services_of(rule))
        for number, rule in enumerate(network.rules, 1)
        if any(covers(word, False) for word in rule.sources)
        and any(covers(word, True) for word in rule.destinations)
    ]
    if not any(destination in prefix for node in network.nodes for prefix in node.prefixes):
        users = [n for n in network.nodes if n.use_exit and any(source in p for p in n.prefixes)]
        found += [(f"use_exit of {node.name}", EVERYTHING) for node in users[:1]]
    return found


def may(
    network: Network, source: str, destination: str, protocol: int | None, port: int | None
) -> dict[str, Any]:
    """The answer to `cpnctl may`, for each pair of the two ends' addresses. Raises InputError.

    With no port, or no protocol either, it asks whether any is allowed.
    """
    near, far = _addresses(network, source), _addresses(network, destination)
    pairs = [(a, b) for a in near for b in far if a.version == b.version]
    if not pairs:
        raise InputError(f"{source} and {destination} have no addresses of the same version of IP")
    first, last = EVERYTHING[0]
    if protocol is not None:
        first, last = (service(protocol, e if port is None else port) for e in (NO_PORT, 65535))
    rows = []
    for a, b in pairs:
        rules = [
            {"rule": rule, "allows": describe(services)}
            for rule, services in grants(network, a, b)
            if any(start <= last and first < end for start, end in services)
        ]
        rows.append({"source": str(a), "destination": str(b), "allowed": bool(rules), "by": rules})
    return {"allowed": any(row["allowed"] for row in rows), "addresses": rows}


def _addresses(network: Network, text: str) -> list[Address]:
    with contextlib.suppress(ValueError):
        return [ipaddress.ip_address(text.strip())]
    try:
        return [each.network_address for each in addresses_of(network.node(text.strip()))]
    except ValueError as error:
        raise InputError(str(error)) from None


def _parties(rule: RuleConfig) -> str:
    return f"from {', '.join(rule.sources)} to {', '.join(rule.destinations)}"
