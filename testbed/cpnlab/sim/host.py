"""One simulated machine: a node, its engine, and its cpnd-ga."""

import math
from collections import deque
from collections.abc import Callable
from random import Random
from typing import Any

from cpnd.config import Network
from cpnd.engine.core import Engine
from cpnd.engine.events import Event
from cpnd.engine.interface import URGENT, Address
from cpnd.engine.output import Ends, Output
from cpnd.files import InputError
from cpnd.native.buffer import Buffer, buffer_of
from cpnd.native.cipher import OpenSsl
from cpnd.protocol.ciphers import SIMULATED, Suite
from cpnd.protocol.node import Node
from cpnd.routing.ga import EXCHANGE_INTERVAL_S, GeneticSearch
from cpnlab.sim.cipher import NoCipher
from cpnlab.sim.clock import Clock
from cpnlab.sim.wire import OUTER_BYTES, Wire

_LOCAL = ("", 1)


class Host(Output):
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
        # For faults that no scenario can name. It gets a hop and a datagram, and says what leaves.
        self.intercept: Callable[[int, bytes], bytes] | None = None
        self.running = False
        self.stalled_until = 0.0
        self.node: Node
        self.engine: Engine
        self._events: deque[Event] = deque()
        self._packets: list[bytes] = []
        self._wake_at = self._tick_at = math.inf  # for the node, and for the engine
        self._ga: GeneticSearch | None = None
        self._ga_running = False
        self._earlier_bytes = (0, 0)

    def start(self, network: Network, key: bytes, suite: Suite, random: Random, ga: bool) -> None:
        clock = self._clock
        if getattr(self, "engine", None):
            self._earlier_bytes = self.bytes_sent()
        self._events.clear()
        make_cipher = NoCipher if suite is SIMULATED else OpenSsl(suite.name.lower()).cipher
        self.engine = Engine(network.node(self.name).id or 0, make_cipher, self)
        self._tick_at = math.inf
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

    # The engine's `Output`

    def clock(self) -> float:
        return self._clock.now

    def end_turn(self) -> None:
        deadline = self.engine.next_deadline()
        if deadline < self._tick_at:
            self._tick_at = deadline
            self._clock.call_at(deadline, self._tick, deadline)

    def send(self, datagram: Buffer, ends: Ends, priority: int, tos: int, is_bulk: bool) -> bool:
        self.datagram(datagram.to_bytes(), ends.remote, priority == URGENT)
        return False

    def datagram(self, data: bytes, remote: Address, is_urgent: bool) -> None:
        wire = self.wires[remote[1]]
        if self.intercept is not None:
            data = self.intercept(remote[1], data)
        if data:
            wire.send(data, len(data) + OUTER_BYTES, is_urgent)

    def deliver(self, packet: Buffer) -> None:
        self._packets.append(packet.to_bytes())

    def report(self, event: Event) -> None:
        self._events.append(event)

    # What comes to it

    def _tick(self, deadline: float) -> None:
        if self._clock.now < self.stalled_until:
            self._clock.call_at(self.stalled_until + 1e-6, self._tick, deadline)  # after its reads
        elif deadline == self._tick_at and self.running:
            self._tick_at = math.inf
            self.engine.handle_timers(self._clock.now)
            self._after_engine()

    def _after_engine(self) -> None:
        self.end_turn()
        if self._events:
            self.settle()
        else:
            self._hand_over_packets()

    def _hand_over_packets(self) -> None:
        """Not from `deliver`: their receiver may answer at once, and the engine is then busy."""
        if self._packets:
            packets, self._packets = self._packets, []  # or each answer would recurse into the rest
            for packet in packets:
                self.on_packet(packet)

    def receiver(self, hop: int) -> Callable[[bytes], None]:
        return _Socket(self, Ends(("wire", hop), _LOCAL)).receive

    def send_packet(self, packet: bytes) -> None:
        if self._clock.now < self.stalled_until:
            self._clock.call_at(self.stalled_until, self.send_packet, packet)
        elif self.running:
            self.engine.handle_packet(buffer_of(packet), self._clock.now)
            self._after_engine()
            if self._ga is not None and not self._ga_running:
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
        self._hand_over_packets()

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


class _Socket:
    """Where one wire ends."""

    def __init__(self, host: Host, ends: Ends) -> None:
        self._host, self._ends = host, ends

    def receive(self, datagram: bytes) -> None:
        host = self._host
        if host._clock.now < host.stalled_until:
            host._clock.call_at(host.stalled_until, self.receive, datagram)
        elif host.running:
            host.engine.handle_datagram(buffer_of(datagram), self._ends, 0, host._clock.now)
            host._after_engine()
