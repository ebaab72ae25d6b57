"""The engine's UDP sockets, and the addresses that its datagrams travel between."""

import socket
import struct

from cpnd.engine.interface import Address
from cpnd.engine.output import Ends
from cpnd.host.forwarder.sockets import MAPPED_PREFIX, pack_host, unpack_host
from cpnd.native.udp import MAX_RECEIVES, Socket, Target

# The most that a round reads from one device or socket. Each round wakes a reader, which costs more
# than its packets' cipher if they are few; more than this would not stay in the cache.
ROUND_BYTES = 512 << 10
CHECK_EVERY_BYTES = 64 << 10
DATAGRAM_COST_BYTES = 1024  # about what the kernel charges a buffer beyond the data
MAX_SENDERS = 4096  # whose addresses a port remembers

_SO_MEMINFO = 55
_ADDRESSES = struct.Struct("!16sIH16s")


class Port:
    def __init__(self, sock: socket.socket) -> None:
        self.socket, self.native = sock, Socket(sock.fileno())
        self.number: int = sock.getsockname()[1]
        self.receives = 4  # how many messages to ask for at once
        self._unchecked_bytes = 0  # read since its queue was last seen to be short
        self._senders: dict[bytes, UdpEnds] = {}

    def is_behind(self) -> bool:
        """Whether the kernel is close to dropping datagrams, control packets among them."""
        if self._unchecked_bytes < CHECK_EVERY_BYTES:
            return False
        queued, size = struct.unpack(
            "II", self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 8)
        )
        if queued > size // 2:
            return True
        self._unchecked_bytes = 0
        return False

    def count_read(self, messages: int, size: int) -> None:
        if messages < self.receives:
            self._unchecked_bytes = 0
        else:
            size += messages * DATAGRAM_COST_BYTES
            self._unchecked_bytes += size
            self.receives = min(ROUND_BYTES * messages // size + 1, MAX_RECEIVES)

    def ends_of(self, addresses: bytes) -> "UdpEnds":
        """For `Inbox.addresses`."""
        ends = self._senders.get(addresses)
        if ends is None:
            if len(self._senders) == MAX_SENDERS:
                self._senders.clear()
            host, scope, port, local = _ADDRESSES.unpack(addresses)
            ends = UdpEnds((unpack_host(host, scope), port), (unpack_host(local), self.number))
            self._senders[addresses] = ends
        return ends


class UdpEnds(Ends):
    def __init__(self, remote: Address, local: Address) -> None:
        super().__init__(remote, local)
        self._target: Target | None = None
        self._ports: dict[int, Port] | None = None

    def target_among(self, ports: dict[int, Port]) -> Target | None:
        """None if no socket can reach it. A change of sockets brings a new dictionary."""
        if ports is not self._ports:
            self._ports, self._target = ports, None
            port = ports.get(self.local[1]) or next(iter(ports.values()), None)
            host, scope = pack_host(self.remote[0])
            if port and (port.socket.family == socket.AF_INET6 or host.startswith(MAPPED_PREFIX)):
                source = pack_host(self.local[0])[0]
                self._target = Target(port.native, host, scope, self.remote[1], source)
        return self._target
