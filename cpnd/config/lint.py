"""Finds what is valid in a network file, and yet unlikely to be meant."""

import ipaddress
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from cpnd.config import (
    CLASS_TESTS,
    PROTOCOL_NUMBERS,
    ClassConfig,
    Network,
    port_range,
    split_endpoint,
)
from cpnd.files import InputError, Place, some
from cpnd.files.text import read_commented
from cpnd.files.toml import word
from cpnd.routing.goals import Quality, make_goal

MAX_WARNINGS = 20
MAX_NAMES_SHOWN = 50

Finding = tuple[Place, str]

_CLASS_LIMITS = ("max_delay_ms", "max_jitter_ms", "max_loss_percent", "max_hops")
_WITH_LENGTH = re.compile(r"(?<![\w.:])([\w.:]{2,45})/\d")
_WITH_PORTS = {PROTOCOL_NUMBERS[name] for name in ("tcp", "udp", "sctp")}


def file_warnings(path: str | Path, network: Network) -> list[str]:
    """A line for each doubt about the network that was loaded from this file, with its place."""
    path, text, assumption = Path(path), "", None
    try:
        if path.is_file():  # a pipe can be read only once
            text, assumption = read_commented(path)
    except (InputError, OSError):
        pass  # the file only adds line numbers and spellings
    findings = itertools.chain(
        [((), f"assumed that {assumption}; save the file as UTF-8")] if assumption else [],
        _cut_off_nodes(network),
        _endpoints(network),
        _addresses(network),
        _bare_prefixes(network, text),
        _ways_out(network),
        _classes(network),
    )
    lines = [word(path, text, *each) for each in itertools.islice(findings, MAX_WARNINGS)]
    return lines + [f"{path}: there are more warnings" for _ in itertools.islice(findings, 1)]


def _cut_off_nodes(network: Network) -> Iterator[Finding]:
    if len(network.nodes) < 2:
        return
    is_for_hosts = any(node.public_key for node in network.nodes)  # the lab makes up endpoints
    if is_for_hosts and not any(_given_endpoints(network)):
        yield (), "no node has an endpoint, so none can be called and no link will come up"
    if network.is_mesh:
        return
    ends = [{network.node(name).name for name in link.between} for link in network.links]
    if network.mesh is False and ends and set.intersection(*ends):
        return  # one host's copy, which need list only its own links
    parts = _components((node.name for node in network.nodes), ends)
    parts = [part for part in parts if network.node(part[0]).runs_cpnd]
    if alone := [part[0] for part in parts if len(part) == 1]:
        cause = f"no link leads to {_some(alone)}"
        if network.mesh is None:
            cause += (
                ": a [[link]] ends the full mesh. To keep the mesh, write `mesh = true` at the top "
                "of the file; or `mesh = false`, if this copy lists only one host's links"
            )
        yield (), cause
    joined = sorted((part for part in parts if len(part) > 1), key=len, reverse=True)
    for part in joined[1:]:
        yield (), f"no link joins {_some(part)} to {joined[0][0]!r} and the rest; add a [[link]]"


def _components(names: Iterable[str], ends: list[set[str]]) -> list[list[str]]:
    neighbours: dict[str, list[str]] = {name: [] for name in names}
    for near, far in ends:
        neighbours[near].append(far)
        neighbours[far].append(near)
    parts, seen = [], set()
    for start in neighbours:
        if start not in seen:
            seen.add(start)
            parts.append(part := [start])
            for name in part:  # which grows
                found = [each for each in dict.fromkeys(neighbours[name]) if each not in seen]
                seen.update(found)
                part.extend(found)
    return parts


def _some(names: list[str]) -> str:
    return some(map(repr, names), MAX_NAMES_SHOWN)


def _endpoints(network: Network) -> Iterator[Finding]:
    owners: dict[tuple[object, int], str] = {}
    for place, name, endpoint in _given_endpoints(network):
        host, port = split_endpoint(endpoint)
        try:
            address = ipaddress.ip_address(host)
        except ValueError:
            address = None
        if address and (address.is_unspecified or address.is_multicast):
            yield place, f"nobody can call {host}; write the address at which others reach {name!r}"
        elif (
            owner := owners.setdefault((address or host.lower().rstrip("."), port), name)
        ) != name:
            cause = f"{endpoint} is the endpoint of both {owner!r} and {name!r}"
            yield place, f"{cause}, and only one can answer; give each its own address or port"


def _given_endpoints(network: Network) -> Iterator[tuple[Place, str, str]]:
    for i, node in enumerate(network.nodes):
        if node.endpoint:
            yield ("node", i, "endpoint"), node.name, node.endpoint
    for i, link in enumerate(network.links):
        for name, endpoint in zip(link.between, link.endpoints or (), strict=False):
            yield ("link", i, "endpoints"), network.node(name).name, endpoint


def _addresses(network: Network) -> Iterator[Finding]:
    for i, node in enumerate(network.nodes):
        for text in node.addresses:
            if kind := _reserved_kind(ipaddress.ip_interface(text)):
                cause = f"{text} is {kind}, so other hosts may not reach it; choose another"
                yield ("node", i, "addresses"), cause


