"""Moves what the simulated engines capture into a pcap file."""

import heapq

from cpnd.engine.core import Engine
from cpnlab.pcap import Writer
from cpnlab.sim.simulation import Simulation

INTERVAL_S = 0.005  # an engine keeps 4,096 records, so this misses none below 800,000 a second


class Tap:
    def __init__(self, simulation: Simulation, pcap: Writer) -> None:
        self._simulation, self._pcap = simulation, pcap
        self._engines: dict[int, Engine] = {}
        self._origin = next(iter(simulation.hosts.values())).clock() - simulation.now
        pcap.describe(simulation.network)

    def run_until(self, time: float) -> None:
        while (left := time - self._simulation.now) > 1e-9:
            self._attach()
            self._simulation.run(min(left, INTERVAL_S))
            self._drain()

    def _attach(self) -> None:
        """A node that restarts has a new engine."""
        for name, node in self._simulation.nodes.items():
            engine, old = self._simulation.hosts[name].engine, self._engines.get(node.id)
            if engine is not old:
                self._pcap.missed += old.stop_capture() if old else 0
                self._engines[node.id] = engine
                engine.start_capture()

    def _drain(self) -> None:
        taken = [
            [(max(0.0, record.at - self._origin), node, record) for record in records]
            for node, engine in self._engines.items()
            if (records := engine.take_captured())
        ]
        for at, node, (_, hop, outgoing, data, payload) in heapq.merge(*taken):
            self._pcap.add(at, node, hop, outgoing, data, payload)

    def close(self) -> None:
        self._pcap.missed += sum(engine.stop_capture() for engine in self._engines.values())
