"""The kernel's devices, addresses, neighbours, routes and rules, as far as cpnd needs them."""

import socket
import struct
from collections.abc import Iterator
from ipaddress import ip_address, ip_interface, ip_network
from typing import NamedTuple

from cpnd.config import Prefix
from cpnd.host import rtnetlink as rt
from cpnd.host.routes import Host, InterfaceAddress
from cpnd.host.rtnetlink import FAMILIES, ROUTE_PROTOCOL, RTA_OIF, attribute, attributes, number

# From linux/rtnetlink.h, if.h, if_link.h, if_addr.h, neighbour.h and fib_rules.h.
MAIN_TABLE, LOCAL_TABLE = 254, 255
UNICAST, UNREACHABLE, THROW = 1, 7, 9
_IFF_UP, _IFF_LOOPBACK, _IFF_POINTOPOINT, _IFF_RUNNING = 0x1, 0x8, 0x10, 0x40
_IFLA_IFNAME, _IFLA_MTU, _IFLA_LINKINFO, _IFLA_AF_SPEC, _IFLA_GROUP = 3, 4, 18, 26, 27
_IFLA_INFO_KIND, _IFLA_MASTER, _ARPHRD_ETHER = 1, 10, struct.pack("H", 1)
_IFLA_INET6_ADDR_GEN_MODE, _GEN_MODE_NONE = 8, 1
_IFA_ADDRESS, _IFA_LOCAL, _IFA_FLAGS, _IFA_F_NODAD, _IFA_F_NOPREFIXROUTE = 1, 2, 8, 0x02, 0x200
_IFA_F_UNFIT, _IFA_F_PERMANENT = 0x20 | 0x40, 0x80  # the first: deprecated or tentative
_RTA_DST, _RTA_SRC, _RTA_GATEWAY, _RTA_PRIORITY, _RTA_PREFSRC = 1, 2, 5, 6, 7
_RTA_MULTIPATH, _RTA_TABLE, _RTA_MARK, _RTA_VIA = 9, 15, 16, 18
_SCOPE_LINK, _SCOPE_ANY, _RTNH_F_DEAD, _RTNH_F_ONLINK, _RTM_F_CLONED = 253, 255, 1, 4, 0x200
_FRA_SRC, _FRA_PRIORITY, _FRA_FWMARK, _FRA_SUPPRESS_IFGROUP = 2, 6, 10, 13
_FRA_SUPPRESS_PREFIXLEN, _FRA_TABLE, _FRA_FWMASK, _FRA_PROTOCOL = 14, 15, 16, 21
_FRA_IIFNAME, _FRA_IP_PROTO, _FRA_SPORT_RANGE, _TO_TABLE, _FIB_RULE_INVERT = 3, 22, 23, 1, 2
_NDA_DST, _NDA_IFINDEX, _NTF_USE = 1, 8, 0x01
# From the likeliest to answer: reachable, in use, stale, being probed, being sought, and failed.
_NEIGHBOUR_STATES = _NUD_REACHABLE, _, _, _NUD_PROBE, _NUD_INCOMPLETE, _NUD_FAILED = (
    2,
    8,
    4,
    16,
    1,
    32,
)

_LINK = struct.Struct("4xiII")  # index, flags, mask of the flags to change
_ADDRESS = struct.Struct("BBBxI")  # family, prefix length, flags, index
_NEIGHBOUR = struct.Struct("B3xiHBx")  # family, device, state, flags
_ROUTE = struct.Struct("BB2xBBBBI")  # family, prefix length, table, protocol, scope, type, flags
_NEXT_HOP = struct.Struct("HBxi")  # length, flags, device
_RULE = struct.Struct("BxB4xBI")  # family, the source's prefix length, action, flags
_PORTS = struct.Struct("HH")  # first, last
_UNSET, _LOOPBACK = b"\xff" * 4, b"lo\0"


class Device(NamedTuple):
    number: int
    name: str
    group: int
    is_running: bool
    is_loopback: bool
    is_point_to_point: bool
    is_bridge: bool
    is_port: bool  # for Ethernet, and no part of a bridge or a bond


class Neighbour(NamedTuple):
    host: Host
    state: int = _NUD_FAILED

    @property
    def is_confirmed(self) -> bool:
        return self.state == _NUD_REACHABLE

    @property
    def doubt(self) -> int:
        return _NEIGHBOUR_STATES.index(self.state)


class HeldAddress(NamedTuple):
    device: int
    address: InterfaceAddress
    is_fit: bool  # for new traffic
    is_leased: bool


