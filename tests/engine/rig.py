"""Engines on modelled lines, in virtual time, with fixed routes and no node above them."""

import itertools
import math
import struct
from collections import Counter

from cpnd.engine.core import Engine
from cpnd.engine.interface import Scope
from cpnd.engine.output import Output
from cpnd.routing.base import Route
from cpnd.routing.paths import make_hop, node_of
from cpnlab.lines import Line, Shape
from cpnlab.sim.cipher import NoCipher
from cpnlab.sim.clock import Clock

OUTER_BYTES = 28
STAMP = struct.Struct("!HId")  # the flow, the packet's number and when it left
KEY = bytes(32)


def line(delay_ms, mbps=None, **more):
    return Shape(delay_ms=delay_ms, rate_mbps=mbps, remote_queue=True, **more)


class Site(Output):
    def __init__(self, rig, node):
        self.rig, self.node, self.events, self.lines = rig, node, [], {}
        self.engine = Engine(node, NoCipher, self)
        self.tick_at = math.inf
        self.engine.set_prefixes([((bytes([10, 0, 0, n]), 32), n) for n in range(1, 9)])

    def clock(self):
        return self.rig.clock.now

    def send(self, datagram, ends, priority, tos, is_bulk):
        clock, hop, data, local = self.rig.clock, ends.remote[1], datagram.to_bytes(), ends.local
        at = self.lines[hop].arrival(len(data) + OUTER_BYTES, clock.now)
        if at is not None:
            far, back = self.rig.sites[node_of(hop)].engine, ("line", hop & ~0xFFFF | self.node)
            data, tos = self.rig.tamper(self.node, hop, data, tos)
            clock.call_at(at, lambda _: far.receive_datagram(data, back, local, tos))
        return False

    def deliver(self, packet):
        packet = packet.to_bytes()
        flow, number, sent_at = STAMP.unpack_from(packet, 24)
        self.rig.flows[flow].on_packet(number, self.rig.clock.now - sent_at, packet)

    def report(self, event):
        self.events.append(event)

    def end_turn(self):
        if (deadline := self.engine.next_deadline()) < self.tick_at:
            self.tick_at = deadline
            self.rig.clock.call_at(deadline, self._tick, deadline)

    def _tick(self, deadline):
        if deadline == self.tick_at:
            self.tick_at = math.inf
            self.engine.handle_timers(self.clock())
            self.end_turn()


class Rig:
    """A link is (node, node, its shape), and then its shape backwards if that differs."""

    def __init__(self, *links, seed=1, layered=True):
        self.clock, self.sites, self.flows, self.layered = Clock(), {}, [], layered
        self.tamper = lambda node, hop, data, tos: (data, tos)
        self.indexes, numbers = itertools.count(1), Counter()
        for a, b, *shapes in links:
            index, number = next(self.indexes), numbers[a, b]
            numbers[a, b] += 1
            for near, far, shape in (a, b, shapes[0]), (b, a, shapes[-1]):
                site = self.sites.get(near) or self.sites.setdefault(near, Site(self, near))
                hop = make_hop(far, number)
                site.lines[hop] = Line(f"{seed} {near} {hop}", shape)
                site.engine.set_link(hop, 1472, True)
                site.engine.set_link_addresses(hop, ("line", hop), ("", 0))
                site.engine.set_link_layer(hop, layered)
                site.engine.add_session(index, Scope.LINK, hop, index, KEY, KEY)
                site.engine.use_session(index)
        for a, b in itertools.combinations(self.sites, 2):
            self.rekey(a, b)

    def rekey(self, a, b):
        index = next(self.indexes)
        for near, far in (a, b), (b, a):
            self.sites[near].engine.add_session(index, Scope.END_TO_END, far, index, KEY, KEY)
            self.sites[near].engine.use_session(index)

    def route(self, *paths, class_id=0, **more):
        delays = tuple(map(self._delay_ms, paths))
        tags = tuple(hash(path) % 256 for path in paths)
        route = Route(paths, tags, protected=self.layered, delays_ms=delays, **more)
        self.sites[paths[0][0]].engine.set_route(node_of(paths[0][-1]), class_id, route)

    def _delay_ms(self, path):
        return sum(self.line(node_of(a), b).delay_ms for a, b in itertools.pairwise(path))

    def line(self, node, hop):
        return self.sites[node].lines[hop]

    def change(self, a, b, **fields):
        self.line(a, b).change(fields)
        self.line(b, a).change(fields)

    def model(self, node, hop):
        return self.sites[node].engine.link_model(hop)

    def drops(self, node):
        return {reason: n for reason, n in self.sites[node].engine.drops().items() if n}

    def run(self, seconds):
        self.clock.run_until(self.clock.now + seconds)


