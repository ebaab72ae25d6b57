"""Runs TCP flows between namespaces on the kernel's own TCP, and records their goodput."""

import errno
import math
import select
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, repeat
from pathlib import Path
from random import Random

from cpnd.files import InputError, suggest
from cpnlab.flows import DEFAULT_CONGESTION_CONTROL
from cpnlab.generate import Marking
from cpnlab.netns.loads.traffic import IP_FREEBIND, set_dscp
from cpnlab.netns.namespace import Namespace
from cpnlab.records import ShortTransfersRecord
from cpnlab.results import TcpCounts, TransferRecord

TURN_S = 0.02
RETRY_S = 0.2
# A receiver wakes for this much, or each turn. Linux acknowledges at once while less is unread.
# It must be well below the first window, which Linux widens only for a reader that keeps up.
WAKE_BYTES = 8 << 10
CHUNK_BYTES = 1 << 20
IPPROTO_MPTCP = 262
_ZEROS = memoryview(bytes(CHUNK_BYTES))
_SINK = bytearray(CHUNK_BYTES)  # nothing is copied into it
_NUMBER = struct.Struct("!I")  # a connection's first bytes name its flow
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


class _End:
    """One end of a connection. The two share nothing, as they may be on two machines."""

    def __init__(self, record: TransferRecord | None, connection: socket.socket | None) -> None:
        self.record, self.socket = record, connection
        self._counts = TcpCounts()

    def sample(self, now: float) -> None:
        if self.socket and self.record:
            rtt_us, repeats, received, sent = _TCP_INFO.unpack(
                self.socket.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size)
            )
            counts = TcpCounts(sent, received, repeats if sent else 0)
            self.record.counted(self._counts, counts)
            self._counts = counts
            if sent and now < self.record.stops_at:
                self.record.round_trip_seen(rtt_us / 1e6, now)

    def close(self, now: float, reset: bool = True) -> None:
        if self.socket:
            self.sample(now)
            if reset:
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _RESET_ON_CLOSE)
            self.socket.close()
        self.socket, self._counts = None, TcpCounts()


class _Sender(_End):
    """When its connection ends or breaks while the flow runs, another takes its place."""

    record: TransferRecord

    def __init__(
        self,
        record: TransferRecord,
        number: int,
        marking: Marking,
        ports: Iterator[int],
        open_socket: Callable[[], socket.socket],
        random: Random,
    ) -> None:
        super().__init__(record, None)
        self._number, self._marking, self._ports = number, marking, ports
        self._open_socket, self._random = open_socket, random
        self._total = record.flow.transfer_bytes or 1 << 62
        self._written, self._opened_at = 0, 0.0
        self.due_at = record.origin + record.flow.start  # when it next opens or closes

    @property
    def awaits(self) -> int:
        return select.POLLOUT if self._written < self._total else select.POLLIN

    def step(self, now: float) -> None:
        record = self.record
        try:
            if now >= self.due_at:
                (self._rest if self.socket else self._connect)(now)
            elif self.socket and self._written < self._total:
                self._write(self.socket)
            elif self.socket:
                self.socket.recv(1)  # which returns when the receiver has read it all, and closed
                if isinstance(record, ShortTransfersRecord):
                    record.completed(self._opened_at, now)
                self._rest(now)
        except BlockingIOError:
            pass
        except OSError:
            self.close(now)
            self.due_at = now + RETRY_S

    def _connect(self, now: float) -> None:
        marking, record = self._marking, self.record
        if now >= record.stops_at:
            self.due_at = math.inf
            return
        self.socket, self._written, self._opened_at = self._open_socket(), 0, now
        self.due_at = min(now + record.flow.draw_on_s(self._random), record.stops_at)
        self.socket.bind((marking.source, next(self._ports)))
        code = self.socket.connect_ex((marking.destination, marking.port))
        if code != errno.EINPROGRESS:
            raise OSError(code, "connect")

    def _write(self, connection: socket.socket) -> None:
        head = b"" if self._written else _NUMBER.pack(self._number)
        rest = _ZEROS[: self._total - self._written - len(head)]
        self._written += connection.sendmsg([head, rest], [], socket.MSG_NOSIGNAL)
        if self._written == self._total:
            connection.shutdown(socket.SHUT_WR)

    def _rest(self, now: float) -> None:
        self.close(now)
        self.due_at = now + self.record.flow.draw_off_s(self._random)


