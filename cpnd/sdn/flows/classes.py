"""Sorts frames into flows, by the network file's classes.

A flow's rules match two hosts, an EtherType, and just those fields that had to be read to find the
class. So the matches of two flows never overlap, and a file without classes gives one flow for
all that a host sends to another over IPv4.
"""

import binascii
import ipaddress
from collections.abc import Iterator, Sequence
from itertools import pairwise

from cpnd.config import CLASS_TESTS, DEFAULT_CLASS, ClassConfig
from cpnd.engine.interface import ClassRule
from cpnd.engine.ip import classes
from cpnd.engine.ip.header import Header, parse
from cpnd.protocol.plan import class_rule
from cpnd.routing.goals import Quality, make_goal
from cpnd.sdn.fabric.topology import Link, LinkFilter
from cpnd.sdn.openflow.frames import ARP, IPV4, IPV6, Frame
from cpnd.sdn.openflow.messages import OWN_COOKIE, Match
from cpnd.sdn.settings import Settings

ICMPV6 = 58
NEIGHBOUR_MESSAGES = (135, 136)  # solicitation and advertisement
IPV6_FRAGMENT = 44
_TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}  # those whose ports OpenFlow 1.3 can match

Fields = dict[str, int | str]


class TrafficClass:
    def __init__(self, config: ClassConfig, cookie: int, ids: dict[str, int]) -> None:
        def named(names: Sequence[str]) -> tuple[int, ...]:
            return tuple(ids[name.casefold()] for name in names)

        self.name, self.cookie = config.name, cookie
        self.goal = goal = make_goal(config.goal)
        usual = Quality(10, 1, 0.01)
        self.needs_loss = goal(usual._replace(loss=0.5)) > goal(usual)
        self.needs_jitter = goal(usual._replace(jitter_ms=1000)) > goal(usual)
        self.tests = [(each, classes.Classifier([each])) for each in _tests(config)]
        self._path = named(config.path)
        self._avoided_switches = set(named(config.avoid_nodes))
        self._avoided_links = {frozenset(named(pair)) for pair in config.avoid_links}

    def link_filter(self, source: int, destination: int) -> LinkFilter:
        """The links that the class may take between two switches."""
        for path in (self._path, self._path[::-1]):
            if path and (path[0], path[-1]) == (source, destination):
                return along(path)
        avoided = self._avoided_switches - {destination}
        return lambda link: (
            link.target.switch not in avoided and frozenset(_ends(link)) not in self._avoided_links
        )


def along(switches: Sequence[int]) -> LinkFilter:
    steps = set(pairwise(switches))
    return lambda link: _ends(link) in steps


def _ends(link: Link) -> tuple[int, int]:
    return link.source.switch, link.target.switch


class Classifier:
    """A cookie holds a class's position and a checksum of all the classes' tests. After a restart
    with other tests, the old rules may therefore be told from ones that are still right."""

    def __init__(self, settings: Settings) -> None:
        ids = {name.casefold(): number for number, name in settings.switch_names.items()}
        configs = [each for each in settings.classes if each.takes_packets]
        default = next((each for each in settings.classes if each.name == DEFAULT_CLASS), None)
        untested = dict.fromkeys(CLASS_TESTS, ())
        configs.append((default or ClassConfig(name=DEFAULT_CLASS)).model_copy(update=untested))
        checksum = binascii.crc32(repr([_tests(each) for each in configs]).encode())
        base = OWN_COOKIE | checksum << 16
        self._classes = [TrafficClass(each, base | i, ids) for i, each in enumerate(configs)]
        self.default = self._classes[-1]
        self.by_cookie = {each.cookie: each for each in self._classes}

    def classify(self, frame: Frame) -> tuple[Match, TrafficClass] | None:
        """None for an IP packet that is malformed."""
        fields = _hosts(frame.source, frame.destination) | {"eth_type": frame.ethertype}
        if frame.ethertype not in (IPV4, IPV6):
            return _match(fields), self.default
        packet = _ip_packet(frame)
        if packet is None:
            return None
        if frame.ethertype == IPV6 and packet.protocol == ICMPV6:
            kind = int.from_bytes(frame.payload[packet.transport_at :][:1])
            if kind in NEIGHBOUR_MESSAGES:
                return _match(fields | {"ip_proto": ICMPV6, "icmpv6_type": kind}), self.default
        for each in self._classes:
            for test, classifier in each.tests:
                fields |= _fields_read(test, packet)
                if not classifier.classify(packet):
                    break
            else:
                break
        return _match(fields), each


def is_neighbour_traffic(match: Match) -> bool:
    return ("eth_type", ARP) in match or "icmpv6_type" in dict(match)


def neighbour_matches(source: bytes, destination: bytes, ethertype: int) -> Iterator[Match]:
    """The messages by which one host checks that it still reaches another."""
    fields = _hosts(source, destination)
    if ethertype == IPV4:
        yield _match(fields | {"eth_type": ARP})
    for kind in NEIGHBOUR_MESSAGES if ethertype == IPV6 else ():
        yield _match(fields | {"eth_type": IPV6, "ip_proto": ICMPV6, "icmpv6_type": kind})


def hosts_of(match: Match) -> tuple[bytes, bytes]:
    fields = dict(match)
    source, destination = (str(fields[key]).replace(":", "") for key in ("eth_src", "eth_dst"))
    return bytes.fromhex(source), bytes.fromhex(destination)


def _hosts(source: bytes, destination: bytes) -> Fields:
    return {"eth_src": source.hex(":"), "eth_dst": destination.hex(":")}


def _match(fields: Fields) -> Match:
    return tuple(sorted(fields.items()))


def _tests(config: ClassConfig) -> list[ClassRule]:
    """One rule for each field that the class tests. Ports come last, as they split flows most."""
    rule = class_rule(config)
    fields = "dscp", "protocols", "sources", "destinations", "ports"
    return [ClassRule(1, **{key: items}) for key in fields if (items := getattr(rule, key))]


def _ip_packet(frame: Frame) -> Header | None:
    body, is_v4 = frame.payload, frame.ethertype == IPV4
    length = int.from_bytes(body[2:4]) if is_v4 else 40 + int.from_bytes(body[4:6])
    packet = parse(body[:length])  # without Ethernet's padding
    if packet is None or (len(packet.source) == 4) != is_v4:
        return None
    # A rule must match what the switch sees.
    if not is_v4 and packet.fragment_offset:
        packet.protocol = IPV6_FRAGMENT
    if packet.is_fragment or packet.protocol not in _TRANSPORTS:
        packet.has_ports, packet.source_port, packet.destination_port = False, 0, 0
    return packet


def _fields_read(test: ClassRule, packet: Header) -> Fields:
    family = "ipv4" if len(packet.source) == 4 else "ipv6"
    if test.dscp:
        return {"ip_dscp": packet.dscp}
    if test.sources:
        return {f"{family}_src": str(ipaddress.ip_address(packet.source))}
    if test.destinations:
        return {f"{family}_dst": str(ipaddress.ip_address(packet.destination))}
    fields: Fields = {"ip_proto": packet.protocol}
    if test.ports and (transport := _TRANSPORTS.get(packet.protocol)):
        # A fragment has no ports here, and Open vSwitch too reads them as 0.
        fields[f"{transport}_src"] = packet.source_port
        fields[f"{transport}_dst"] = packet.destination_port
    return fields
