"""One run of the paper's session traffic, and what it cost."""

import statistics
import struct
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from random import Random
from typing import Any, NamedTuple

from cpnd.config import Network
from cpnd.engine import wire
from cpnd.protocol.messages import encode
from cpnd.routing.base import Link, Message
from cpnd.routing.paths import Path
from cpnd.routing.registry import find_algorithm
from cpnlab.generate import flow_marking
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from cpnlab.sim.traffic import udp_packet
from cpnlab.sim.wire import OUTER_BYTES

PACKET_BYTES = 1016
HEADER_BYTES = 28  # IPv4 and UDP
SESSION_PACKETS = (15, 20)
PACKET_GAP_S = (1.0, 1.5)  # so a session takes 19 to 25 s
REST_S = (1.0, 2.0)
WARM_UP_S = 1.0  # the paper leaves the filling of the tables out of the overhead
IDLE_S = 2.0  # longer than any gap within a session
DRAIN_S = 3.0

_TRAILER = struct.Struct("!4sd")  # a mark, and when the packet left
_MARK = b"data"
_FRAME_BYTES = wire.FRAME_OVERHEAD + OUTER_BYTES


@dataclass(frozen=True)
class Run:
    """The same seed gives the same sources, destinations and times, whatever the routing."""

    network: Network
    sources: int
    sessions: int  # from each source
    seed: int


class Outcome(NamedTuple):
    mean_delay_ms: float | None
    median_delay_ms: float | None
    worst_delay_ms: float | None
    delivered_percent: float
    overhead_pps: float  # routing packets, counted at each link that they cross
    session_bytes: float  # their bytes, for each session
    connections_per_session: float  # repeated searches count too
    shared_percent: float  # of the sessions
    carrier_packets: int
    mean_state: float  # table entries at a node, halfway through the run
    largest_state: int


class _Packet(NamedTuple):
    at: float
    source: str
    destination: str


class Overhead:
    """Counts what the algorithms send from now on: their messages, and their probes at each hop.

    Link monitoring and handshakes are left out, as they are the same for every algorithm.
    """

    def __init__(self, simulation: Simulation) -> None:
        self.packets = self.bytes = 0
        for node in simulation.nodes.values():
            router: Any = node.algorithm.router
            router.send = partial(self._send, router.send)
            router.probe = partial(self._probe, router.probe)

    def _send(self, send: Callable[..., None], link: Link, message: Message, **how: Any) -> None:
        self.packets += 1
        self.bytes += _FRAME_BYTES + 1 + len(encode(message))
        send(link, message, **how)

    def _probe(self, probe: Callable[..., None], path: Path, *rest: int) -> None:
        hops = len(path) - 1
        self.packets += hops
        self.bytes += hops * (_FRAME_BYTES + len(wire.pack_dumb(path, *rest)))
        probe(path, *rest)


def with_routing(network: Network, routing: str, **parameters: Any) -> Network:
    """As in the paper, a connection ends with its session."""
    if "idle_s" in find_algorithm(routing).Parameters.model_fields:
        parameters["idle_s"] = IDLE_S
    return network.replace(routing=routing, parameters={routing: parameters})


def warmed_up(run: Run) -> Simulation:
    simulation = Simulation(run.network, run.seed, ga=False)
    simulation.run(WARM_UP_S)
    return simulation


def run_sessions(run: Run, simulation: Simulation | None = None) -> Outcome:
    simulation = simulation or warmed_up(run)
    packets, active_s = _schedule(run)
    delays_ms = _play(simulation, packets)
    overhead, seconds = Overhead(simulation), packets[-1].at + DRAIN_S
    simulation.run(seconds / 2)
    states = [node.algorithm.state_size() for node in simulation.nodes.values()]
    simulation.run(seconds / 2)
    counters: Counter[str] = Counter()
    for name in simulation.nodes:
        counters.update(simulation.query(name, "counters")["counters"])
    sessions = run.sources * run.sessions
    return Outcome(
        statistics.fmean(delays_ms) if delays_ms else None,
        statistics.median(delays_ms) if delays_ms else None,
        max(delays_ms, default=None),
        100 * len(delays_ms) / len(packets),
        overhead.packets / active_s,
        overhead.bytes / sessions,
        counters["searches"] / sessions,
        100 * counters["shared_connections"] / sessions,
        counters["carrier_packets"],
        statistics.fmean(states),
        max(states),
    )


def _schedule(run: Run) -> tuple[list[_Packet], float]:
    """Every packet in order of time, and for how long the average source is active."""
    random = Random(f"sessions {run.seed} {run.sources}")
    names = [node.name for node in run.network.nodes]
    packets, ends = [], []
    for source in random.sample(names, run.sources):
        others, at = [name for name in names if name != source], 0.0
        for _ in range(run.sessions):
            destination = random.choice(others)
            at += random.uniform(*REST_S)
            for _ in range(random.randint(*SESSION_PACKETS)):
                packets.append(_Packet(at, source, destination))
                at += random.uniform(*PACKET_GAP_S)
        ends.append(at)
    return sorted(packets), statistics.fmean(ends)


def _play(simulation: Simulation, packets: list[_Packet]) -> list[float]:
    """Arrange for the packets to be sent. The list fills with the delays of those that arrive."""
    delays_ms: list[float] = []
    heads: dict[tuple[str, str], bytes] = {}

    def send(source: str, destination: str) -> None:
        if (source, destination) not in heads:
            flow = Flow(source=source, destination=destination)
            marking = flow_marking(simulation.network, flow)
            whole = udp_packet(marking, bytes(PACKET_BYTES - HEADER_BYTES))
            heads[source, destination] = whole[: -_TRAILER.size]
        trailer = _TRAILER.pack(_MARK, simulation.now)
        simulation.hosts[source].send_packet(heads[source, destination] + trailer)

    def receive(packet: bytes) -> None:
        mark, sent_at = _TRAILER.unpack(packet[-_TRAILER.size :])
        if mark == _MARK:
            delays_ms.append(1000 * (simulation.now - sent_at))

    for host in simulation.hosts.values():
        host.on_packet = receive
    for at, source, destination in packets:
        simulation.at(simulation.now + at, partial(send, source, destination))
    return delays_ms
