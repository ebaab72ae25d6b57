"""The framing of rtnetlink(7), and a watch on its announcements.

pyroute2 can do this too, but importing it takes a sixth of the daemon's memory.
"""

import contextlib
import os
import socket
import struct
from collections.abc import Iterator
from enum import IntFlag

TIMEOUT_S = 5.0
ROUTE_PROTOCOL = 77  # unassigned; it marks the routes and rules that are ours to remove
FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}

# From linux/netlink.h and rtnetlink.h.
NEWLINK, GETLINK, NEWADDR, DELADDR, GETADDR = 16, 18, 20, 21, 22
NEWROUTE, DELROUTE, GETROUTE, NEWRULE, DELRULE, GETRULE = 24, 25, 26, 32, 33, 34
NEWNEIGH, GETNEIGH = 28, 30
CREATE, CREATE_ONLY, CREATE_OR_REPLACE = 0x400, 0x600, 0x500
RTA_OIF = 4
_SOL_NETLINK, _NETLINK_GET_STRICT_CHK = 270, 12
_ERROR, _DONE = 2, 3
_REQUEST, _ACK, _DUMP = 0x1, 0x4, 0x300
_MAIN_TABLE, _NESTED = 254, 0x8000
# Links; and the addresses, routes, rules and forwarding of both families.
_WATCHED_GROUPS = 0x1 | 0x10 | 0x40 | 0x80 | 0x100 | 0x400 | 1 << 18 | 1 << 23 | 1 << 24

_HEADER = struct.Struct("IHHII")  # length, type, flags, sequence, port
_ATTRIBUTE = struct.Struct("HH")  # length, type
_READS_PER_WAKE = 256


class Connection:
    """Its calls wait for the kernel's answer, and raise OSError if that is a refusal."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.settimeout(TIMEOUT_S)
        with contextlib.suppress(OSError):  # before Linux 4.20 dumps are unfiltered, and slower
            self._socket.setsockopt(_SOL_NETLINK, _NETLINK_GET_STRICT_CHK, 1)

    def close(self) -> None:
        self._socket.close()

    def ask(self, kind: int, body: bytes, flags: int = 0) -> list[bytes]:
        return list(self._exchange(kind, _ACK | flags, body))

    def dump(self, kind: int, body: bytes) -> Iterator[bytes]:
        """Read it to its end before the next call, or else close the connection."""
        return self._exchange(kind, _DUMP, body)

    def _exchange(self, request: int, flags: int, body: bytes) -> Iterator[bytes]:
        header = _HEADER.pack(_HEADER.size + len(body), request, _REQUEST | flags, 0, 0)
        self._socket.send(header + body)
        while True:
            for kind, _, reply in messages(self._socket.recv(1 << 16)):
                if kind == _ERROR and (code := -struct.unpack_from("i", reply)[0]):
                    raise OSError(code, os.strerror(code))
                if kind in (_ERROR, _DONE):
                    return
                yield reply


def attribute(kind: int, value: bytes | int) -> bytes:
    data = struct.pack("I", value) if isinstance(value, int) else value
    packed = _ATTRIBUTE.pack(_ATTRIBUTE.size + len(data), kind) + data
    return packed.ljust(aligned(len(packed)), b"\0")


def attributes(data: bytes) -> dict[int, bytes]:
    found, start = {}, 0
    while start < len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, start)
        found[kind & ~_NESTED] = data[start + _ATTRIBUTE.size : start + length]
        start += aligned(length)
    return found


def aligned(length: int) -> int:
    return (length + 3) & ~3


def number(word: bytes | None) -> int:
    return struct.unpack("i" if word == b"\xff" * 4 else "I", word)[0] if word else 0


def messages(data: bytes) -> Iterator[tuple[int, int, bytes]]:
    """Each one's type, the port of whoever caused it, and its body."""
    start = 0
    while start < len(data):
        length, kind, _, _, port = _HEADER.unpack_from(data, start)
        yield kind, port, data[start + _HEADER.size : start + length]
        start += aligned(length)


class Change(IntFlag):
    NONE = 0
    OURS = 1  # of the TUN device, or a rule
    DEVICE = 2  # another one's state or addresses, forwarding, or a new rule
    ROUTE = 4
    DEFAULT_ROUTE = 8


class ChangeWatch:
    """Turns readable when the host's links, addresses, routes or rules change.

    It barely decodes messages, as a host that speaks BGP may get thousands a second.
    """

    def __init__(self, device: int) -> None:
        self._device = attribute(RTA_OIF, device)
        self.socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self.socket.bind((0, _WATCHED_GROUPS))
        self.socket.setblocking(False)

    def drain(self) -> Change:
        changes = Change.NONE
        for _ in range(_READS_PER_WAKE):
            try:
                changes |= self._classify(self.socket.recv(8192))
            except BlockingIOError:
                break
            except OSError:  # the kernel dropped messages
                changes |= Change.OURS
        return changes

    def _classify(self, message: bytes) -> Change:
        kind, body = _HEADER.unpack_from(message)[1], message[_HEADER.size :]
        if kind >= NEWRULE:
            return Change.OURS if kind == DELRULE else Change.DEVICE
        if kind < NEWROUTE:  # links and addresses have their index in the same place
            return Change.OURS if body[4:8] == self._device[4:] else Change.DEVICE
        length, table, protocol = body[1], body[4], body[5]
        is_other_daemons = table == _MAIN_TABLE and self._device not in body
        if protocol == ROUTE_PROTOCOL and not is_other_daemons:
            return Change.OURS if kind == DELROUTE else Change.NONE
        if self._device in body:
            return Change.OURS
        return Change.ROUTE if length else Change.DEFAULT_ROUTE
