"""Takes the engine's work to the kernel and the node, and lets one thread at a time use it."""

import logging
import math
import os
import threading
from collections.abc import Callable

from cpnd.engine.core import Engine
from cpnd.engine.events import Event
from cpnd.engine.interface import DATA, URGENT, Address
from cpnd.engine.ip.header import Header
from cpnd.engine.output import Ends, Output
from cpnd.engine.wire import UDP
from cpnd.host.forwarder.events import EventQueue
from cpnd.host.forwarder.ports import Port, UdpEnds
from cpnd.host.forwarder.sockets import MAPPED_PREFIX, unpack_host
from cpnd.host.forwarder.streams import Stream
from cpnd.host.forwarder.tun import Tun
from cpnd.native.buffer import Buffer
from cpnd.native.tun import Writer
from cpnd.native.udp import Outbox
from cpnd.native.waiting import Alarm

ALARM_MARGIN_S = 1e-6  # so that rounding never makes it ring before the deadline

log = logging.getLogger(__name__)


def report_refusal(offload: str, error: int) -> None:
    cause = os.strerror(error) if error else "single datagrams arrive, and batches never do"
    log.warning("going on without the offload %s: %s", offload, cause)


class HostOutput(Output):
    """Each turn ends with a flush, so packets leave in the order in which they were sealed."""

    def __init__(self, tun: Tun, clock: Callable[[], float]) -> None:
        self.engine: Engine
        self.outbox = Outbox(report_refusal)
        self.writer = Writer(tun.fd, tun.has_header, report_refusal)
        self.events, self.alarm = EventQueue(), Alarm()
        self.ports: dict[int, Port] = {}
        self.streams: dict[Address, Stream] = {}
        self._unflushed: list[Stream] = []
        self.stream_full = 0
        self.unsendable, self.alarm_at = 0, math.inf
        self._clock, self._has_events = clock, False
        turnstile, lock = threading.Lock(), threading.Lock()
        self._queue_up, self._leave_queue = turnstile.acquire, turnstile.release
        self._acquire, self._release = lock.acquire, lock.release

    def clock(self) -> float:
        return self._clock()

    def begin_turn(self) -> None:
        # A busy thread would retake a plain lock before a sleeper woke. This makes it queue.
        self._queue_up()
        try:
            self._acquire()
        finally:
            self._leave_queue()

    def end_turn(self) -> None:
        try:
            self.writer.flush()
            self.outbox.flush()
            while self._unflushed:
                stream = self._unflushed.pop()
                self.stream_full += stream.flush()
            deadline = self.engine.next_deadline()
            # To ring early now and then costs less than to set it often.
            if deadline < self.alarm_at:
                self.alarm_at = deadline
                self.alarm.set(deadline - self.clock() + ALARM_MARGIN_S)
            has_events, self._has_events = self._has_events, False
        finally:
            self._release()
        if has_events:
            self.events.ring()

    def ends_of(self, remote: Address, local: Address) -> Ends:
        return self.streams.get(remote) or UdpEnds(remote, local)

    def reserve(self, size: int) -> Buffer:
        return self.outbox.reserve(size)

    def send(self, datagram: Buffer, ends: Ends, priority: int, tos: int, is_bulk: bool) -> bool:
        if isinstance(ends, Stream):
            stream = ends
            if stream.add(datagram):
                self._unflushed.append(stream)
            return False
        assert isinstance(ends, UdpEnds)
        udp = ends
        target = udp.target_among(self.ports)
        if target is None:
            self.unsendable += 1
            return False
        return self.outbox.send(target, tos, priority == DATA, priority == URGENT, is_bulk)

    def stop_batching(self) -> None:
        if self.outbox.uses_gso:
            self.outbox.uses_gso = False
            report_refusal("udp_gso", 0)

    def is_own_datagram(self, header: Header) -> bool:
        if header.protocol != UDP or not header.has_ports or header.source_port not in self.ports:
            return False
        remote = unpack_host((MAPPED_PREFIX + header.destination)[-16:]), header.destination_port
        for hop in self.engine.hops():
            addresses = self.engine.link_addresses(hop)
            if addresses and addresses[0] == remote:
                return True
        return False

    def deliver(self, packet: Buffer) -> None:
        self.writer.add(packet)

    def report(self, event: Event) -> None:
        self.events.add(event)
        self._has_events = True
