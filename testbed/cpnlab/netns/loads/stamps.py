"""The kernel's stamps on arriving datagrams, as times of the monotonic clock."""

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import suppress

_SO_TIMESTAMPNS = 35
_TIMESPEC = struct.Struct("@ll")


def stamp_arrivals(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)


def stamp_ahead_s() -> float:
    """How far the stamps' clock is ahead. Of three readings, trust the least interrupted."""
    near, far = socket.socketpair(socket.AF_UNIX, socket.SOCK_DGRAM)
    with near, far:
        far.setblocking(False)
        stamp_arrivals(far)
        spans = []
        for _ in range(3):
            before = time.monotonic()
            near.send(b"\0")
            spans.append((time.monotonic() - before, before))
        stamps = [stamp for _, stamp in arrivals(far, 1, 0.0)]
    (span, before), stamp = min(zip(spans, stamps, strict=True))
    return stamp - before - span / 2


def arrivals(sock: socket.socket, size: int, ahead_s: float) -> Iterator[tuple[bytes, float]]:
    """The first bytes of each datagram that waits on a non-blocking socket, and when it came."""
    with suppress(OSError):
        while True:
            data, notes, _, _ = sock.recvmsg(size, 64)
            seconds, nanoseconds = _TIMESPEC.unpack(notes[0][2])
            yield data, seconds - ahead_s + nanoseconds / 1e9
