"""Keeps the TUN device's state, addresses, routes and rules as they should be."""

import contextlib
import errno
import itertools
import socket
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from ipaddress import ip_network
from pathlib import Path

from cpnd.config import MAX_UPLINKS
from cpnd.host.netlink import LOCAL_TABLE, MAIN_TABLE, Device, KernelRoute, Netlink, Rule
from cpnd.host.policy import MAX_ADDRESSES, Numbers, Policy, Uplink
from cpnd.host.routes import (
    EVERYWHERE,
    METRIC,
    Host,
    InterfaceAddress,
    Tunnel,
    covered_hosts,
    exclude_hosts,
)
from cpnd.host.rtnetlink import FAMILIES, ROUTE_PROTOCOL
from cpnd.host.rules import RuleBook, running_daemons

MAX_HOST_ROUTES = 10_000  # of each family; a full BGP table would take seconds to read
IPV6_IS_OFF = "IPv6 is disabled on this host, so only IPv4 is carried"

_NO_IPV6 = (errno.EACCES, errno.EOPNOTSUPP, errno.EAFNOSUPPORT)
_PRIVATE = [ip_network(p) for p in ("10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fc00::/7")]


@dataclass(frozen=True)
class Settings:
    tunnel: Tunnel
    endpoints: frozenset[Host]  # of peers
    uplinks: tuple[str, ...]  # in the order of their marks
    homes: tuple[str, ...] = ()  # without uplinks: the devices whose addresses the links use


@dataclass
class Outcome:
    added: list[str] = field(default_factory=list)
    problems: set[str] = field(default_factory=set)
    covered: list[Host] = field(default_factory=list)  # endpoints that are cut out of a prefix
    hosts: dict[str, list[Host]] = field(default_factory=dict)  # each working device's addresses
    ways_out: set[KernelRoute] = field(default_factory=set)  # the routes in our own tables
    follows_routes: bool = False  # any change of the host's routes may matter

    def attempt(self, add: Callable[[], None], what: str, version: int) -> None:
        try:
            add()
        except OSError as error:
            is_off = version == 6 and error.errno in _NO_IPV6
            self.problems.add(IPV6_IS_OFF if is_off else f"cannot add the {what}: {error.strerror}")
        else:
            self.added.append(what)


