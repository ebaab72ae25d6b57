"""One simulated machine: a node, its engine, and its cpnd-ga."""

import math
from collections import deque
from collections.abc import Callable
from random import Random
from typing import Any

from cpnd.config import Network
from cpnd.engine.events import Event
from cpnd.engine.interface import Address, Priority
from cpnd.files import InputError
from cpnd.protocol.ciphers import SIMULATED, Suite
from cpnd.protocol.node import Node
from cpnd.protocol.reference import ReferenceEngine
from cpnd.routing.ga import EXCHANGE_INTERVAL_S, GeneticSearch
from cpnlab.sim.clock import Clock
from cpnlab.sim.engine import OpenFrame, UnsealedEngine
from cpnlab.sim.wire import OUTER_BYTES, Wire

_LOCAL = ("", 1)
_URGENT = Priority.URGENT


class Host:
    """A link's remote address is ("wire", hop), so the engine's own choice picks the wire."""

    def __init__(
        self,
        clock: Clock,
        name: str,
        on_packet: Callable[[bytes], object],
        listener: Callable[[str, str, dict[str, Any]], object],
    ) -> None:
        self._clock, self.name, self.on_packet, self._listener = clock, name, on_packet, listener
        self.wires: dict[int, Wire] = {}  # outgoing, by hop
        self.running = False
        self.stalled_until = 0.0
        self.node: Node
        self.engine: ReferenceEngine
        self._events: deque[Event] = deque()
        self._wake_at = math.inf
        self._ga: GeneticSearch | None = None
        self._ga_running = False
        self._earlier_bytes = (0, 0)

    def start(self, network: Network, key: bytes, suite: Suite, random: Random, ga: bool) -> None:
        clock = self._clock
        if hasattr(self, "engine"):
            self._earlier_bytes = self.bytes_sent()
        self._events.clear()
        arguments = (network.node(self.name).id or 0, suite, self, lambda: clock.now)
        if suite is SIMULATED:
            self.engine = self._unsealed = UnsealedEngine(*arguments, self.wires)
        else:
            self.engine = ReferenceEngine(*arguments)
        self.node = Node(
            network,
            self.name,
            key,
            self.engine,
            now=clock.now,
            random=random,
            entropy=Random(random.random()).randbytes,
            suite=suite,
            listener=lambda kind, details: self._listener(self.name, kind, details),
            queue_probe=lambda hop: self.wires[hop].queued_bytes(),
        )
        self.running, self._wake_at = True, math.inf
        self._ga = GeneticSearch(Random(f"ga {self.name} {clock.now}")) if ga else None
        self.plug_in()

    def plug_in(self) -> None:
        for hop in self.wires:
            self.node.set_link_addresses(hop, ("wire", hop), _LOCAL, self._clock.now)
        self.settle()

    def bytes_sent(self) -> tuple[int, int]:
        """Data and control, over all its lives."""
        counters, (data, control) = self.engine.counters(), self._earlier_bytes
        return data + counters["data_bytes"], control + counters["control_bytes"]

    def datagram(
        self, data: bytes, remote: Address, local: Address, priority: Priority, tos: int = 0
    ) -> None:
        self.wires[remote[1]].send(data, len(data) + OUTER_BYTES, priority is _URGENT)

    def packet(self, packet: bytes) -> None:
        self.on_packet(packet)

    def event(self, event: Event) -> None:
        self._events.append(event)

    def wake_at(self, deadline: float) -> None:
        self._clock.call_at(deadline, self._tick, deadline)

    def _tick(self, deadline: float) -> None:
        if self._clock.now < self.stalled_until:
            self._clock.call_at(self.stalled_until + 1e-6, self._tick, deadline)  # after its reads
        elif deadline == self.engine.deadline and self.running:
            self.engine.tick()
            if self._events:
                self.settle()

    def receiver(self, hop: int) -> Callable[[bytes | OpenFrame], None]:
        remote, clock, events = ("wire", hop), self._clock, self._events

        def receive(datagram: bytes | OpenFrame) -> None:
            if clock.now < self.stalled_until:
                clock.call_at(self.stalled_until, receive, datagram)
            elif self.running:
                if isinstance(datagram, tuple):
                    self._unsealed.receive_frame(datagram, remote, _LOCAL)
                else:
                    self.engine.receive_datagram(datagram, remote, _LOCAL)
                if events:
                    self.settle()

        return receive

    def send_packet(self, packet: bytes) -> None:
        if self._clock.now < self.stalled_until:
            self._clock.call_at(self.stalled_until, self.send_packet, packet)
        elif self.running:
            self.engine.receive_packet(packet)
            if self._events:
                self.settle()
            if self._ga and not self._ga_running:
                # Only a source has measurements to give, so no other node needs its GA run.
                self._ga_running = True
                self._exchange_with_ga(None)

    def settle(self) -> None:
        """Give the node its engine's events, and arrange its next timer."""
        node, events, now = self.node, self._events, self._clock.now
        while events:
            node.handle_event(events.popleft(), now)
        deadline = node.next_deadline()
        if deadline < self._wake_at:
            self._wake_at = deadline
            self._clock.call_at(deadline, self._wake, deadline)

    def _wake(self, deadline: float) -> None:
        if self._clock.now < self.stalled_until:
            self._clock.call_at(self.stalled_until, self._wake, deadline)
        elif deadline == self._wake_at and self.running:
            self._wake_at = math.inf
            self.node.handle_timers(self._clock.now)
            self.settle()

    def stop_ga(self) -> None:
        self._ga = None

    def _exchange_with_ga(self, _: None) -> None:
        now, ga = self._clock.now, self._ga
        if ga is None or not self.running:
            self._ga_running = False
            return
        try:
            ga.absorb(self.node.query("ga-exchange", ga.request(now), now), now)
        except InputError:
            self.stop_ga()  # this routing has no use for one
            return
        self.settle()
        self._clock.call_at(now + EXCHANGE_INTERVAL_S, self._exchange_with_ga)
