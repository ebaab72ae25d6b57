"""Opens this host's NATs towards a peer, with a datagram that expires before the peer's NAT."""

import asyncio
import contextlib
import socket
import struct
from collections.abc import Iterator

from cpnd.engine.interface import Address
from cpnd.host.forwarder.sockets import set_mark

LEAST_TTL = 2  # it passes one NAT
MOST_TTL = 6  # and this passes five
TRACE_PORT = 33434  # traceroute's, plus the TTL
TRACE_S = 0.3
TRACE_STEP_S = 0.01

# From linux/in.h, errqueue.h and icmp.h.
_IP_RECVERR, _FROM_ICMP, _TIME_EXCEEDED = 11, 2, 11
_ERROR = struct.Struct("4xBB14x4s")  # origin, type, and the sender's address


async def open_towards(sock: socket.socket, remote: Address) -> None:
    """Only IPv4 has NATs to open. Nothing is raised: the calls that follow may still get by."""
    if ":" in remote[0]:
        return
    with contextlib.suppress(OSError):
        ttl = await _hops_short_of(remote[0], sock.getsockopt(socket.SOL_SOCKET, socket.SO_MARK))
        host = f"::ffff:{remote[0]}" if sock.family == socket.AF_INET6 else remote[0]
        for _ in range(2):  # one may be lost
            _send(sock, (host, remote[1]), ttl)


async def _hops_short_of(host: str, mark: int) -> int:
    """The highest TTL that is seen not to reach the host. Other ports keep the real ones clean."""
    expired: dict[int, bool] = {}
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
        set_mark(sock, mark)
        sock.setsockopt(socket.IPPROTO_IP, _IP_RECVERR, 1)
        for ttl in range(LEAST_TTL, MOST_TTL + 1):
            expired.update(_errors(sock, host))  # or the next send would report one instead
            if all(expired.values()):
                with contextlib.suppress(OSError):
                    _send(sock, (host, TRACE_PORT + ttl), ttl)
        for _ in range(round(TRACE_S / TRACE_STEP_S)):
            expired.update(_errors(sock, host))
            reached = min((ttl for ttl in expired if not expired[ttl]), default=MOST_TTL + 1)
            if reached == LEAST_TTL or expired.get(reached - 1):
                break
            await asyncio.sleep(TRACE_STEP_S)
    short = reached - 1 if reached <= MOST_TTL else max(expired, default=0)
    return max(LEAST_TTL, short)


def _errors(sock: socket.socket, host: str) -> Iterator[tuple[int, bool]]:
    """For each probe that drew an ICMP error: its TTL, and whether it expired before the host."""
    for _ in range(2 * MOST_TTL):
        try:
            _, ancillary, _, target = sock.recvmsg(1, 256, socket.MSG_ERRQUEUE)
        except OSError:
            return
        for _, _, data in ancillary:
            origin, kind, sender = _ERROR.unpack_from(data)
            if origin == _FROM_ICMP and LEAST_TTL <= (ttl := target[1] - TRACE_PORT) <= MOST_TTL:
                yield ttl, kind == _TIME_EXCEEDED and socket.inet_ntoa(sender) != host


def _send(sock: socket.socket, target: Address, ttl: int) -> None:
    sock.sendmsg([b"\0"], [(socket.IPPROTO_IP, socket.IP_TTL, struct.pack("i", ttl))], 0, target)
