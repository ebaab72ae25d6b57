"""Feeds the engine random calls, packets and frames."""

import socket
from collections import Counter
from contextlib import closing

from cpnd.engine import wire
from cpnd.engine.interface import DROP_REASONS, ClassRule, Priority, Scope
from cpnd.routing.base import HOLD, Route
from tests.fuzz.mutation import maybe_mutate, mutate
from tests.host.forwarder import packets
from tests.host.forwarder.harness import END_TO_END, FAR, HERE, LEFT, RIGHT, Bench

STEPS = 400
NODES = (LEFT, RIGHT, FAR, 5)
OUTGOING = [(HERE, LEFT), (HERE, RIGHT), (HERE, RIGHT, FAR), (HERE, 9, FAR), (HERE, *range(3, 63))]
INCOMING = [(LEFT, HERE), (FAR, LEFT, HERE), (LEFT, HERE, RIGHT), (5, LEFT, HERE, 9), (RIGHT, HERE)]
SIZES = (0, 1, 30, 30, 200, 480, 1352, 1352, 3000)
COUNTER_STEPS = (-131073, -131072, -8193, -8192, -70, -1, 1, 63, 64, 8191, 8256, 131136, 1 << 31)
ELSEWHERE = {  # the tests of their own features reach these
    *("congestion_mark", "first_fragment_missing", "overload", "tunnel_loop"),
    *("access_denied", "device_away", "relay_refused"),
}


