"""A network of simulated hosts that can be run, changed and questioned step by step."""

import gc
from collections import deque
from collections.abc import Callable
from itertools import pairwise
from random import Random
from typing import Any

from cpnd.config import DEFAULT_CLASS, LinkConfig, Network, class_id
from cpnd.protocol.ciphers import SIMULATED, SUITES
from cpnd.protocol.node import Node
from cpnd.routing.naming import path_names
from cpnd.routing.paths import make_hop
from cpnlab.generate import complete, flow_marking, source_ports
from cpnlab.lines import Bottleneck, Shape
from cpnlab.records import record_for, walk
from cpnlab.results import FlowRecord, TransferRecord
from cpnlab.scenario import Event, Flow
from cpnlab.sim.clock import Clock
from cpnlab.sim.host import Host
from cpnlab.sim.plain import BARE_MTU, TUNNEL_MTU, Crossing, fewest_hops
from cpnlab.sim.tcp import Carrier, Stack
from cpnlab.sim.traffic import Sink, Source
from cpnlab.sim.wire import Wire
from cpnlab.utilisation import Way

BOOT_STEP_S = 0.05
MAX_BOOT_S = 10.0
PATH_SAMPLE_S = 0.1
KEPT = 10_000  # of the newest events and stray packets
OBJECTS_PER_COLLECTION = 50_000  # a run makes few cycles, and Python's 700 costs 7% of its time


