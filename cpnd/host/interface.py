"""Keeps the TUN device's state, addresses and routes as they should be, and the guard with them."""

import contextlib
import dataclasses
import errno
import socket
import threading
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cpnd.host.guard import Guard, Outcome, Settings, lift
from cpnd.host.netlink import MAIN_TABLE, KernelRoute, Netlink
from cpnd.host.routes import METRIC, InterfaceAddress, Tunnel, of_family
from cpnd.host.rtnetlink import FAMILIES, ROUTE_PROTOCOL

IPV6_IS_OFF = "IPv6 is disabled on this host, so only IPv4 is carried"

_NO_IPV6 = (errno.EACCES, errno.EOPNOTSUPP, errno.EAFNOSUPPORT)


class Interface:
    """`apply` blocks, so a running daemon calls it on another thread. Its calls raise OSError."""

    def __init__(self, name: str, lans_file: Path) -> None:
        self.name = name
        self.index = socket.if_nametoindex(name)
        self.guard = Guard(name, lans_file)
        self._addresses: set[InterfaceAddress] = set()
        self._applied: tuple[Settings, dict[int, int]] | None = None
        self._lock = threading.Lock()
        self._is_closed = False

    def apply(self, settings: Settings) -> Outcome:
        """Change only what differs, and add before removing."""
        outcome, tunnel = Outcome(), settings.tunnel
        with self._lock, contextlib.closing(Netlink()) as netlink:
            if not self._is_closed:
                self._apply_link(netlink, tunnel, outcome)
                self._apply_addresses(netlink, tunnel, outcome)
                tun = {4: self.index, 6: self.index * (IPV6_IS_OFF not in outcome.problems)}
                self._applied = settings, tun
                self.guard.apply(netlink, settings, tun, outcome)
                for version in FAMILIES:
                    self._apply_routes(netlink, version, tunnel, outcome)
        return outcome

    def close(self, lifts_block: bool) -> None:
        """The block stays, with no pause in it. All else goes with the device."""
        with self._lock, contextlib.closing(Netlink()) as netlink:
            self._is_closed = True
            if self._applied and (self._applied[0].paused_until or self.guard.holds_switches):
                settings = dataclasses.replace(self._applied[0], paused_until=0.0)
                self.guard.apply(netlink, settings, self._applied[1], Outcome(), is_serving=False)
            if lifts_block:
                lift(netlink, self.guard.tables)

    def _apply_link(self, netlink: Netlink, tunnel: Tunnel, outcome: Outcome) -> None:
        if not netlink.is_up(self.index, tunnel.mtu, self.guard.tables.outside):
            with contextlib.suppress(OSError):  # or the kernel keeps soliciting routers through it
                netlink.forgo_link_local_address(self.index)
            netlink.set_up(self.index, tunnel.mtu, self.guard.tables.outside)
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
                _attempt(outcome, add, f"address {address}", address.version)

    def _apply_routes(
        self, netlink: Netlink, version: int, tunnel: Tunnel, outcome: Outcome
    ) -> None:
        """The guard's tables decide. These serve while its rules are flushed, and for the eye."""
        wanted = {KernelRoute(p, self.index, METRIC) for p in of_family(version, tunnel.prefixes)}
        present = set(netlink.routes(version, MAIN_TABLE, self.index, ROUTE_PROTOCOL))
        for route in wanted - present:
            _attempt(outcome, partial(netlink.add_route, route), f"route {route.prefix}", version)
        for route in present - wanted:
            with contextlib.suppress(OSError):
                netlink.remove_route(route)


def _attempt(outcome: Outcome, add: Callable[[], None], what: str, version: int) -> None:
    try:
        add()
    except OSError as error:
        is_off = version == 6 and error.errno in _NO_IPV6
        outcome.problems.add(IPV6_IS_OFF if is_off else f"cannot add the {what}: {error.strerror}")
    else:
        outcome.added.append(what)
