"""A scenario's TCP flows: their connections, when those open and close, and what they carry."""

import math
from collections.abc import Callable, Iterator
from random import Random
from typing import NamedTuple

from cpnd.files import InputError, suggest
from cpnlab.flows import DEFAULT_CONGESTION_CONTROL
from cpnlab.generate import Marking
from cpnlab.records import ShortTransfersRecord
from cpnlab.results import TcpCounts, TransferRecord
from cpnlab.sim.clock import Clock
from cpnlab.sim.tcp.bbr import Bbr
from cpnlab.sim.tcp.congestion import Cubic, Reno
from cpnlab.sim.tcp.receiver import Receiver
from cpnlab.sim.tcp.segments import HEADER_BYTES, Writer
from cpnlab.sim.tcp.sender import Sender
from cpnlab.sim.traffic import TCP, ip_header

SAMPLE_S = 0.02  # as often as a real run reads the kernel's figures
STAGGER_S = 0.005  # real connections never open in step
ENDLESS_BYTES = 1 << 62
CONTROLS: dict[str, Callable[[Random], Reno]] = {
    "cubic": lambda _: Cubic(),
    "reno": lambda _: Reno(),
    "bbr": Bbr,
}


class Carrier(NamedTuple):
    """What takes a flow's packets to the far end and back, and the largest that it takes."""

    send: Callable[[bytes], object]
    send_back: Callable[[bytes], object]
    mtu: int


class Stack:
    """The connections of all hosts. No two that are open share a source port."""

    def __init__(self, clock: Clock) -> None:
        self.clock = clock
        self.ends: dict[bytes, Callable[[bytes], None]] = {}  # by the ports of what they receive
        self.connections: dict[_Connection, None] = {}
        self._is_sampling = False

    def add(
        self,
        record: TransferRecord,
        marking: Marking,
        ports: Iterator[int],
        carrier: Carrier,
        random: Random,
    ) -> None:
        name = record.flow.congestion_control or DEFAULT_CONGESTION_CONTROL
        if name not in CONTROLS:
            cause = f"the simulator has no congestion control {name!r}{suggest(name, CONTROLS)}"
            raise InputError(f"{cause}; it has {', '.join(CONTROLS)}")
        flow = _Flow(record, marking, ports, carrier, random, CONTROLS[name])
        for _ in range(record.flow.connections or 1):
            start = record.origin + record.flow.start + STAGGER_S * random.random()
            self.clock.call_at(start, self.open, flow)
        if not self._is_sampling:
            self._is_sampling = True
            self.clock.call_at(self.clock.now + SAMPLE_S / 2, self._sample)

    def open(self, flow: "_Flow") -> None:
        if self.clock.now < flow.record.stops_at:
            self.connections[_Connection(self, flow)] = None

    def _sample(self, _: None) -> None:
        for connection in self.connections:
            connection.sample(self.clock.now)
        self.clock.call_at(self.clock.now + SAMPLE_S, self._sample)


class _Flow(NamedTuple):
    record: TransferRecord
    marking: Marking
    ports: Iterator[int]
    carrier: Carrier
    random: Random
    control: Callable[[Random], Reno]


class _Connection:
    def __init__(self, stack: Stack, flow: _Flow) -> None:
        self._stack, self._flow = stack, flow
        clock, marking, carrier, keys = stack.clock, flow.marking, flow.carrier, flow.record.flow
        port = next(each for each in flow.ports if _key(each, marking.port) not in stack.ends)
        back = marking._replace(source=marking.destination, destination=marking.source)
        header, total = ip_header(marking, TCP, 0), keys.transfer_bytes or ENDLESS_BYTES
        size, control = carrier.mtu - len(header) - HEADER_BYTES, flow.control(flow.random)
        out = Writer(header, port, marking.port)
        home = Writer(ip_header(back, TCP, 0), marking.port, port)
        self._sender = Sender(clock, out, carrier.send, control, size, total, self._complete)
        self._receiver = Receiver(clock, home, carrier.send_back, total)
        self._keys = _key(port, marking.port), _key(marking.port, port)
        stack.ends[self._keys[0]] = self._receiver.receive
        stack.ends[self._keys[1]] = self._sender.receive
        self._opened_at, self._delivered, self._counts = clock.now, 0, TcpCounts()
        self._ends_at = min(clock.now + keys.draw_on_s(flow.random), flow.record.stops_at)
        self._sender.connect()

    def sample(self, now: float) -> None:
        record, sender, receiver = self._flow.record, self._sender, self._receiver
        record.delivered(receiver.delivered - self._delivered, min(now, record.stops_at - 1e-3))
        counts = TcpCounts(sender.board.sendings, receiver.segments, sender.repeats)
        record.counted(self._counts, counts)
        self._delivered, self._counts = receiver.delivered, counts
        if sender.round_trip_s and now < record.stops_at:
            record.round_trip_seen(sender.round_trip_s, now)
        if self._ends_at <= now + SAMPLE_S:  # no sooner, or the clock would keep finished ones
            self._stack.clock.call_at(self._ends_at, self._close)
            self._ends_at = math.inf

    def _complete(self) -> None:
        record, now = self._flow.record, self._stack.clock.now
        if isinstance(record, ShortTransfersRecord) and now <= record.stops_at:
            record.completed(self._opened_at, now)
        self._close(None)

    def _close(self, _: None) -> None:
        stack, flow, now = self._stack, self._flow, self._stack.clock.now
        if self in stack.connections:
            self.sample(now)
            self._sender.is_closed = self._receiver.is_closed = True
            del stack.connections[self], stack.ends[self._keys[0]], stack.ends[self._keys[1]]
            stack.clock.call_at(now + flow.record.flow.draw_off_s(flow.random), stack.open, flow)


def _key(source_port: int, port: int) -> bytes:
    return source_port.to_bytes(2) + port.to_bytes(2)
