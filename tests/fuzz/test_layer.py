"""Runs the link layer on bad lines, among neighbours that sometimes lie."""

import heapq
import itertools
import struct
from collections import Counter
from contextlib import closing

from cpnd.engine import wire
from cpnd.engine.interface import Scope, Treatment
from cpnd.engine.linklayer import receipts
from cpnd.native.buffer import allocate
from cpnd.routing.base import Route
from cpnlab.lines import Line, Shape
from tests.fuzz.mutation import maybe_mutate
from tests.host.forwarder import packets
from tests.host.forwarder.harness import END_TO_END, FAR, HERE, LEFT, RIGHT, Bench

STEPS = 600
HOPS = (LEFT, RIGHT)
PATHS = [(HERE, RIGHT, FAR), (HERE, LEFT, FAR), (HERE, RIGHT, LEFT, FAR), (HERE, 9, FAR)]
INCOMING = [(LEFT, HERE), (FAR, LEFT, HERE), (LEFT, HERE, RIGHT), (FAR, LEFT, HERE, RIGHT)]


class Fuzzer:
    def __init__(self, random, bench):
        self.random, self.pick, self.bench, self.others = random, random.choice, bench, bench.others
        self.numbers, self.ties = Counter(), itertools.count()
        self.lines, self.arrivals = {}, {hop: receipts.Arrivals() for hop in HOPS}
        self.pending = []  # receipts on their way: when, a tie-breaker, the link and the body
        self.seen = []  # frames that the engine sent
        self.burst, self.ecn = self.pick((1, 4, 12)), self.pick((0, 2))
        for hop in HOPS:
            bench.call("set_link_layer", hop, True)
            self.change_line(hop)
        bench.call("set_route", FAR, 0, Route(tuple(PATHS[:2]), (1, 2), protected=True))

    @property
    def now(self):
        return self.bench.host.now

    def carry(self, output):
        """Play the lines and the neighbours' receipts."""
        sent = [(hop, each) for hop in HOPS for each in output.datagrams[hop]]
        for hop, datagram in sent:
            body, payload = self.others.parts(hop, datagram)
            if body[0] == wire.DUMB:
                self.seen[50:] = []
                self.seen.insert(0, (hop, body, payload))
            number = {wire.DUMB: body[-wire.TRAILER.size :], wire.POLL: body[1:]}.get(body[0])
            if number and (at := self.lines[hop].arrival(len(datagram), self.now)):
                self.arrivals[hop].add(int.from_bytes(number[:2]), 1, at, True)
                if self.random.random() < 0.4:
                    self.arrivals[hop].write_receipt(written := allocate(200), at)
                    receipt = written.to_bytes()
                    heapq.heappush(self.pending, (at + 0.005, next(self.ties), hop, receipt))

    def receive(self, hop, body, payload=b"", lies=0.1):
        frame = self.others.frame(hop, maybe_mutate(self.random, body, lies), payload)
        self.carry(self.bench.datagrams(frame, sender=hop))

    def inner(self, source, destination):
        version, ecn = self.pick((4, 6)), self.pick((self.ecn,) * 9 + (0, 1, 3))
        ends = packets.address(source, version), packets.address(destination, version)
        size = self.pick((40, 1200, 1200, 1200))
        made = packets.udp(*ends, bytes(size), ports=(self.pick((1, 1, 443, 443, 2)), 9))
        return packets.put(made, 1, ecn if version == 4 else ecn << 4, 1)

    # Each of these is one step.

    def send_packets(self):
        self.carry(self.bench.packets(*[self.inner(HERE, FAR)] * self.burst))

    def receive_packets(self):
        path, made = self.pick(INCOMING), []
        route = bytearray(wire.pack_dumb(path, self.pick((0, 0, 1))))
        route[1] = wire.PROTECTED | self.pick((0, wire.MOVED, wire.PROMPT))
        route[wire.POSITION_OFFSET] = path.index(HERE)
        for _ in range(self.burst):
            payload = self.others.payload(path[0], self.inner(path[0], HERE))
            trailer = self.random.getrandbits(6) << 10, self.pick((0, 1, 1, 1, 2, 9000))
            self.numbers[LEFT] += self.pick((1, 1, 1, 1, 2))
            header = route + wire.TRAILER.pack(self.numbers[LEFT], *trailer, self.pick((0, 50)))
            payloads = self.pick([[payload]] * 5 + [[payload[:8]], [payload[:8], payload], []])
            made += [(bytes(header), maybe_mutate(self.random, each, 0.03)) for each in payloads]
        if self.random.random() < 0.3:
            self.random.shuffle(made)
        for header, payload in made:
            self.receive(LEFT, self.bundle() + header, payload, 0.03)

    def bundle(self):
        """Now and then, what makes a bundle of a frame."""
        if not self.pending or self.random.random() < 0.8:
            return b""
        receipt = self.pick(self.pending)[3]
        return maybe_mutate(self.random, bytes([wire.BUNDLE, len(receipt)]) + receipt, 0.3)

    def hear_from_a_relay(self):
        if not self.seen:
            return
        hop, body, payload = self.pick(self.seen)
        back = packets.put(body, wire.POSITION_OFFSET, max(body[wire.POSITION_OFFSET] - 1, 0), 1)
        figures = struct.pack("!HI", self.pick((0, 5, 900)), self.pick((0, 100, 5000)))
        if self.random.random() < 0.5:
            self.receive(hop, packets.put(back, 1, back[1] | wire.RETURNED, 1), payload)
        else:
            self.receive(hop, bytes([wire.PRESSURE]) + back[1 : -wire.TRAILER.size] + figures)

    def hear_a_short_frame(self):
        kind, size = self.pick(((wire.POLL, 2), (wire.POLL, 2), (wire.QUEUE, 2), (wire.CROWDED, 4)))
        self.receive(self.pick(HOPS), bytes([kind]) + self.random.randbytes(size))

    def wait(self):
        seconds = self.pick((0.001, 0.004, 0.01, 0.02))
        if self.random.random() < 0.01:
            seconds = self.pick((0.8, 4, 11, 130))
        self.carry(self.bench.wait(seconds))
        while self.pending and self.pending[0][0] <= self.now:
            self.receive(*heapq.heappop(self.pending)[2:], lies=0.01)

    def change_line(self, hop=None):
        shape = Shape(
            up=self.random.random() < 0.85,
            delay_ms=self.pick((1, 10, 40)),
            rate_mbps=self.pick((1, 3, 50)),
            queue_ms=self.pick((8, 600)),
            loss_percent=self.pick((0, 0, 10)),
            remote_queue=True,
        )
        self.lines[hop or self.pick(HOPS)] = Line(str(self.random.random()), shape)

    def configure(self):
        hop, paths = self.pick(HOPS), tuple(self.random.sample(PATHS, self.pick((1, 2, 2, 3))))
        route = Route(
            paths,
            tuple(map(PATHS.index, paths)),
            duplicate=self.random.random() < 0.1,
            protected=True,
            delays_ms=tuple(self.pick((5.0, 30.0)) for _ in paths),
        )
        treatment = Treatment(self.pick((0, 200, 1000)), self.pick((0, 46)))
        calls = [
            *[("set_route", FAR, 0, route)] * 3,
            ("set_link_layer", hop, self.random.random() < 0.8, self.pick((0, 0, 2e6))),
            ("set_link", hop, self.pick((600, 1472, 1472)), True),
            ("set_treatments", {self.pick((0, 1)): treatment}),
        ]
        self.carry(self.bench.call(*self.pick(calls))[1])

    def restart(self):
        hop, index = self.pick(HOPS), self.pick((END_TO_END + FAR, END_TO_END + 50))
        self.bench.call("remove_link", hop)
        self.others.counters[hop] = 0
        self.bench.do(lambda host: host.link(hop))
        self.bench.call("set_link_layer", hop, True)
        self.bench.call("remove_session", index)
        self.bench.do(lambda host: host.session(index, Scope.END_TO_END, FAR))

    def step(self):
        weights = {
            self.send_packets: 30,
            self.wait: 50,
            self.receive_packets: 6,
            self.hear_from_a_relay: 2,
            self.hear_a_short_frame: 1,
            self.change_line: 0.7,
            self.configure: 1.5,
            self.restart: 0.2,
        }
        self.random.choices(list(weights), list(weights.values()))[0]()


def test_the_link_layer_stays_whole(seeded_runs):
    reached = set()
    for random in seeded_runs(8):
        with closing(Bench()) as bench:
            fuzzer = Fuzzer(random, bench)
            engine = bench.host.engine
            for _ in range(STEPS):
                fuzzer.step()
                figures = engine.link_model(fuzzer.pick(HOPS))._asdict() | engine.drops()
                reached.update(name for name, value in figures.items() if value)
    assert reached >= {"link_queue_full", "standing_queue", "stale", "repeats", "copies", "marked"}
