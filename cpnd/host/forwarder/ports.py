"""Sending and receiving datagrams for the Python engine."""

import errno
import socket
import struct
import sys
from collections.abc import Iterator

from cpnd.engine.interface import Address, Priority
from cpnd.host.forwarder.sockets import (
    IP_PKTINFO,
    MAPPED_PREFIX,
    NO_HOST,
    pack_host,
    unpack_host,
)

_SO_MEMINFO = 55
_URGENT_PRIORITY = 6  # the highest that needs no privilege
_ANCILLARY_BYTES = socket.CMSG_SPACE(20) + socket.CMSG_SPACE(4)
_TOS = {(socket.IPPROTO_IP, socket.IP_TOS), (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)}
_SOURCE_GONE = (errno.EINVAL, errno.ENETUNREACH, errno.EADDRNOTAVAIL)
_REASONS = {errno.EMSGSIZE: "over_interface_mtu", errno.EAGAIN: "send_buffer_full"}


class Port:
    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self.number: int = sock.getsockname()[1]
        self._is_dual = sock.family == socket.AF_INET6
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        if self._is_dual:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVTCLASS, 1)

    def fullness(self) -> tuple[int, int]:
        """The bytes that wait in the receive buffer, and its size."""
        queued, size = struct.unpack(
            "II", self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 8)
        )
        return queued, size

    def receive(self, most: int) -> Iterator[tuple[bytes, Address, Address, int]]:
        """Datagrams, each with its remote and local address and its outer DSCP and ECN."""
        for _ in range(most):
            try:
                data, ancillary, _, sender = self.socket.recvmsg(65535, _ANCILLARY_BYTES)
            except OSError:
                return
            host, local, tos = sender[0], NO_HOST, 0
            if self._is_dual:
                host = unpack_host(pack_host(host)[0], sender[3])
            for level, kind, info in ancillary:
                if (level, kind) in _TOS:
                    tos = int.from_bytes(info, sys.byteorder)
                else:
                    local = info[:16] if self._is_dual else MAPPED_PREFIX + info[8:12]
            yield data, (host, sender[1]), (unpack_host(local), self.number), tos

    def send(
        self, data: bytes, remote: Address, source: str, priority: Priority, tos: int
    ) -> str | None:
        """Returns the reason if the datagram was dropped."""
        if priority is Priority.URGENT:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, _URGENT_PRIORITY)
        try:
            self._send(data, remote, source, tos)
        except OSError as error:
            if source and error.errno in _SOURCE_GONE:
                return self.send(data, remote, "", priority, tos)
            return _REASONS.get(error.errno or 0, "send_failed")
        finally:
            if priority is Priority.URGENT:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_PRIORITY, 0)
        return None

    def _send(self, data: bytes, remote: Address, source: str, tos: int) -> None:
        host, port = remote
        ancillary = []
        if source and (":" in source) == (":" in host):
            packed = pack_host(source)[0]
            if self._is_dual:
                ancillary = [(socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, packed + bytes(4))]
            else:
                ancillary = [(socket.IPPROTO_IP, IP_PKTINFO, bytes(4) + packed[12:] + bytes(4))]
        if tos and ":" in host:
            ancillary.append((socket.IPPROTO_IPV6, socket.IPV6_TCLASS, struct.pack("i", tos)))
        elif tos:
            ancillary.append((socket.IPPROTO_IP, socket.IP_TOS, struct.pack("i", tos)))
        if ":" in host and not self._is_dual:
            raise OSError(errno.EAFNOSUPPORT, "this host has no IPv6")
        if ":" in host:
            target: tuple[object, ...] = (host.partition("%")[0], port, 0, pack_host(host)[1])
        else:
            target = (f"::ffff:{host}" if self._is_dual else host, port)
        self.socket.sendmsg([data], ancillary, 0, target)