class Flow:
    protocol, ecn = 17, 0

    def __init__(self, rig, source, destination, size):
        self.rig, self.clock, self.id, self.size = rig, rig.clock, len(rig.flows), size
        self.engine, self.ends = rig.sites[source].engine, (source, destination)
        self.sent, self.numbers, self.delays, self.stopped = 0, [], [], False
        rig.flows.append(self)

    def send(self):
        source, destination = (bytes([10, 0, 0, end]) for end in self.ends)
        header = struct.pack("!BBHIBBH", 0x45, self.ecn, self.size, 0, 64, self.protocol, 0)
        stamp = STAMP.pack(self.id, self.sent, self.clock.now)
        self.sent += 1
        packet = header + source + destination + struct.pack("!HH", 1000 + self.id, 9) + stamp
        self.engine.receive_packet(packet.ljust(self.size, b"\0"))

    def on_packet(self, number, delay_s, packet):
        self.numbers.append(number)
        self.delays.append(delay_s)

    def finish(self):
        self.stopped = True
        self.rig.run(2)

    @property
    def lost(self):
        return self.sent - len(self.numbers)

    @property
    def is_in_order(self):
        return all(a < b for a, b in itertools.pairwise(self.numbers))

    def delay_ms(self, share):
        return 1000 * sorted(self.delays)[int(share * (len(self.delays) - 1))]


class Cbr(Flow):
    def __init__(self, rig, source, destination, pps, size=1052):
        super().__init__(rig, source, destination, size)
        self.pps = pps
        self._next(None)

    def _next(self, _):
        if not self.stopped:
            self.send()
            self.clock.call_at(self.clock.now + 1 / self.pps, self._next)


class Cubic(Flow):
    """TCP's window (RFC 9438) with time-based loss detection. Its ACKs take a fixed time."""

    protocol = 6

    def __init__(self, rig, source, destination, back_ms, ecn=0, outside=None):
        """With a line as `outside`, it goes by that and not through the tunnel."""
        super().__init__(rig, source, destination, 1380)
        self.back_s, self.ecn, self.outside = back_ms / 1000, ecn, outside
        self.window, self.peak, self.cut_at, self.acked_at = 10.0, 0.0, -1.0, self.clock.now
        self.in_flight, self.arrivals, self.round_trip_s, self.cuts = {}, [], 0.1, 0
        self._fill()
        self._watch(None)

    def _fill(self):
        while len(self.in_flight) < self.window and not self.stopped:
            now, number = self.clock.now, self.sent
            self.in_flight[number] = now
            if self.outside is None:
                self.send()
                continue
            self.sent += 1
            if at := self.outside.arrival(1380 + 52, now):
                self.clock.call_at(at, lambda n, s=at - now: self.on_packet(n, s, b"\0\0"), number)

    def on_packet(self, number, delay_s, packet):
        super().on_packet(number, delay_s, packet)
        self.arrivals.append(self.clock.now)
        self.clock.call_at(self.clock.now + self.back_s, self._on_ack, (number, packet[1] & 3 == 3))

    def _on_ack(self, ack):
        now = self.acked_at = self.clock.now
        if (sent_at := self.in_flight.pop(ack[0], None)) is None:
            return
        self.round_trip_s += (now - sent_at - self.round_trip_s) / 8
        if ack[1]:
            self._cut(sent_at)
        while self.in_flight:
            number, at = next(iter(self.in_flight.items()))
            if at >= sent_at - self.round_trip_s / 8:
                break
            del self.in_flight[number]
            self._cut(at)
        if not self.peak:
            self.window += 1
        elif sent_at > self.cut_at:
            age_s = now - self.cut_at
            cubic = self.peak + 0.4 * (age_s - math.cbrt(0.75 * self.peak)) ** 3
            self.window += max(0.53, min(cubic - self.window, self.window / 2)) / self.window
        self._fill()

    def _cut(self, sent_at):
        if sent_at > self.cut_at:
            self.peak, self.cut_at, self.cuts = self.window, self.clock.now, self.cuts + 1
            self.window = max(2.0, 0.7 * self.window)

    def _watch(self, _):
        if self.clock.now - self.acked_at > 0.2 + 2 * self.round_trip_s:
            self._cut(self.clock.now)
            self.in_flight, self.acked_at = {}, self.clock.now
            self._fill()
        if not self.stopped:
            self.clock.call_at(self.clock.now + 0.05, self._watch)

    def mbps(self, since_s=3):
        count = sum(at >= since_s for at in self.arrivals)
        return count * (self.size - 52) * 8 / (self.clock.now - since_s) / 1e6