class KernelRoute(NamedTuple):
    """A route with several next hops counts as one route for each."""

    prefix: Prefix
    device: int
    metric: int
    protocol: int = ROUTE_PROTOCOL
    table: int = MAIN_TABLE
    kind: int = UNICAST
    via: bytes = b""  # the attribute that names its gateway, whole
    is_onlink: bool = False
    source: Host | None = None
    is_far: bool = False  # IPv4's "scope global" with no gateway: none is sought through it


class Rule(NamedTuple):
    version: int
    priority: int
    table: int  # 0 makes the destination unreachable
    source: Prefix | None = None
    mark: int = 0
    mask: int = 0  # of the mark; with 0, any packet matches
    suppress_length: int = -1  # ignore the table's answer if its prefix is no longer than this
    suppress_group: int = -1  # or if its device is in this group
    ip_protocol: int = 0
    last_port: int = 0  # if set, only source ports from 1 to this match
    is_local: bool = False  # only what this host sends matches
    is_cpnds: bool = True


class Netlink(rt.Connection):
    def devices(self) -> list[Device]:
        found = []
        for reply in self.dump(rt.GETLINK, _LINK.pack(0, 0, 0)):
            (index, flags, _), more = _LINK.unpack_from(reply), attributes(reply[_LINK.size :])
            name = more[_IFLA_IFNAME].rstrip(b"\0").decode(errors="replace")
            runs, loops, is_line = (
                bool(flags & bit) for bit in (_IFF_RUNNING, _IFF_LOOPBACK, _IFF_POINTOPOINT)
            )
            kind = attributes(more.get(_IFLA_LINKINFO, b"")).get(_IFLA_INFO_KIND)
            group = number(more.get(_IFLA_GROUP))
            traits = kind == b"bridge\0", reply[2:4] == _ARPHRD_ETHER and _IFLA_MASTER not in more
            found.append(Device(index, name, group, runs, loops, is_line, *traits))
        return found

    def is_up(self, device: int, mtu: int, group: int) -> bool:
        (reply,) = self.ask(rt.GETLINK, _LINK.pack(device, 0, 0))
        more = attributes(reply[_LINK.size :])
        is_set = (number(more[_IFLA_MTU]), number(more[_IFLA_GROUP])) == (mtu, group)
        return is_set and bool(_LINK.unpack_from(reply)[1] & _IFF_UP)

    def set_up(self, device: int, mtu: int, group: int) -> None:
        settings = attribute(_IFLA_MTU, mtu) + attribute(_IFLA_GROUP, group)
        self.ask(rt.NEWLINK, _LINK.pack(device, _IFF_UP, _IFF_UP) + settings)

    def forgo_link_local_address(self, device: int) -> None:
        mode = attribute(_IFLA_INET6_ADDR_GEN_MODE, bytes([_GEN_MODE_NONE]))
        settings = attribute(_IFLA_AF_SPEC, attribute(socket.AF_INET6, mode))
        self.ask(rt.NEWLINK, _LINK.pack(device, 0, 0) + settings)

    def addresses(self) -> list[HeldAddress]:
        found = []
        for reply in self.dump(rt.GETADDR, _ADDRESS.pack(socket.AF_UNSPEC, 0, 0, 0)):
            family, length, flags, index = _ADDRESS.unpack_from(reply)
            if family in FAMILIES.values():
                more = attributes(reply[_ADDRESS.size :])
                address = ip_interface((more.get(_IFA_LOCAL) or more[_IFA_ADDRESS], length))
                traits = not flags & _IFA_F_UNFIT, not flags & _IFA_F_PERMANENT
                found.append(HeldAddress(index, address, *traits))
        return found

    def add_address(self, device: int, address: InterfaceAddress) -> None:
        """It brings no route with it, and can be bound at once."""
        flags = _IFA_F_NOPREFIXROUTE | (_IFA_F_NODAD if address.version == 6 else 0)
        request = _pack_address(device, address) + attribute(_IFA_FLAGS, flags)
        self.ask(rt.NEWADDR, request, rt.CREATE_ONLY)

    def remove_address(self, device: int, address: InterfaceAddress) -> None:
        self.ask(rt.DELADDR, _pack_address(device, address))

    def neighbours(self, device: int) -> list[Neighbour]:
        """Those that the kernel finds by ARP or neighbour discovery."""
        found = []
        request = _NEIGHBOUR.pack(socket.AF_UNSPEC, 0, 0, 0) + attribute(_NDA_IFINDEX, device)
        for reply in self.dump(rt.GETNEIGH, request):
            family, _, state, _ = _NEIGHBOUR.unpack_from(reply)
            if family in FAMILIES.values() and state in _NEIGHBOUR_STATES:
                host = ip_address(attributes(reply[_NEIGHBOUR.size :])[_NDA_DST])
                found.append(Neighbour(host, state))
        return found

    def probe_neighbour(self, device: int, neighbour: Neighbour) -> None:
        """It stays in use, but is not confirmed until it has answered."""
        is_lost = neighbour.state in (_NUD_INCOMPLETE, _NUD_FAILED)
        how = (0, _NTF_USE) if is_lost else (_NUD_PROBE, 0)
        request = _NEIGHBOUR.pack(FAMILIES[neighbour.host.version], device, *how)
        request += attribute(_NDA_DST, neighbour.host.packed)
        self.ask(rt.NEWNEIGH, request, rt.CREATE_OR_REPLACE)

    def routes(
        self, version: int, table: int = 0, device: int = 0, protocol: int = 0
    ) -> Iterator[KernelRoute]:
        """0 stands for any table, device or protocol."""
        request = _ROUTE.pack(FAMILIES[version], 0, table, protocol, 0, 0, 0)
        for reply in self.dump(rt.GETROUTE, request + attribute(RTA_OIF, device) * bool(device)):
            # A kernel without IPv6 answers for every other family instead.
            for route in _unpack_route(reply) if reply[0] == FAMILIES[version] else ():
                is_wanted = table in (0, route.table) and protocol in (0, route.protocol)
                if is_wanted and device in (0, route.device):
                    yield route

    def default_devices(self, version: int) -> set[int]:
        """Those that the main table's default routes use."""
        return {route.device for route in self._default_routes(version)} - {0}

    def routers(self) -> list[Host]:
        """The next hops of IPv4's default routes."""
        hops = (attributes(route.via) for route in self._default_routes(4))
        return [ip_address(hop[_RTA_GATEWAY]) for hop in hops if _RTA_GATEWAY in hop]

    def _default_routes(self, version: int) -> list[KernelRoute]:
        request = _ROUTE.pack(FAMILIES[version], 0, MAIN_TABLE, 0, 0, 0, 0)
        defaults = (r for r in self.dump(rt.GETROUTE, request) if r[:2] == request[:2])
        return [route for reply in defaults for route in _unpack_route(reply)]

    def way_out(self, destination: Host, source: Host | None, mark: int) -> int:
        """The device by which such a datagram would leave, or 0."""
        bits = destination.max_prefixlen
        request = bytes([FAMILIES[destination.version], bits, bits * bool(source)])
        request = request.ljust(_ROUTE.size, b"\0") + attribute(_RTA_DST, destination.packed)
        request += attribute(_RTA_SRC, source.packed) if source else b""
        try:
            (reply,) = self.ask(rt.GETROUTE, request + attribute(_RTA_MARK, mark))
        except OSError:
            return 0
        return number(attributes(reply[_ROUTE.size :]).get(RTA_OIF))

    def add_route(self, route: KernelRoute) -> None:
        """In a table of our own, it replaces any route with its prefix and metric."""
        flags = rt.CREATE_ONLY if route.table == MAIN_TABLE else rt.CREATE_OR_REPLACE
        scope = _SCOPE_LINK if _has_scope(route) and not route.is_far else 0
        self.ask(rt.NEWROUTE, _pack_route(route, scope), flags)

    def remove_route(self, route: KernelRoute) -> None:
        self.ask(rt.DELROUTE, _pack_route(route, _SCOPE_ANY))

    def rules(self, version: int) -> list[Rule]:
        """In the kernel's order, less those with `not`, and with only the fields of ours."""
        replies = self.dump(rt.GETRULE, _RULE.pack(FAMILIES[version], 0, 0, 0))
        own = (reply for reply in replies if reply[0] == FAMILIES[version])
        return [rule for reply in own for rule in _unpack_rule(version, reply)]

    def add_rule(self, rule: Rule) -> None:
        """After all others of its priority, even if one of them is the same."""
        self.ask(rt.NEWRULE, _pack_rule(rule), rt.CREATE)

    def remove_rule(self, rule: Rule) -> None:
        """The first that has all of this one's fields, though it may have more."""
        self.ask(rt.DELRULE, _pack_rule(rule))