class Interface:
    """`apply` blocks, so a running daemon calls it on another thread."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.index = socket.if_nametoindex(name)
        self.numbers = Numbers.of_interface(name)
        self._addresses: set[InterfaceAddress] = set()
        self._rules: dict[int, list[Rule]] = {}
        self._lock = threading.Lock()
        self._is_closed = False

    def apply(self, settings: Settings) -> Outcome:
        """Change only what differs, and add before removing. Raises OSError."""
        outcome = Outcome()
        with self._lock, contextlib.closing(Netlink()) as netlink:
            if not self._is_closed:
                self._apply_link(netlink, settings.tunnel, outcome)
                self._apply_addresses(netlink, settings.tunnel, outcome)
                self._apply_routing(netlink, settings, outcome)
        return outcome

    def close(self) -> None:
        """Remove the rules and tables. All else goes with the device."""
        with self._lock, contextlib.closing(Netlink()) as netlink:
            self._is_closed, others = True, self._other_daemons(netlink.devices())
            for version in FAMILIES:
                with contextlib.suppress(OSError):
                    RuleBook(netlink, version, others).apply([], [])

    def _other_daemons(self, devices: list[Device]) -> set[Numbers]:
        return running_daemons(devices) - {self.numbers}

    def _apply_link(self, netlink: Netlink, tunnel: Tunnel, outcome: Outcome) -> None:
        if not netlink.is_up(self.index, tunnel.mtu):
            with contextlib.suppress(OSError):  # or the kernel keeps soliciting routers through it
                netlink.forgo_link_local_address(self.index)
            netlink.set_up(self.index, tunnel.mtu)
            outcome.added.append(f"state up and MTU {tunnel.mtu}")

    def _apply_addresses(self, netlink: Netlink, tunnel: Tunnel, outcome: Outcome) -> None:
        stale = self._addresses - set(tunnel.addresses)
        self._addresses = set(tunnel.addresses)
        self._add_addresses(netlink, tunnel, outcome)
        for address in stale:
            with contextlib.suppress(OSError):
                netlink.remove_address(self.index, address)
        if stale:  # an IPv4 address takes the others of its network with it
            outcome.problems.clear()
            self._add_addresses(netlink, tunnel, outcome)

    def _add_addresses(self, netlink: Netlink, tunnel: Tunnel, outcome: Outcome) -> None:
        present = {each.address for each in netlink.addresses() if each.device == self.index}
        for address in tunnel.addresses:
            if address not in present:
                add = partial(netlink.add_address, self.index, address)
                outcome.attempt(add, f"address {address}", address.version)

    def _apply_routing(self, netlink: Netlink, settings: Settings, outcome: Outcome) -> None:
        devices, hosts = netlink.devices(), dict[int, list[Host]]()
        working = {d.number: d.name for d in devices if d.is_running and not d.is_loopback}
        for device, address, is_fit in netlink.addresses():
            if device != self.index and not (address.ip.is_link_local or address.ip.is_loopback):
                hosts.setdefault(device, []).append(address.ip)
                if is_fit and device in working:
                    outcome.hosts.setdefault(working[device], []).append(address.ip)
        tunnel = settings.tunnel
        uplinks = {
            v: settings.uplinks or _providers(netlink, v, settings, devices) for v in FAMILIES
        }
        if tunnel.subnets or tunnel.defaults or any(uplinks.values()):
            outcome.follows_routes = True
            if next(d.group for d in devices if d.number == self.index) != self.numbers.outside:
                netlink.set_group(self.index, self.numbers.outside)
        is_ruling, is_vast = outcome.follows_routes, False
        for version in FAMILIES:
            ways = [self._uplink(version, n, settings, devices, hosts) for n in uplinks[version]]
            policy = self._policy(version, settings, ways, hosts, is_ruling, outcome)
            has_rules = self._apply_policy(netlink, policy, self._other_daemons(devices), outcome)
            self._apply_routes(netlink, policy, has_rules, outcome)
            is_vast |= len(policy.routes) > MAX_HOST_ROUTES
        outcome.follows_routes &= not is_vast
        outcome.problems.update(self._uplink_problems(settings, devices, outcome))

    def _policy(
        self,
        version: int,
        settings: Settings,
        uplinks: list[Uplink],
        hosts: dict[int, list[Host]],
        is_ruling: bool,
        outcome: Outcome,
    ) -> Policy:
        endpoints = [host for host in settings.endpoints if host.version == version]
        is_covered = bool(covered_hosts(settings.tunnel.prefixes, endpoints))
        routes = self._host_routes(version, MAIN_TABLE, 0) if is_ruling or is_covered else []
        outcome.follows_routes |= is_covered
        own = [host for each in hosts.values() for host in each if host.version == version]
        for count, most, what in (
            (len(routes), MAX_HOST_ROUTES, "routes"),
            (len(own) * is_ruling, MAX_ADDRESSES, "addresses"),
        ):
            if count > most:
                outcome.problems.add(f"only {most} of the host's IPv{version} {what} are followed")
        parts = own, routes, uplinks, endpoints, _first_ephemeral_port()
        return Policy(version, self.numbers, settings.tunnel, self.index, *parts)

    def _uplink(
        self,
        version: int,
        name: str,
        settings: Settings,
        devices: list[Device],
        hosts: dict[int, list[Host]],
    ) -> Uplink:
        device = next((each for each in devices if each.name == name), None)
        if device is None:
            return Uplink(None)
        held = [host for host in hosts.get(device.number, ()) if host.version == version]
        routes = self._host_routes(version, 0, device.number)
        return Uplink(device, held, routes, name in settings.uplinks)

    def _host_routes(self, version: int, table: int, device: int) -> list[KernelRoute]:
        with contextlib.closing(Netlink()) as netlink:
            routes = (
                route
                for route in netlink.routes(version, table, device)
                if route.device != self.index
                and route.table != LOCAL_TABLE
                and not Numbers.owning(route.table)
                and not (route.prefix.is_link_local and version == 6 and not device)
            )
            return list(itertools.islice(routes, MAX_HOST_ROUTES + 1))

    def _apply_policy(
        self, netlink: Netlink, policy: Policy, others: set[Numbers], outcome: Outcome
    ) -> bool:
        """Returns whether the kernel has taken the rules."""
        rules, routes, version = policy.rules(), policy.table_routes(), policy.version
        if version == 6 and IPV6_IS_OFF in outcome.problems:
            routes = [route for route in routes if route.device != self.index]
        try:
            book = RuleBook(netlink, version, others)
            outcome.problems.update(book.apply(rules, routes))
        except OSError as error:
            if rules and (version == 4 or policy.hosts):
                outcome.problems.add(f"cannot add IPv{version} policy rules: {error.strerror}")
            return False
        if book.rules != rules == self._rules.get(version):
            outcome.added.append(f"IPv{version} policy rules")
        self._rules[version] = rules
        outcome.ways_out.update(route for route in routes if route.device not in (0, self.index))
        return True

    def _apply_routes(
        self, netlink: Netlink, policy: Policy, has_rules: bool, outcome: Outcome
    ) -> None:
        version, tunnel, endpoints = policy.version, policy.tunnel, policy.endpoints
        prefixes = {prefix for prefix in tunnel.prefixes if prefix.version == version}
        if has_rules:  # a host on a far LAN is reached through its gateway, endpoint or not
            on_lans = covered_hosts(tunnel.subnets, covered_hosts(_PRIVATE, endpoints))
            endpoints = [host for host in endpoints if host not in on_lans]
        elif version in tunnel.defaults:
            prefixes.update(EVERYWHERE[version].subnets())  # halves outrank the host's default
        if covered := covered_hosts(prefixes, endpoints):
            outcome.covered += covered
            others = [(route.prefix, route.metric) for route in policy.routes]
            prefixes = exclude_hosts(prefixes, covered, others)
        wanted = {KernelRoute(prefix, self.index, METRIC) for prefix in prefixes}
        present = set(netlink.routes(version, MAIN_TABLE, self.index, ROUTE_PROTOCOL))
        for route in wanted - present:
            outcome.attempt(partial(netlink.add_route, route), f"route {route.prefix}", version)
        for route in present - wanted:
            with contextlib.suppress(OSError):
                netlink.remove_route(route)

    def _uplink_problems(
        self, settings: Settings, devices: list[Device], outcome: Outcome
    ) -> Iterator[str]:
        by_name = {device.name: device for device in devices}
        routed = {r.device for r in outcome.ways_out if r.via or not r.prefix.prefixlen}
        for name in settings.uplinks:
            if name not in by_name:
                yield f"uplink {name} does not exist; `ip link` lists the devices"
            elif name not in outcome.hosts:
                yield f"uplink {name} is down, or has no address"
            elif by_name[name].number not in routed:
                yield f"uplink {name} has no gateway; give it a default route, at any metric"


def _first_ephemeral_port() -> int:
    try:
        return int(Path("/proc/sys/net/ipv4/ip_local_port_range").read_text().split()[0])
    except OSError:
        return 32768


def _providers(
    netlink: Netlink, version: int, settings: Settings, devices: list[Device]
) -> tuple[str, ...]:
    """The links' devices that have a default route, if the host has such routes on several."""
    numbers = netlink.default_devices(version) if settings.homes else set()
    names = {each.name for each in devices if each.number in numbers and len(numbers) > 1}
    return tuple(name for name in settings.homes if name in names)[:MAX_UPLINKS]
