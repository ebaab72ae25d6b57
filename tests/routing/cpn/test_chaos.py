"""Random faults on random networks. CHAOS_SEEDS=1000 runs that many."""

import os
from collections import Counter
from random import Random

import networkx
import pytest

from cpnd.engine import wire
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import flow, intercept

SEEDS = int(os.environ.get("CHAOS_SEEDS", "6"))
FAULTS = 14
RECOVERY_S = 12
CLASSES = [
    [{"name": "marked", "dscp": 1, **rules}]
    for rules in ({"goal": "loss"}, {"copies": 2}, {"goal": "hops"})
]


class Chaos:
    def __init__(self, seed):
        self.random = random = Random(seed)
        size = random.randint(4, 7)
        graph = networkx.connected_watts_strogatz_graph(size, random.choice([2, 4]), 0.5, seed=seed)
        self.links = [(f"n{a}", f"n{b}", random.uniform(1, 20)) for a, b in graph.edges]
        self.links += random.sample(self.links, 1)
        self.file = sketch(self.links, classes=CLASSES[0])
        self.simulation = Simulation(self.file, seed)
        self.names = list(self.simulation.nodes)
        self.cut, self.unlisted = set(), set()
        self.relayed, self.protected = Counter(), 0
        for name in self.names:
            self.watch(name)

    def watch(self, name):
        """Count how often each sealed payload leaves this node, unless the link layer has it."""

        def counting(hop, body, payload):
            is_data = len(payload) > wire.PAYLOAD_OVERHEAD and payload[0] == wire.TRANSPORT
            if is_data and body[1] & wire.PROTECTED:
                self.protected += 1
            elif is_data:
                self.relayed[name, hop, body[4], payload] += 1  # body[4] tells copies apart
            return body

        intercept(self.simulation.hosts[name], counting)

    def some_link(self):
        return self.random.choice(
            [link[:2] for link in self.links if link[:2] not in self.unlisted]
        )

    def cut_or_mend(self, ends=None):
        ends = ends or self.some_link()
        self.cut ^= {ends}
        self.simulation.set_link(*ends, state="down" if ends in self.cut else "up")

    def partition(self):
        side = set(self.random.sample(self.names, len(self.names) // 2))
        for ends in sorted({link[:2] for link in self.links} - self.cut - self.unlisted):
            if (ends[0] in side) != (ends[1] in side):
                self.cut_or_mend(ends)

    def heal(self):
        for ends in sorted(self.cut - self.unlisted):
            self.cut_or_mend(ends)

    def restart(self):
        name, simulation = self.random.choice(self.names), self.simulation
        simulation.stop_node(name, goodbye=self.random.random() < 0.3)

        def start():
            if name not in simulation.nodes:
                simulation.start_node(name)
                self.watch(name)
                if self.random.random() < 0.2:  # it comes back with another file
                    node = simulation.nodes[name]
                    node.reload(simulation.network.replace(link_layer=False), node._timers.now)

        simulation.at(simulation.now + self.random.choice([0, 0.1, 2]), start)

    def disturb(self):
        choice = self.random.choice
        self.simulation.set_link(
            *self.some_link(),
            duplicate_percent=choice([0, 30]),
            reorder_ms=choice([0, 30]),
            reorder_percent=50,
            loss_percent=choice([0, 0, 20]),
            delay_ms=choice([1, 10, 100]),
            rate_mbps=choice([None, None, 1]),
            dropout_ms=choice([0, 0, 100, 300]),
        )

    def surge(self):
        """Enough to fill a thin link, so that the link layer queues it and spills it."""
        ends = self.random.sample(self.names, 2)
        flow(self.simulation, *ends, pps=200, bytes=1200, seconds=0.7)

    def stall(self):
        self.simulation.stall(self.random.choice(self.names), self.random.random())

    def reload(self):
        self.unlisted = {self.some_link()} if self.random.random() < 0.7 else set()
        links = [link for link in self.file.links if link.between not in self.unlisted]
        classes, link_layer = self.random.choice(CLASSES), self.random.random() < 0.8
        self.simulation.reload(
            self.file.replace(links=links, classes=classes, link_layer=link_layer)
        )

    def strike(self):
        faults = [self.cut_or_mend, self.partition, self.heal, self.restart, self.disturb]
        self.random.choice([*faults, self.stall, self.reload, self.surge])()

    def connected_pairs(self):
        working = {link[:2] for link in self.links} - self.cut - self.unlisted
        parts = networkx.connected_components(networkx.Graph(sorted(working)))
        return sorted((a, b) for part in parts for a in part for b in part if a != b)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_chaos(seed):
    chaos = Chaos(seed)
    simulation, random = chaos.simulation, chaos.random
    for class_name in ("default", "default", "marked"):
        ends = random.sample(chaos.names, 2)
        flow(simulation, *ends, pps=10, bytes=16, class_name=class_name, seconds=FAULTS)
    for _ in range(FAULTS):
        simulation.run(random.expovariate(1.5))
        chaos.strike()
    for link in simulation.network.links:
        simulation.set_link(*link.between, loss_percent=0, dropout_ms=0)
    simulation.run(RECOVERY_S)
    # The first packet may be sealed for a session that its destination lost in a restart.
    pairs = chaos.connected_pairs()
    for _ in range(2):
        checks = [flow(simulation, *ends, pps=1, bytes=16, seconds=0.5) for ends in pairs]
        simulation.run(1.5)

    assert [
        (each.flow.source, each.flow.destination) for each in checks if not each.received_count
    ] == []
    assert not any(record.duplicates for record in simulation.records)
    assert max(chaos.relayed.values(), default=1) == 1, "a packet crossed one link twice"
    assert chaos.protected or not simulation.network.link_layer  # the first fault may switch it off
    simulation.run(RECOVERY_S)
    for name in chaos.names:
        engine = simulation.hosts[name].engine
        assert engine.context.kept_bytes == engine.context.queued_bytes == 0
        status = simulation.query(name, "status")
        assert status["state_entries"] < 500
        assert status["sessions"] <= 12 * (status["links"] + len(chaos.names))