def _pack_address(device: int, address: InterfaceAddress) -> bytes:
    head = _ADDRESS.pack(FAMILIES[address.version], address.network.prefixlen, 0, device)
    packed = address.ip.packed
    return head + attribute(_IFA_LOCAL, packed) + attribute(_IFA_ADDRESS, packed)


def _pack_route(route: KernelRoute, scope: int) -> bytes:
    prefix, flags = route.prefix, _RTNH_F_ONLINK * route.is_onlink
    family = FAMILIES[prefix.version]
    return (
        _ROUTE.pack(family, prefix.prefixlen, 0, route.protocol, scope, route.kind, flags)
        + attribute(_RTA_TABLE, route.table)
        + attribute(_RTA_DST, prefix.network_address.packed)
        + attribute(_RTA_PRIORITY, route.metric)
        + (attribute(RTA_OIF, route.device) if route.device else b"")
        + (attribute(_RTA_PREFSRC, route.source.packed) if route.source else b"")
        + route.via
    )


def _unpack_route(reply: bytes) -> Iterator[KernelRoute]:
    family, length, table, protocol, scope, kind, flags = _ROUTE.unpack_from(reply)
    if flags & _RTM_F_CLONED:
        return
    more = attributes(reply[_ROUTE.size :])
    start = more.get(_RTA_DST) or bytes(4 if family == socket.AF_INET else 16)
    prefix = ip_network((ip_address(start), length), strict=False)
    metric = number(more.get(_RTA_PRIORITY)) & 0xFFFFFFFF
    table = number(more.get(_RTA_TABLE)) or table
    source = ip_address(more[_RTA_PREFSRC]) if _RTA_PREFSRC in more else None
    for device, hop_flags, hop in _next_hops(more, flags):
        if not hop_flags & _RTNH_F_DEAD:
            via = b"".join(attribute(k, hop[k]) for k in (_RTA_GATEWAY, _RTA_VIA) if k in hop)
            is_onlink = bool(hop_flags & _RTNH_F_ONLINK)
            device *= kind == UNICAST  # IPv6 puts the other kinds on the loopback device
            route = KernelRoute(
                prefix, device, metric, protocol, table, kind, via, is_onlink, source
            )
            yield route._replace(is_far=True) if _has_scope(route) and not scope else route


