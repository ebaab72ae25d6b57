"""A daemon's UDP sockets: one for each port in the file, and one for each further uplink."""

import errno
import os
import socket
from collections.abc import Iterable, Sequence

from cpnd.config import DEFAULT_PORT, NodeConfig, split_endpoint
from cpnd.daemon.client import DaemonError
from cpnd.host.forwarder import HostEngine, open_socket
from cpnd.host.forwarder.sockets import set_mark
from cpnd.host.marks import Marks
from cpnd.protocol.plan import LinkPlan, devices_of

_HINTS: dict[int | None, str] = {
    errno.EADDRINUSE: "; `ss -ulpn` shows which program has it",
    errno.EACCES: "; a port below 1024 needs CAP_NET_BIND_SERVICE",
}


class Sockets:
    """A socket's mark leads it out by its uplink. The first uplink has all the named ports."""

    def __init__(self, engine: HostEngine, numbers: Marks) -> None:
        self._engine, self._numbers = engine, numbers
        self.by_port: dict[int, socket.socket] = {}
        self._dialling_port = 0  # for links on which this node has no endpoint
        self._uplink_ports: dict[str, int] = {}

    def port_of(self, device: str) -> int:
        """From which to call, on a link that has no endpoint here."""
        port = self._uplink_ports.get(device, self._dialling_port)
        return port or next(iter(self.by_port), 0)

    def mark_of(self, port: int) -> int:
        sock = self.by_port.get(port)
        return sock.getsockopt(socket.SOL_SOCKET, socket.SO_MARK) if sock else self._numbers.outside

    def open(self, plans: Sequence[LinkPlan], own: NodeConfig) -> None:
        """Open those that the plans need besides the open ones: all of them, or none."""
        before, dialling_port = set(self.by_port), self._dialling_port
        try:
            for port in sorted(named_ports(plans, own) - before):
                self._open(port)
            if not dialling_port and _dials(plans, own):
                dialling_port = self._open_dialling_port()
            further = [each for each in devices_of(own)[1:] if each not in self._uplink_ports]
            self._uplink_ports |= {device: self._open(0) for device in further}
        except DaemonError:
            self._close(self.by_port.keys() - before)
            raise
        self._dialling_port = dialling_port

    def assign(self, plans: Sequence[LinkPlan], own: NodeConfig) -> None:
        """Give the sockets their marks for plans that have been through `open`."""
        devices = devices_of(own)
        self._dialling_port *= _dials(plans, own)
        self._uplink_ports = {device: self._uplink_ports[device] for device in devices[1:]}
        positions = {port: devices.index(device) for device, port in self._uplink_ports.items()}
        for port, sock in self.by_port.items():
            mark = self._numbers.uplink(positions.get(port, 0))
            set_mark(sock, mark if devices else self._numbers.outside)

    def prune(self, plans: Sequence[LinkPlan], own: NodeConfig) -> None:
        used = {*named_ports(plans, own), self._dialling_port, *self._uplink_ports.values()}
        self._close(self.by_port.keys() - used)

    def _open_dialling_port(self) -> int:
        try:
            return DEFAULT_PORT if DEFAULT_PORT in self.by_port else self._open(DEFAULT_PORT)
        except DaemonError:
            return self._open(0)

    def _open(self, port: int) -> int:
        try:
            sock = _inherited(port) or open_socket(port)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)  # to find a peer on the LAN
            bound: int = sock.getsockname()[1]
            self._engine.add_socket(sock)
        except OSError as error:
            cause = f"{error.strerror or error}{_HINTS.get(error.errno, '')}"
            raise DaemonError(f"cannot listen on UDP port {port}: {cause}") from None
        self.by_port[bound] = sock
        return bound

    def _close(self, ports: Iterable[int]) -> None:
        for port in ports:
            self._engine.remove_socket(port)
            del self.by_port[port]


def _inherited(port: int) -> socket.socket | None:
    """A socket stays in the namespace that made it, so the TUN device can be in another.

    `cpnlab agent` passes some, each from `open_socket`, to keep a daemon apart from its host.
    """
    descriptor = os.environ.get(f"CPND_UDP_FD_{port}")
    if descriptor is None:
        return None
    sock = socket.socket(fileno=os.dup(int(descriptor)))
    sock.setblocking(False)
    return sock


def _dials(plans: Sequence[LinkPlan], own: NodeConfig) -> bool:
    """Whether a link on the first uplink needs a port that the file does not name."""
    further = devices_of(own)[1:]
    return any(not plan.local and plan.device not in further for plan in plans)


def named_ports(plans: Iterable[LinkPlan], own: NodeConfig) -> set[int]:
    ports = {plan.local[1] for plan in plans if plan.local}
    return ports or ({split_endpoint(own.endpoint)[1]} if own.endpoint else set())
