"""One node's real links. Each is a UDP socket of the host's, so nothing on the host is changed.

The daemon lives in a namespace that leads nowhere. It inherits the socket of a plain link, which
is then as fast as any daemon's, and a filter on that socket makes a cut. It reaches a shaped
link's socket through the wire.
"""

import ctypes
import errno
import socket
import struct
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from cpnd.config import LinkConfig, endpoint_text
from cpnd.engine.wire import outer_bytes
from cpnd.host.forwarder import open_socket
from cpnlab.lines import Shape
from cpnlab.netns import LabError, Namespace
from cpnlab.netns.links import WireProcess
from cpnlab.scenario import Event

LOOPBACK = "127.0.0.1"
# From asm-generic/socket.h, linux/sock_diag.h and linux/filter.h.
_SO_ATTACH_FILTER, _SO_DETACH_FILTER, _SO_MEMINFO = 26, 27, 55
_MEMINFO_DROPS = struct.Struct("32xI")
_RETURN_NOTHING = ctypes.create_string_buffer(struct.pack("HBBI", 0x06, 0, 0, 0))


class Addresses(NamedTuple):
    own: str  # the wildcard, if the host does not hold the one that its neighbour calls
    far: str


def resolve(names: Mapping[str, tuple[str, str]], ipv6: bool) -> dict[str, Addresses]:
    """By neighbour. A name gives an IPv4 address if it has one, or with `ipv6` an IPv6 one."""
    found = {}
    for neighbour, (own_name, far_name) in names.items():
        try:
            far = _look_up(far_name, ipv6)
        except (OSError, UnicodeError):
            cause = f"cannot resolve {far_name!r}; give the host of {neighbour!r} an `endpoint`"
            raise LabError(cause) from None
        own = "::" if ":" in far else "0.0.0.0"
        family = socket.AF_INET6 if ":" in far else socket.AF_INET
        with suppress(OSError, UnicodeError), socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.bind((_look_up(own_name, ":" in far), 0))
            held = probe.getsockname()[0]
            own = own if held.startswith("127.") else held  # Debian gives a host's name 127.0.1.1
        found[neighbour] = Addresses(own, far)
    return found


def _look_up(name: str, ipv6: bool) -> str:
    answers = [str(each[4][0]) for each in socket.getaddrinfo(name, 0, type=socket.SOCK_DGRAM)]
    return min(answers, key=lambda address: (":" in address) != ipv6)


def open_free_port(first: int) -> socket.socket:
    """On the first free port from this one up, or with 0 on any."""
    for port in range(first, 1 << 16):
        try:
            return open_socket(port)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise
    raise LabError(f"no UDP port from {first} up is free")


def socket_address(sock: socket.socket, host: str, port: int) -> tuple[str, int]:
    return f"::ffff:{host}" if sock.family == socket.AF_INET6 and ":" not in host else host, port


class RealLink:
    """The daemon's own socket is the host's. `shapes` follow the senders in `config.between`."""

    def __init__(
        self, config: LinkConfig, name: str, shapes: list[Shape], sock: socket.socket
    ) -> None:
        self.config, self.shapes = config, shapes
        self._side = config.between.index(name)
        self.peer, self.number = config.between[1 - self._side], config.number or 0
        self.socket = self.daemon_socket = sock
        self.port: int = sock.getsockname()[1]
        self.remote = ""

    def connect(self, addresses: Addresses, far_port: int) -> tuple[str, str]:
        """Returns the link's endpoints for the daemon's file, its own first."""
        self.remote = endpoint_text((addresses.far, far_port))
        return endpoint_text((addresses.own, self.port)), self.remote

    def change(self, event: Event) -> None:
        senders, changes = event.senders(self.config), event.shape_changes()
        self.shapes = [
            replace(shape, **changes) if sender in senders else shape
            for sender, shape in zip(self.config.between, self.shapes, strict=True)
        ]
        self._apply()

    def _apply(self) -> None:
        """Each end drops what comes to it, so the sender gets no error from a cut."""
        if self.shapes[1 - self._side].up:
            with suppress(FileNotFoundError):
                self.socket.setsockopt(socket.SOL_SOCKET, _SO_DETACH_FILTER, 0)
        else:
            program = struct.pack("HP", 1, ctypes.addressof(_RETURN_NOTHING))
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)

    def dropped(self) -> int:
        return 0


class ShapedLink(RealLink):
    """At the link's first node. Its `index` in the network, with the seed, decides its luck."""

    def __init__(
        self,
        config: LinkConfig,
        shapes: list[Shape],
        sock: socket.socket,
        namespace: Namespace,
        wire: WireProcess,
        index: int,
    ) -> None:
        super().__init__(config, config.between[0], shapes, sock)
        self._namespace, self._wire, self._index = namespace, wire, index
        with namespace.entered():
            self.daemon_socket = open_socket(self.port)

    def connect(self, addresses: Addresses, far_port: int) -> tuple[str, str]:
        """Call it once all of the node's links exist, or it might take the port of one."""
        super().connect(addresses, far_port)
        with self._namespace.entered():
            self._inner = open_socket(0)
        self._inner.connect(socket_address(self._inner, LOOPBACK, self.port))
        self.socket.connect(socket_address(self.socket, addresses.far, far_port))
        ends = self._inner.fileno(), self.socket.fileno()
        self._wire.order(self._index, self.shapes, ends, outer_bytes(addresses.far))
        inner_port = self._inner.getsockname()[1]
        return endpoint_text((LOOPBACK, self.port)), endpoint_text((LOOPBACK, inner_port))

    def _apply(self) -> None:
        self._wire.order(self._index, self.shapes)

    def dropped(self) -> int:
        """The datagrams that the wire was too slow to read."""
        infos = (
            sock.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO_DROPS.size)
            for sock in (self._inner, self.socket)
        )
        return sum(_MEMINFO_DROPS.unpack(info)[0] for info in infos)
