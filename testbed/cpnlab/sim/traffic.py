"""Simulated flows: real UDP packets into one node's engine, and out of another's."""

import ipaddress
import struct
from random import Random

from cpnlab.generate import Marking
from cpnlab.results import FlowRecord
from cpnlab.sim.clock import Clock
from cpnlab.sim.host import Host

TRAILER = struct.Struct("!IId")  # the flow, the packet's number and when it left
UDP = 17


class Source:
    def __init__(
        self,
        clock: Clock,
        random: Random,
        host: Host,
        record: FlowRecord,
        number: int,
        marking: Marking,
    ) -> None:
        self._clock, self._random, self._host = clock, random, host
        self._record, self._number = record, number
        flow = record.flow
        self._head = udp_packet(marking, bytes(flow.bytes))[: -TRAILER.size]
        self._stop = record.origin + (flow.stop or float("inf")) - 1e-6
        first = max(clock.now, record.origin + flow.start)
        self._poisson = flow.pattern == "poisson"
        # Real senders are never in step, so each flow after the first gets a phase.
        first += random.random() * min(1 / flow.pps, 0.1) if number else 0.0
        clock.call_at(flow.time_after(first, 0, record.origin), self._send)

    def _send(self, _: None) -> None:
        now, record = self._clock.now, self._record
        if now < self._stop:
            sequence = record.sent(now)
            self._host.send_packet(self._head + TRAILER.pack(self._number, sequence, now))
            gap = self._random.expovariate(1) if self._poisson else 1
            self._clock.call_at(record.flow.time_after(now, gap, record.origin), self._send)


def udp_packet(marking: Marking, payload: bytes) -> bytes:
    """Checksums are left at zero: no kernel sees these packets."""
    source, destination = (ipaddress.ip_address(each).packed for each in marking[:2])
    udp = struct.pack("!HHHH", marking.source_port, marking.port, 8 + len(payload), 0) + payload
    if len(source) == 4:
        header = struct.pack("!BBHIBBH", 0x45, marking.dscp << 2, 20 + len(udp), 0, 64, UDP, 0)
    else:
        header = struct.pack("!IHBB", 6 << 28 | marking.dscp << 22, len(udp), UDP, 64)
    return header + source + destination + udp
