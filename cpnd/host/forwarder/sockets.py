"""The UDP sockets that links use, and the forms of their addresses."""

import contextlib
import errno
import functools
import socket

BUFFER_BYTES = 4 << 20  # the kernel doubles it

# From linux/in.h, linux/in6.h and asm-generic/socket.h.
IP_PKTINFO = 8
_IP_MTU_DISCOVER, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE = 10, 23, 3
_SO_SNDBUFFORCE, _SO_RCVBUFFORCE = 32, 33

MAPPED_PREFIX = bytes(10) + b"\xff\xff"
NO_HOST = bytes(16)


def open_socket(port: int) -> socket.socket:
    """A socket on every address of the host, IPv6 too if it has that. Raises OSError."""
    try:
        sock = socket.socket(socket.AF_INET6, socket.SOCK_DGRAM)
    except OSError as error:
        if error.errno != errno.EAFNOSUPPORT:
            raise
        sock = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    try:
        configure(sock)
        sock.bind(("", port))
    except OSError:
        sock.close()
        raise
    return sock


def configure(sock: socket.socket) -> None:
    sock.setblocking(False)
    # Never fragment, and ignore the kernel's path MTU: each link finds its own by probing.
    sock.setsockopt(socket.IPPROTO_IP, _IP_MTU_DISCOVER, _PMTUDISC_PROBE)
    sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    if sock.family == socket.AF_INET6:
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        sock.setsockopt(socket.IPPROTO_IPV6, _IPV6_MTU_DISCOVER, _PMTUDISC_PROBE)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)
        sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)
    else:
        sock.setsockopt(socket.IPPROTO_IP, IP_PKTINFO, 1)
    set_buffers(sock, BUFFER_BYTES)


def set_buffers(sock: socket.socket, size: int) -> None:
    for option, forced in (socket.SO_SNDBUF, _SO_SNDBUFFORCE), (socket.SO_RCVBUF, _SO_RCVBUFFORCE):
        sock.setsockopt(socket.SOL_SOCKET, option, size)
        with contextlib.suppress(PermissionError):
            sock.setsockopt(socket.SOL_SOCKET, forced, size)


def set_mark(sock: socket.socket, mark: int) -> None:
    """Policy rules route by it. A process that may not set one could not add those either."""
    with contextlib.suppress(OSError):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_MARK, mark)


@functools.lru_cache(maxsize=4096)
def pack_host(host: str) -> tuple[bytes, int]:
    """An IP address as 16 bytes, with IPv4 mapped into IPv6, and its interface if it names one."""
    if not host:
        return NO_HOST, 0
    if ":" not in host:
        return MAPPED_PREFIX + socket.inet_pton(socket.AF_INET, host), 0
    address, _, zone = host.partition("%")
    scope = int(zone) if zone.isdecimal() else 0
    if zone and not scope:
        with contextlib.suppress(OSError):
            scope = socket.if_nametoindex(zone)
    return socket.inet_pton(socket.AF_INET6, address), scope


@functools.lru_cache(maxsize=4096)
def unpack_host(packed: bytes, scope: int = 0) -> str:
    if packed == NO_HOST:
        return ""
    if packed.startswith(MAPPED_PREFIX):
        return socket.inet_ntop(socket.AF_INET, packed[12:])
    return socket.inet_ntop(socket.AF_INET6, packed) + (f"%{scope}" if scope else "")
