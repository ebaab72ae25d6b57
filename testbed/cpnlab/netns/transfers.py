"""Runs TCP flows between namespaces on the kernel's own TCP, and records their goodput."""

import errno
import math
import select
import socket
import struct
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from cpnd.files import InputError, suggest
from cpnlab.flows import DEFAULT_CONGESTION_CONTROL
from cpnlab.generate import Marking
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.traffic import IP_FREEBIND, set_dscp
from cpnlab.results import TcpCounts, TransferRecord

TURN_S = 0.02
RETRY_S = 0.2
# A receiver wakes for this much, or each turn. Linux acknowledges at once while less is unread.
# It must be well below the first window, which Linux widens only for a reader that keeps up.
WAKE_BYTES = 8 << 10
CHUNK_BYTES = 1 << 20
IPPROTO_MPTCP = 262
_ZEROS = bytes(CHUNK_BYTES)
_RESET_ON_CLOSE = struct.pack("ii", 1, 0)
_TCP_INFO = struct.Struct("68xI28xI48xII")  # rtt, total_retrans, data_segs_in, data_segs_out


def check_congestion_control(name: str) -> None:
    """Asking for one loads its module, so only a try can tell."""
    with socket.socket() as probe:
        try:
            probe.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, name.encode())
        except OSError:
            known = Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text().split()
            cause = f"this kernel has no congestion control {name!r}{suggest(name, known)}"
            raise InputError(cause) from None


class _Transfer:
    """One connection. If it fails or breaks while the flow runs, another takes its place.

    Without `open_socket`, the sender is on another machine.
    """

    def __init__(
        self,
        record: TransferRecord,
        marking: Marking,
        open_socket: Callable[[], socket.socket] | None,
    ) -> None:
        self.record, self.marking, self._open_socket = record, marking, open_socket
        self.sender: socket.socket | None = None
        self.receiver: socket.socket | None = None
        self._connect_at = record.origin + record.flow.start
        self.stop_at = record.origin + (record.flow.stop or math.inf)
        self._buffer = bytearray(CHUNK_BYTES)
        self._earlier = TcpCounts()

    def step(self, now: float) -> None:
        try:
            if self._open_socket and not self.sender and self._connect_at <= now < self.stop_at:
                self._connect(self._open_socket())
            with suppress(BlockingIOError):
                if self.receiver:
                    size = self.receiver.recv_into(self._buffer, 0, socket.MSG_TRUNC)
                    self.record.delivered(size, min(now, self.stop_at - 1e-3))
            with suppress(BlockingIOError):
                if self.sender:
                    self.sender.send(_ZEROS, socket.MSG_NOSIGNAL)
        except OSError:
            self._connect_at = now + RETRY_S
            self.close()
        if now >= self.stop_at:
            self.close()

    @property
    def is_awaited(self) -> bool:
        return bool(self.sender) or not self._open_socket

    def _connect(self, sender: socket.socket) -> None:
        marking, self.sender = self.marking, sender
        self.sender.bind((marking.source, marking.source_port))
        if (
            code := self.sender.connect_ex((marking.destination, marking.port))
        ) != errno.EINPROGRESS:
            raise OSError(code, "connect")

    def sample(self, now: float) -> None:
        if (self.sender or self.receiver) and now < self.stop_at:
            rtt_us, repeats, _, sent = _info(self.sender)
            counts = TcpCounts(sent, _info(self.receiver)[2], repeats if sent else 0)
            self.record.counts = TcpCounts(*map(sum, zip(self._earlier, counts, strict=True)))
            if sent:
                self.record.round_trip_seen(rtt_us / 1e6, now)

    def close(self) -> None:
        for each in filter(None, (self.sender, self.receiver)):
            each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            each.close()
        self.sender = self.receiver = None
        self._earlier = self.record.counts


def _info(connection: socket.socket | None) -> tuple[int, ...]:
    if connection is None:
        return 0, 0, 0, 0
    return _TCP_INFO.unpack(
        connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
    )


class Transfers:
    """One thread serves them all. It starts with the first."""

    def __init__(self) -> None:
        self._transfers: list[_Transfer] = []
        self._listeners: dict[tuple[Namespace, str, int], socket.socket] = {}
        self._lock = threading.Lock()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="transfers", daemon=True)

    def add(
        self,
        record: TransferRecord,
        source: Namespace | None,
        destination: Namespace | None,
        marking: Marking,
        multipath: bool = False,
    ) -> None:
        """An end that is None is on another machine, which fills its own part of the record."""
        control = record.flow.congestion_control or DEFAULT_CONGESTION_CONTROL
        check_congestion_control(control)
        family = socket.AF_INET6 if ":" in marking.source else socket.AF_INET

        def open_in(host: Namespace) -> socket.socket:
            opened = host.socket(family, socket.SOCK_STREAM, IPPROTO_MPTCP if multipath else 0)
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            opened.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # the node may be down
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
            set_dscp(opened, marking.dscp)
            return opened

        with self._lock:
            # A multipath connection also comes to the host's other addresses.
            place = "" if multipath else marking.destination, marking.port
            if destination and (destination, *place) not in self._listeners:
                listener = self._listeners[(destination, *place)] = open_in(destination)
                listener.bind(place)
                listener.listen(socket.SOMAXCONN)
            if source or destination:
                opener = partial(open_in, source) if source else None
                self._transfers.append(_Transfer(record, marking, opener))
        if not self._thread.is_alive():
            self._thread.start()

    def _run(self) -> None:
        sampled_at = 0.0
        while not self._closed:
            ready = select.poll()
            with self._lock:
                for listener in self._listeners.values():
                    self._accept(listener)
                    ready.register(listener, select.POLLIN)
                now = time.monotonic()
                if is_due := now - sampled_at >= TURN_S:
                    sampled_at = now
                for transfer in self._transfers:
                    if is_due:
                        transfer.sample(now)
                    transfer.step(now)
                    if transfer.sender:
                        ready.register(transfer.sender, select.POLLOUT)
                    if transfer.receiver:
                        ready.register(transfer.receiver, select.POLLIN)
            ready.poll(1000 * TURN_S)

    def _accept(self, listener: socket.socket) -> None:
        try:
            connection, (address, port, *_) = listener.accept()
        except OSError:
            return
        for transfer in self._transfers:
            marking = transfer.marking
            if transfer.is_awaited and (marking.source, marking.source_port) == (address, port):
                connection.setblocking(False)
                connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, WAKE_BYTES)
                if transfer.receiver:
                    transfer.receiver.close()
                transfer.receiver = connection
                return
        connection.close()

    def close(self) -> None:
        self._closed = True
        if self._thread.is_alive():
            self._thread.join()
        for transfer in self._transfers:
            transfer.close()
        for listener in self._listeners.values():
            listener.close()