def _reserved_kind(address: ipaddress.IPv4Interface | ipaddress.IPv6Interface) -> str | None:
    ip, subnet = address.ip, address.network
    if ip.is_loopback or ip.is_multicast or ip.is_unspecified:
        return "a loopback, multicast or unspecified address"
    if subnet.num_addresses <= 2:  # RFC 3021 and RFC 6164: both are for hosts
        return None
    if ip == subnet.network_address:
        return "the address of the subnet itself"
    is_broadcast = ip.version == 4 and ip == subnet.broadcast_address
    return "the subnet's broadcast address" if is_broadcast else None


def _bare_prefixes(network: Network, text: str) -> Iterator[Finding]:
    """Loading gives a bare address its length, so only the text shows that it had none."""
    lists = [(("node", i, "subnets"), node.subnets) for i, node in enumerate(network.nodes)]
    for i, each in enumerate(network.classes):
        lists += [(("class", i, key), getattr(each, key)) for key in ("sources", "destinations")]
    # Line by line, as one search of a large file would keep the forwarder waiting.
    lines = (line.lower() for line in text.splitlines() if "/" in line)
    written = {each for line in lines for each in _WITH_LENGTH.findall(line)}
    for place, prefixes in lists:
        for prefix in map(ipaddress.ip_network, prefixes):
            address = prefix.network_address
            # A class often names one host, and a node's subnet seldom does.
            is_odd = address.packed[-1] == 0 or (place[0] == "node" and text)
            if prefix.num_addresses == 1 and is_odd and str(address) not in written:
                usual = prefix.supernet(new_prefix=24 if prefix.version == 4 else 64)
                cause = f"{address} has no length, so it stands for that one address"
                yield (
                    place,
                    f'{cause}; write "{usual}" for a subnet, or "{prefix}" if that is meant',
                )


def _ways_out(network: Network) -> Iterator[Finding]:
    for i, node in enumerate(network.nodes):
        if node.name in network.implied_exits:
            cause = "a /0 sends every node's Internet traffic here"
            yield ("node", i, "subnets"), f"{cause}; `exit = true` and `use_exit` let each choose"
        if node.backup_uplinks and network.routing != "cpn":
            cause = (
                f"routing {network.routing!r} uses these like any uplink; only 'cpn' spares them"
            )
            yield ("node", i, "backup_uplinks"), cause
        if node.relay is False and network.routing != "cpn":
            cause = f"routing {network.routing!r} may send through this node, which drops that"
            yield ("node", i, "relay"), cause


def _classes(network: Network) -> Iterator[Finding]:
    for i, each in enumerate(network.classes):
        for key in () if each.is_fallback else each.empty_tests:
            yield ("class", i, key), "an empty list matches no packet; fill it, or remove the key"
        if _ignores_delay(each):
            cause = "this goal has no delay in it, so a far slower path may win; weigh both, as in"
            example = '{ "delay+loss" = 1, jitter = 4 }'
            yield ("class", i, "goal"), f"{cause} {example}, or set max_delay_ms"
        if why := _why_unused(each, network.classes[:i]):
            yield ("class", i, "name"), f"no packet can be in class {each.name!r}: {why}"
        limits = [key for key in _CLASS_LIMITS if getattr(each, key) is not None]
        if limits and network.routing != "cpn":
            yield ("class", i, limits[0]), f"routing {network.routing!r} ignores a class's limits"
        if set(each.avoid_nodes) & set(each.path[1:-1]):
            yield ("class", i, "path"), "this path goes through one of the class's avoid_nodes"


def _ignores_delay(rule: ClassConfig) -> bool:
    goal, near = make_goal(rule.goal), Quality(10, 1, 0.01)
    return not rule.max_delay_ms and goal(near._replace(delay_ms=1000)) <= goal(near)


def _why_unused(rule: ClassConfig, earlier: Iterable[ClassConfig]) -> str | None:
    if rule.ports and rule.protocol and _WITH_PORTS.isdisjoint(rule.protocol):
        return "it has ports, and its protocol has none"
    sources, destinations = ({":" in p for p in each} for each in (rule.sources, rule.destinations))
    if sources and destinations and sources.isdisjoint(destinations):
        return "its sources and destinations differ in their version of IP"
    for other in earlier:
        if other.takes_packets and all(_covers(other, rule, key) for key in CLASS_TESTS):
            return f"{other.name!r} stands before it and matches all its packets; change the order"
    return None


def _covers(wide: ClassConfig, narrow: ClassConfig, key: str) -> bool:
    outer, inner = (getattr(each, key) for each in (wide, narrow))
    if not outer or not inner:
        return not outer
    spans = [_span(key, item) for item in outer]
    return all(
        any(low <= first and last <= high for low, high in spans)
        for first, last in (_span(key, item) for item in inner)
    )


def _span(key: str, item: int | str) -> tuple[int, int]:
    if key not in ("sources", "destinations"):
        return port_range(item)
    prefix = ipaddress.ip_network(item)
    offset = prefix.version << 128  # which keeps the versions apart
    return offset + int(prefix.network_address), offset + int(prefix.broadcast_address)
