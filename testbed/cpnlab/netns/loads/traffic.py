"""Sends a scenario's flows as real UDP between namespaces, and records what arrives.

One thread sends them all. The kernel stamps each arrival, so reading it late does not add to its
delay.
"""

import heapq
import random
import select
import socket
import struct
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from cpnlab.generate import Marking
from cpnlab.netns.loads.stamps import arrivals, stamp_ahead_s, stamp_arrivals
from cpnlab.netns.namespace import Namespace
from cpnlab.results import FlowRecord

READ_INTERVAL_S = 0.02
MAX_LATENESS_S = 1  # a sender that is further behind skips packets, which do not count as sent
RECEIVE_BUFFER_BYTES = 8 << 20
IP_FREEBIND, SO_RCVBUFFORCE = 15, 33
PAYLOAD = struct.Struct("!IId")  # flow, sequence, time of sending


class _Stream(NamedTuple):
    number: int
    record: FlowRecord
    times: Iterator[float]
    sender: socket.socket
    target: tuple[str, int]
    padding: bytes


class Traffic:
    def __init__(self, seed: int = 1) -> None:
        self.records: list[FlowRecord] = []
        self.ahead_s: dict[str, float] = {}  # of this machine's clock, over a source's on another
        self._seed = seed
        self._due: list[tuple[float, int, _Stream]] = []
        self._sockets: dict[tuple[Namespace, str, int], socket.socket] = {}
        self._by_descriptor: dict[int, socket.socket] = {}
        self._readable = select.epoll()
        self._lock = threading.Lock()
        self._wake = threading.Event()
        self._closed = False
        self._thread = threading.Thread(target=self._run, name="traffic", daemon=True)
        self._thread.start()

    def add(
        self,
        record: FlowRecord,
        source: Namespace | None,
        destination: Namespace | None,
        marking: Marking,
    ) -> None:
        """Send `record.flow` from its start, or from now if that has passed.

        An end that is None is on another machine, which adds the same flows in the same order.
        """
        with self._lock:
            number = len(self.records)
            self.records.append(record)
            if destination:
                self._socket(destination, marking.destination, marking.port)
            if not source:
                return
            sender = self._socket(source, marking.source, marking.source_port)
            set_dscp(sender, marking.dscp)
            times = _send_times(record, random.Random(f"{self._seed} {number}"))
            target = marking.destination, marking.port
            padding = bytes(record.flow.bytes - PAYLOAD.size)
            self._schedule(_Stream(number, record, times, sender, target, padding))
        self._wake.set()

    def _socket(self, namespace: Namespace, address: str, port: int) -> socket.socket:
        if (namespace, address, port) not in self._sockets:
            opened = namespace.socket(socket.AF_INET6 if ":" in address else socket.AF_INET)
            self._sockets[namespace, address, port] = self._by_descriptor[opened.fileno()] = opened
            opened.setblocking(False)
            opened.setsockopt(socket.IPPROTO_IP, IP_FREEBIND, 1)  # the node may be down
            stamp_arrivals(opened)
            with suppress(PermissionError):
                opened.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, RECEIVE_BUFFER_BYTES)
            opened.bind((address, port))
            self._readable.register(opened, select.EPOLLIN)
        return self._sockets[namespace, address, port]

    def _schedule(self, stream: _Stream) -> None:
        if (due := next(stream.times, None)) is not None:
            heapq.heappush(self._due, (due, stream.number, stream))

    def _run(self) -> None:
        read_at = 0.0
        while not self._closed:
            self._wake.clear()
            with self._lock:
                if time.monotonic() >= read_at:
                    self._receive()
                    read_at = time.monotonic() + READ_INTERVAL_S
                while self._due and self._due[0][0] <= time.monotonic() < read_at:
                    self._send(heapq.heappop(self._due)[2])
                wake_at = min(read_at, self._due[0][0]) if self._due else read_at
            self._wake.wait(max(1e-5, wake_at - time.monotonic()))

    def _send(self, stream: _Stream) -> None:
        sequence = stream.record.sent(now := time.monotonic())
        payload = PAYLOAD.pack(stream.number, sequence & 0xFFFFFFFF, now) + stream.padding
        with suppress(OSError):  # with no route or no room, the packet is lost like any other
            stream.sender.sendto(payload, stream.target)
        self._schedule(stream)

    def _receive(self) -> None:
        if not (ready := self._readable.poll(0)):
            return
        ahead_s = stamp_ahead_s()
        for descriptor, _ in ready:
            for data, at in arrivals(self._by_descriptor[descriptor], PAYLOAD.size, ahead_s):
                if len(data) == PAYLOAD.size:
                    number, sequence, sent_at = PAYLOAD.unpack(data)
                    if number < len(self.records):
                        record = self.records[number]
                        at -= self.ahead_s.get(record.flow.source, 0.0)
                        record.received(sequence, sent_at, at)

    def drain(self, timeout_s: float) -> None:
        """Stop sending, and wait until every packet has arrived or the time is up."""
        deadline = time.monotonic() + timeout_s
        time.sleep(READ_INTERVAL_S)  # for the packets that are due already
        with self._lock:
            self._due.clear()
        while time.monotonic() < deadline:
            if all(record.received_count >= record.sent_count for record in self.records):
                break
            time.sleep(READ_INTERVAL_S)

    def close(self) -> None:
        self._closed = True
        self._wake.set()
        self._thread.join()
        self._readable.close()
        for opened in self._sockets.values():
            opened.close()


def set_dscp(sender: socket.socket, dscp: int) -> None:
    if sender.family == socket.AF_INET:
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
    else:
        sender.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, dscp << 2)


def _send_times(record: FlowRecord, rng: random.Random) -> Iterator[float]:
    flow = record.flow
    first, last, is_late = max(record.origin + flow.start, time.monotonic()), None, False
    for at in flow.send_times(first, record.origin, rng):
        if at != last:  # a frame is sent or skipped whole
            last, is_late = at, at < time.monotonic() - (0 if is_late else MAX_LATENESS_S)
        if not is_late:
            yield at
