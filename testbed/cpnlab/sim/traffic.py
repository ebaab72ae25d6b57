"""Simulated flows: real UDP packets into one node's engine, and out of another's."""

import ipaddress
import struct
from collections import deque
from collections.abc import Callable, Mapping
from random import Random

from cpnlab.generate import Marking
from cpnlab.results import FlowRecord
from cpnlab.sim.clock import Clock

TRAILER = struct.Struct("!IId")  # the flow, the packet's number and when it left
TCP, UDP = 6, 17


class Source:
    def __init__(
        self,
        clock: Clock,
        random: Random,
        send: Callable[[bytes], object],
        record: FlowRecord,
        number: int,
        marking: Marking,
    ) -> None:
        self._clock, self._send_packet = clock, send
        self._record, self._number = record, number
        flow = record.flow
        self._head = udp_packet(marking, bytes(flow.bytes))[: -TRAILER.size]
        first = max(clock.now, record.origin + flow.start)
        # Real senders are never in step, so each flow after the first gets a phase.
        gap_s = (flow.frame_packets or 1) / flow.pps
        first += random.random() * min(gap_s, 0.1) if number else 0.0
        self._times = flow.send_times(first, record.origin, random)
        self._schedule()

    def _schedule(self) -> None:
        if (at := next(self._times, None)) is not None:
            self._clock.call_at(at, self._send)

    def _send(self, _: None) -> None:
        now = self._clock.now
        self._send_packet(self._head + TRAILER.pack(self._number, self._record.sent(now), now))
        self._schedule()


class Sink:
    """Hands each packet that a node delivers to its flow's record, or to its TCP connection."""

    def __init__(
        self,
        clock: Clock,
        records: list[FlowRecord],
        tcp_ends: Mapping[bytes, Callable[[bytes], object]],
        others: deque[bytes],
    ) -> None:
        self._clock, self._records, self._tcp_ends, self._others = clock, records, tcp_ends, others

    def receive(self, packet: bytes) -> None:
        is_ipv4 = packet[0] >> 4 == 4
        protocol, start = packet[9 if is_ipv4 else 6], 20 if is_ipv4 else 40
        if protocol == TCP:
            if receive := self._tcp_ends.get(packet[start : start + 4]):
                receive(packet)
                return
        elif protocol == UDP:
            number, sequence, sent_at = TRAILER.unpack_from(packet, -TRAILER.size)
            if sent_at and number < len(self._records):
                record = self._records[number]
                record.received(sequence, sent_at, self._clock.now)
                return
        self._others.append(packet)


def udp_packet(marking: Marking, payload: bytes) -> bytes:
    udp = struct.pack("!HHHH", marking.source_port, marking.port, 8 + len(payload), 0) + payload
    return ip_header(marking, UDP, len(udp)) + udp


def ip_header(marking: Marking, protocol: int, size: int) -> bytes:
    """Checksums are left at zero: no kernel sees these packets."""
    source, destination = (ipaddress.ip_address(each).packed for each in marking[:2])
    if len(source) == 4:
        header = struct.pack("!BBHIBBH", 0x45, marking.dscp << 2, 20 + size, 0, 64, protocol, 0)
    else:
        header = struct.pack("!IHBB", 6 << 28 | marking.dscp << 22, size, protocol, 64)
    return header + source + destination