class Fuzzer:
    def __init__(self, random, bench):
        self.random, self.bench, self.others = random, bench, bench.others
        self.pick = random.choice

    def data(self):
        huge = self.random.random() < 0.02
        return self.random.randbytes(
            self.random.randint(19_880, 20_010) if huge else self.pick(SIZES)
        )

    def packet(self, source, destination):
        version = self.pick((4, 6))
        ends = [packets.address(node, version) for node in (source, destination)]
        if self.random.random() < 0.2:
            ends[self.pick((0, 1))] = mutate(self.random, self.pick(ends) * 2).ljust(16)[
                : len(ends[0])
            ]
        protocol, body = self.pick((1, 6, 17, 17, 132)), self.data()
        while version == 6 and self.random.random() < 0.4:
            extra = self.pick((0, 0, 1))
            body = bytes([protocol, extra]) + bytes(6 + 8 * extra) + body
            protocol = self.pick((0, 43, 44, 60))
        fragment = self.pick((0, 0x4000, 0x4000, 0x2000, 1))
        packet = packets.ip(*ends, protocol, body, self.pick((0, 46)), fragment=fragment)
        return maybe_mutate(self.random, packet, 0.15)

    def counter(self, index):
        if self.random.random() < 0.85:
            return None
        return min(max(self.others.counters[index] + self.pick(COUNTER_STEPS), 0), wire.MAX_COUNTER)

    def payload(self, source):
        if self.random.random() < 0.15:
            return self.pick((b"", b"\x11" + self.data(), b"\x12" + self.data()))
        packet = self.packet(source, HERE) if self.random.random() < 0.9 else b""
        payload = self.others.payload(source, packet, self.counter(END_TO_END + source))
        return maybe_mutate(self.random, payload, 0.15)

    def header(self, path):
        return wire.pack_dumb(path, self.pick((0, 1)), self.pick((0, 7)), self.pick((None, 5)))

    def frame_parts(self):
        if self.random.random() < 0.2:
            return bytes([self.random.randrange(11)]) + self.data(), self.pick((b"", b"tail"))
        path = self.pick(INCOMING)
        header = packets.put(self.header(path), wire.POSITION_OFFSET, path.index(HERE), 1)
        return maybe_mutate(self.random, header), self.payload(path[0])

    def prefix(self):
        network = packets.address(self.pick((HERE, *NODES)), self.pick((4, 6)))
        return network, self.pick(
            (0, 1, 24, 8 * len(network) - 1, self.random.randint(0, 8 * len(network)))
        )

    def some(self, make):
        return tuple(make() for _ in range(self.pick((0, 0, 1, 3))))

    # Each of these is one step.

    def send_packets(self):
        made = [self.packet(HERE, self.pick(NODES)) for _ in range(self.pick((1, 1, 6)))]
        self.bench.packets(*filter(None, made))

    def receive_frames(self):
        made = [
            self.others.frame(LEFT, *self.frame_parts(), self.counter(LEFT))
            for _ in range(self.pick((1, 1, 6)))
        ]
        damaged = [maybe_mutate(self.random, datagram, 0.1) for datagram in made]
        self.bench.datagrams(*damaged, sender=self.pick((LEFT, LEFT, LEFT, RIGHT)))

    def receive_fragments(self):
        body, payload = self.frame_parts()
        whole = maybe_mutate(self.random, len(body).to_bytes(2) + body + payload, 0.2)
        room = max(self.pick((1, 40, 480, 1400)), len(whole) // self.pick((8, 64)) + 1)
        starts, identity = range(0, len(whole), room), self.random.randrange(8)
        bodies = [
            wire.FRAGMENT_HEADER.pack(wire.FRAGMENT, identity, index, len(starts))
            + whole[start : start + room]
            for index, start in enumerate(starts)
        ]
        self.random.shuffle(bodies)
        if bodies and self.random.random() < 0.4:
            bodies[0] = self.pick((bodies[-1], b"\x03", mutate(self.random, bodies[0])))
        self.bench.datagrams(*[self.others.frame(LEFT, body) for body in bodies])

    def receive_stranger(self):
        self.bench.datagrams(self.pick((b"", b"\x11", b"\x12", b"\x13")) + self.data())

    def set_route(self):
        paths = tuple(self.random.sample(OUTGOING, self.pick((0, 1, 1, 1, 2, 3))))
        choices = [*range(len(paths) or 1), HOLD]
        route = Route(
            paths,
            self.pick(((), tuple(range(len(paths))))),
            self.pick((b"", bytes(self.random.choices(choices, k=256)))),
            duplicate=self.random.random() < 0.3,
            stamped=self.random.random() < 0.4,
        )
        self.bench.call("set_route", self.pick(NODES), self.pick((0, 0, 1, 2)), route)

    def set_tables(self):
        def rule():
            return ClassRule(
                self.pick((1, 2)),
                self.some(lambda: self.pick((0, 46, 63))),
                self.some(lambda: self.pick((1, 6, 17, 44, 255))),
                self.some(lambda: tuple(sorted(self.random.sample(range(65536), 2)))),
                self.some(self.prefix),
                self.some(self.prefix),
            )

        hosts = [
            ((packed, 8 * len(packed)), node)
            for node in (HERE, *NODES)
            for packed in (packets.address(node), packets.address(node, 6))
        ]
        subnets = self.some(lambda: (self.prefix(), self.pick((HERE, *NODES))))
        self.bench.call("set_prefixes", [*subnets, *hosts])
        self.bench.call("set_classes", self.some(rule))

    def call(self):
        node, hop, class_id = self.pick(NODES), self.pick((LEFT, RIGHT, 9)), self.pick((0, 1))
        index, priority = self.pick((hop, END_TO_END + node)), self.pick(list(Priority))
        calls = [
            ("set_link", hop, self.pick((0, 600, 1232, 1472, 8972)), self.pick((True, False))),
            ("send_frame", hop, b"\x04" + self.data(), priority, self.pick((True, False))),
            ("send_dumb", self.header(self.pick(OUTGOING)), self.data(), priority),
            ("send_datagram", self.data(), self.others.sockets[LEFT].getsockname(), ("", 0)),
            ("seal", node, self.data()),
            ("open", node, self.payload(node)),
            ("write_packet", b"\x45" + self.data()),
            ("watch_link", hop),
            *[(name, index) for name in ("use_session", "session_sent")],
            *[(name, node, self.pick((0, 1, 7))) for name in ("sent_on", "received_on")],
            *[
                (name, node, class_id)
                for name in ("usage", "waiting", "take_waiting", "remove_route")
            ],
            (self.pick(("start_capture", "stop_capture")),),
        ]
        self.bench.call(*self.pick(calls))
        self.bench.wait(self.pick((0, 0.001, 0.06, 5000)))

    def restart_session(self):
        hop, node = self.pick((LEFT, RIGHT)), self.pick(NODES)
        self.bench.call("retire_session", self.pick((hop, END_TO_END + node)))
        self.send_packets()
        self.bench.call("remove_link", hop)
        self.bench.call("remove_session", END_TO_END + node)
        self.send_packets()
        self.receive_frames()
        self.others.counters[hop] = self.others.counters[END_TO_END + node] = 0
        self.bench.do(lambda host: host.link(hop))
        self.bench.do(lambda host: host.session(END_TO_END + node, Scope.END_TO_END, node))

    def step(self):
        weights = {
            self.send_packets: 10,
            self.receive_frames: 12,
            self.receive_fragments: 4,
            self.receive_stranger: 1,
            self.set_route: 3,
            self.set_tables: 1,
            self.call: 8,
            self.restart_session: 1,
        }
        self.random.choices(list(weights), list(weights.values()))[0]()


def test_no_input_breaks_the_engine(seeded_runs):
    drops = Counter()
    for random in seeded_runs(10):
        cipher = random.choice(("aesgcm", "chachapoly"))
        with closing(Bench(cipher, random.choice((socket.AF_INET, socket.AF_INET6)))) as bench:
            fuzzer = Fuzzer(random, bench)
            for _ in range(STEPS):
                fuzzer.step()
            drops.update(bench.call("drops")[0])
    # The fuzzer is only as good as its reach. These two take thousands of packets or more.
    unreached = {reason for reason in DROP_REASONS if not drops[reason]}
    layers = {"link_queue_full", "standing_queue", "stale"}  # test_layer.py reaches these
    assert unreached - layers <= {"waiting_queue_full", "session_exhausted", *ELSEWHERE}