class _Receiver(_End):
    def read(self, records: list[TransferRecord], now: float) -> None:
        assert self.socket
        try:
            size = 0
            if not self.record:
                (number,), size = _NUMBER.unpack(self.socket.recv(_NUMBER.size)), _NUMBER.size
                self.record = records[number]
                self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVLOWAT, WAKE_BYTES)
            size = size or self.socket.recv_into(_SINK, 0, socket.MSG_TRUNC)
            self.record.delivered(size, min(now, self.record.stops_at - 1e-3))
            if not size or now >= self.record.stops_at:
                self.close(now, reset=bool(size))
        except BlockingIOError:
            pass
        except (OSError, struct.error, IndexError):  # it broke, or it is not one of ours
            self.close(now)


class Transfers:
    """One thread serves them all. It starts with the first."""

    def __init__(self, seed: int = 1) -> None:
        self._seed = seed
        self._records: list[TransferRecord] = []
        self._senders: list[_Sender] = []
        self._receivers: list[_Receiver] = []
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
        ports: Iterator[int] | None = None,
    ) -> None:
        """An end that is None is on another machine, which adds the same flows in the same order.

        Without `ports`, the kernel picks the source ports of all connections but the first.
        """
        control = record.flow.congestion_control or DEFAULT_CONGESTION_CONTROL
        check_congestion_control(control)
        family = socket.AF_INET6 if ":" in marking.source else socket.AF_INET
        ports = ports or chain([marking.source_port], repeat(0))

        def open_in(host: Namespace) -> socket.socket:
            opened = host.socket(family, socket.SOCK_STREAM, IPPROTO_MPTCP if multipath else 0)
            opened.setblocking(False)
            opened.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            opened.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # the node may be down
            opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, control.encode())
            set_dscp(opened, marking.dscp)
            return opened

        with self._lock:
            number = len(self._records)
            self._records.append(record)
            # A multipath connection also comes to the host's other addresses.
            place = "" if multipath else marking.destination, marking.port
            if destination and (destination, *place) not in self._listeners:
                listener = self._listeners[(destination, *place)] = open_in(destination)
                listener.bind(place)
                listener.listen(socket.SOMAXCONN)
            if source:
                opener, random = partial(open_in, source), Random(f"{self._seed} tcp {number}")
                for _ in range(record.flow.connections or 1):
                    self._senders.append(_Sender(record, number, marking, ports, opener, random))
        if not self._thread.is_alive():
            self._thread.start()

    def _run(self) -> None:
        turn_at, woken = 0.0, set[int]()
        while not self._closed:
            with self._lock:
                now = time.monotonic()
                if is_turn := now >= turn_at:
                    turn_at = now + TURN_S
                ready = self._serve(now, woken, is_turn)
                wake_at = min([turn_at, *(sender.due_at for sender in self._senders)])
            timeout_ms = 1000 * max(0.0, wake_at - time.monotonic())
            woken = {descriptor for descriptor, _ in ready.poll(timeout_ms)}

    def _serve(self, now: float, woken: set[int], is_turn: bool) -> "select.poll":
        """Serve the sockets that woke, or in a turn all. Returns what to wait for."""
        ready = select.poll()
        for listener in self._listeners.values():
            ready.register(listener, select.POLLIN)
            with suppress(OSError):
                while listener.fileno() in woken:
                    connection = listener.accept()[0]
                    connection.setblocking(False)
                    self._receivers.append(_Receiver(None, connection))
        for receiver in self._receivers:
            if is_turn or (receiver.socket and receiver.socket.fileno() in woken):
                receiver.read(self._records, now)
            if receiver.socket:
                ready.register(receiver.socket, select.POLLIN)
        self._receivers = [receiver for receiver in self._receivers if receiver.socket]
        for sender in self._senders:
            is_woken = sender.socket and sender.socket.fileno() in woken
            if is_turn or is_woken or now >= sender.due_at:
                sender.step(now)
            if sender.socket:
                ready.register(sender.socket, sender.awaits)
        for end in (*self._senders, *self._receivers) if is_turn else ():
            end.sample(now)
        return ready

    def close(self) -> None:
        self._closed = True
        if self._thread.is_alive():
            self._thread.join()
        for end in (*self._senders, *self._receivers):
            end.close(time.monotonic())
        for listener in self._listeners.values():
            listener.close()