class Simulation:
    """Time 0 is when all links are up. With `ciphers`, packets are really encrypted.

    With `plain`, no cpnd runs: a tunnel like WireGuard takes each flow by the fewest hops.
    """

    def __init__(
        self,
        network: Network,
        seed: int = 1,
        ga: bool = True,
        *,
        ciphers: bool = False,
        plain: bool = False,
    ) -> None:
        self._seed, self._ga, self._plain = seed, ga, plain
        self._suite = SUITES[network.cipher] if ciphers else SIMULATED
        self._clock, self._origin = Clock(), 0.0
        self._tcp = Stack(self._clock)
        self._wires: dict[Way, Wire] = {}
        self._bottlenecks: dict[str, Bottleneck] = {}
        self.hosts: dict[str, Host] = {}
        self.nodes: dict[str, Node] = {}  # those that are running
        self.records: list[FlowRecord] = []
        self.events: deque[tuple[float, str, str, dict[str, Any]]] = deque(maxlen=KEPT)
        self.other_packets: deque[bytes] = deque(maxlen=KEPT)  # delivered, but of no flow
        self._on_packet = Sink(
            self._clock, self.records, self._tcp.ends, self.other_packets
        ).receive
        self.reload(network)
        while self._clock.now < MAX_BOOT_S and not self._all_links_up():
            self.run(BOOT_STEP_S)
        self.run(BOOT_STEP_S)
        self.restart_clock()
        self._clock.call_at(self._origin, self._sample_paths)

    def restart_clock(self, lead_s: float = 0) -> None:
        """Make time 0 come this much later than now. Call it before any flow is added."""
        self._origin = self._clock.now + lead_s
        for wire in self._wires.values():
            wire.restart(self._origin)
        self.restart_counts()

    def restart_counts(self) -> None:
        for wire in self._wires.values():
            wire.carried_bytes = 0
        self._bytes_at_origin = self._bytes_sent()

    def _all_links_up(self) -> bool:
        routers = (node.algorithm.router for node in self.nodes.values())
        return all(link.up for router in routers for link in router.links.values())

    # Time

    @property
    def now(self) -> float:
        return self._clock.now - self._origin

    def run(self, seconds: float) -> None:
        self._settle()
        usual = gc.get_threshold()
        gc.set_threshold(usual[0] and OBJECTS_PER_COLLECTION)
        try:
            self._clock.run_until(self._clock.now + seconds)
        finally:
            gc.set_threshold(*usual)

    def _settle(self) -> None:
        """The caller may have used a node directly."""
        for name in self.nodes:
            self.hosts[name].settle()

    def at(self, time: float, callback: Callable[[], object]) -> None:
        def call(_: None) -> None:
            callback()
            self._settle()

        self._clock.call_at(self._origin + time, call)

    # Changes

    def reload(self, network: Network) -> None:
        """Give every node a new file. Links that stay keep their present figures."""
        self.network, self._keys = complete(
            network, self._seed, lambda key: self._suite.key_pair(key).public
        )
        names = {node.name: None for node in self.network.nodes}
        added = [name for name in names if name not in self.hosts]
        for name in added:
            self.hosts[name] = Host(self._clock, name, self._on_packet, self._on_event)
        for link in self.network.all_links():
            self._lay_wire(link, *link.between)
            self._lay_wire(link, *link.between[::-1])
        for name, node in list(self.nodes.items()):
            if name in names:
                node.reload(self.network, self._clock.now)
                self.hosts[name].plug_in()
        for name in added:
            self.start_node(name)

    def _lay_wire(self, link: LinkConfig, near: str, far: str) -> None:
        number = link.number or 0
        if (near, far, number) not in self._wires:
            near_hop, far_hop = (
                make_hop(self.network.node(n).id or 0, number) for n in (near, far)
            )
            seed, shape = f"{self._seed} wire {near} {far} {number}", Shape.of(link, near)
            deliver = self.hosts[far].receiver(near_hop)
            wire = Wire(self._clock, seed, shape, deliver, self._bottlenecks)
            self._wires[near, far, number] = self.hosts[near].wires[far_hop] = wire

    def wires(self, near: str, far: str, number: int | None = None) -> list[Wire]:
        """The wires from `near` to `far`, for faults that no scenario can name."""
        numbers = [link.number or 0 for link in self.network.links_of(near) if far in link.between]
        return [self._wires[near, far, each] for each in numbers if number in (None, each)]

    def set_link(self, a: str, b: str, number: int | None = None, **changes: Any) -> None:
        """Set `state`, or any fields of `Wire`, in both directions."""
        if "state" in changes:
            changes["up"] = changes.pop("state") == "up"
        wires = self.wires(a, b, number) + self.wires(b, a, number)
        if not wires or not all(hasattr(wires[0], field) for field in changes):
            raise ValueError(f"cannot set {', '.join(changes)} between {a!r} and {b!r}")
        for wire in wires:
            wire.change(changes)

    def restart_lines(self, origin: float) -> None:
        """Count the links' periods and traces from this time."""
        for wire in self._wires.values():
            wire.restart(self._origin + origin)

    def set_background(self, mbps: float) -> None:
        for wire in self._wires.values():
            wire.background_mbps = mbps

    def apply(self, event: Event) -> None:
        if event.state and event.node:
            (self.start_node if event.state == "up" else self.stop_node)(event.node)
        for link in event.links_in(self.network):
            for near in event.senders(link):
                (far,) = set(link.between) - {near}
                self._wires[near, far, link.number or 0].change(event.shape_changes())

    def start_node(self, name: str) -> None:
        host = self.hosts[name]
        if self._plain:
            host.running = True
        elif not host.running:
            random = Random(f"{self._seed} node {name} {self._clock.now}")
            host.start(self.network, self._keys[name], self._suite, random, self._ga)
            self.nodes[name] = host.node

    def stop_node(self, name: str, *, goodbye: bool = False) -> None:
        """Without `goodbye` it dies silently."""
        node = self.nodes.pop(name, None)
        if node and goodbye:
            node.stop(self._clock.now)
        self.hosts[name].running = False

    def stall(self, name: str, seconds: float) -> None:
        self.hosts[name].stalled_until = self._clock.now + seconds

    # Traffic

    def add_flow(self, flow: Flow) -> FlowRecord:
        """Its `start` and `stop` count from time 0."""
        number, record = len(self.records), record_for(flow, self._origin)
        random = Random(f"{self._seed} flow {number}")
        marking = flow_marking(self.network, flow, number)
        send = self._way(flow, flow.source, flow.destination)
        if isinstance(record, TransferRecord):
            mtu = BARE_MTU if flow.outside else TUNNEL_MTU if self._plain else self.network.mtu
            carrier = Carrier(send, self._way(flow, flow.destination, flow.source), mtu)
            self._tcp.add(record, marking, source_ports(self.network, marking), carrier, random)
        else:
            Source(self._clock, random, send, record, number, marking)
        self.records.append(record)
        return record

    def _way(self, flow: Flow, source: str, destination: str) -> Callable[[bytes], object]:
        """What takes a flow's packets at one of its ends."""
        if not (flow.outside or self._plain):
            return self.hosts[source].send_packet
        hops = list(pairwise(fewest_hops(self.network, source, destination)))
        send: Callable[[bytes], object] = self._on_packet if hops else lambda _: None
        for near, far in reversed(hops):
            ends = None if flow.outside else (self.hosts[near], self.hosts[far])
            send = Crossing(self._clock, self.wires(near, far)[0], send, ends).send
        return send

    def _on_event(self, name: str, kind: str, details: dict[str, Any]) -> None:
        self.events.append((self.now, name, kind, details))

    # Questions

    def query(self, name: str, topic: str, **arguments: Any) -> dict[str, Any]:
        return self.nodes[name].query(topic, arguments, self._clock.now)

    def path(self, source: str, destination: str, class_name: str = DEFAULT_CLASS) -> list[str]:
        """The route in use, or none. Where data goes hop by hop, each node's likeliest hop."""
        return self._follow(source, destination, class_name, {})

    def _follow(
        self, source: str, destination: str, class_name: str, tables: dict[str, dict[Any, Any]]
    ) -> list[str]:
        target = self.network.node(destination).id

        def route_at(name: str, of_class: str) -> list[str] | None:
            if (node := self.nodes.get(name)) is None:
                return None
            if name not in tables:
                routes = reversed(node.algorithm.routes())
                tables[name] = {(r.destination, r.class_id): r.path for r in routes}
            path = tables[name].get((target, class_id(of_class)))
            return None if path is None else path_names(node.algorithm.router, path)

        return walk(route_at, source, destination, class_name)

    def note_paths(self) -> None:
        tables: dict[str, dict[Any, Any]] = {}
        for record in self.records:
            flow = record.flow
            has_begun = record.sent_count or (flow.protocol == "tcp" and self.now >= flow.start)
            if has_begun and self.now <= (flow.stop or float("inf")) + PATH_SAMPLE_S:
                ends = flow.source, flow.destination
                if flow.outside or self._plain:
                    path = fewest_hops(self.network, *ends)
                else:
                    path = self._follow(*ends, flow.class_name, tables)
                record.path_seen(self._clock.now, path)

    def _sample_paths(self, _: None) -> None:
        self.note_paths()
        interval_s = PATH_SAMPLE_S * max(1, len(self.records) // 20, int(self.now // 60))
        self._clock.call_at(self._clock.now + interval_s, self._sample_paths)

    def _bytes_sent(self) -> tuple[int, int]:
        if self._plain:
            return sum(self.carried_bytes().values()), 0
        totals = [host.bytes_sent() for host in self.hosts.values()]
        return sum(data for data, _ in totals), sum(control for _, control in totals)

    @property
    def data_bytes(self) -> int:
        return self._bytes_sent()[0] - self._bytes_at_origin[0]

    @property
    def control_bytes(self) -> int:
        return self._bytes_sent()[1] - self._bytes_at_origin[1]

    def carried_bytes(self) -> dict[Way, int]:
        return {way: wire.carried_bytes for way, wire in self._wires.items()}

    @property
    def crossings(self) -> int:
        return sum(wire.crossings for wire in self._wires.values())