def _has_scope(route: KernelRoute) -> bool:
    return route.kind == UNICAST and route.prefix.version == 4 and not route.via


def _next_hops(more: dict[int, bytes], flags: int) -> Iterator[tuple[int, int, dict[int, bytes]]]:
    if not (packed := more.get(_RTA_MULTIPATH, b"")):
        yield number(more.get(RTA_OIF)), flags, more
    while packed:
        length, flags, device = _NEXT_HOP.unpack_from(packed)
        yield device, flags, attributes(packed[_NEXT_HOP.size : length])
        packed = packed[rt.aligned(length) :]


def _unpack_rule(version: int, reply: bytes) -> Iterator[Rule]:
    (_, length, _, flags), more = _RULE.unpack_from(reply), attributes(reply[_RULE.size :])
    if not flags & _FIB_RULE_INVERT:
        yield Rule(
            version,
            number(more.get(_FRA_PRIORITY)),
            number(more.get(_FRA_TABLE)),
            ip_network((more[_FRA_SRC], length), strict=False) if _FRA_SRC in more else None,
            number(more.get(_FRA_FWMARK)) & 0xFFFFFFFF,
            number(more.get(_FRA_FWMASK)) & 0xFFFFFFFF,
            number(more.get(_FRA_SUPPRESS_PREFIXLEN, _UNSET)),
            number(more.get(_FRA_SUPPRESS_IFGROUP, _UNSET)),
            more.get(_FRA_IP_PROTO, b"\0")[0],
            _PORTS.unpack(more.get(_FRA_SPORT_RANGE, bytes(_PORTS.size)))[1],
            more.get(_FRA_IIFNAME) == _LOOPBACK,
            more.get(_FRA_PROTOCOL) == bytes([ROUTE_PROTOCOL]),
        )


def _pack_rule(rule: Rule) -> bytes:
    source, action = rule.source, _TO_TABLE if rule.table else UNREACHABLE
    words = {_FRA_PRIORITY: rule.priority, _FRA_TABLE: rule.table}
    words |= {_FRA_FWMARK: rule.mark, _FRA_FWMASK: rule.mask} if rule.mark else {}
    words |= {_FRA_SUPPRESS_PREFIXLEN: rule.suppress_length}
    words |= {_FRA_SUPPRESS_IFGROUP: rule.suppress_group}
    return (
        _RULE.pack(FAMILIES[rule.version], source.prefixlen if source else 0, action, 0)
        + (attribute(_FRA_SRC, source.network_address.packed) if source else b"")
        + (attribute(_FRA_IIFNAME, _LOOPBACK) if rule.is_local else b"")
        + attribute(_FRA_PROTOCOL, bytes([ROUTE_PROTOCOL]))
        + (attribute(_FRA_IP_PROTO, bytes([rule.ip_protocol])) if rule.ip_protocol else b"")
        + (attribute(_FRA_SPORT_RANGE, _PORTS.pack(1, rule.last_port)) if rule.last_port else b"")
        + b"".join(attribute(key, value) for key, value in words.items() if value >= 0)
    )
