"""The services that a node gives its routing algorithm: `cpnd.routing.base.Router`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from msgspec import Raw

from cpnd.engine import wire
from cpnd.engine.interface import Priority
from cpnd.protocol.context import Context
from cpnd.protocol.endtoend.peers import Peers
from cpnd.protocol.messages import MAX_PARCELS, WORD, Carrier, encode
from cpnd.protocol.neighbours import Neighbours
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message, Parcel, Route, TrafficClass, Usage
from cpnd.routing.paths import Path

COUNTS_INTERVAL_S = 0.05  # receive counts ride on a routing message at most this often
CARRIER_OVERHEAD = wire.FRAME_OVERHEAD + 8
ASSUMED_RATE_BPS = 100e6

QueueProbe = Callable[[int], float]
"""Gives the bytes that wait on a hop, where the driver can see them."""

_ROUTING, _CARRIER = bytes([wire.ROUTING]), bytes([wire.CARRIER])


class NodeRouter:
    def __init__(
        self, context: Context, neighbours: Neighbours, peers: Peers, queue_probe: QueueProbe | None
    ) -> None:
        self._context, self._engine, self._timers = context, context.engine, context.timers
        self._neighbours, self._queue_probe = neighbours.by_hop, queue_probe
        self._peers = peers
        self.id, self.random, self.now = context.id, context.random, context.timers.now
        self.links: Mapping[int, Link] = neighbours.links
        self.classes: Mapping[int, TrafficClass] = {}
        self.names: Mapping[int, str] = {}
        self.areas: Mapping[int, int] = {}
        self.may_relay = True

    def after(self, delay: float, callback: Callable[[], object]) -> Timer:
        return self._timers.after(delay, callback, self)

    def stamp(self) -> int:
        return wire.stamp_of(self.now)

    def since(self, stamp: int) -> float:
        elapsed_us = (wire.stamp_of(self.now) - stamp) & WORD
        # The forwarder's thread may stamp a packet a moment after this node last read the clock.
        return 0.0 if elapsed_us > WORD - 1_000_000 else elapsed_us / 1e6

    def send(self, link: Link, message: Message, *, urgent: bool = False) -> None:
        neighbour, header = self._neighbours.get(link.hop), _ROUTING
        if neighbour and self.now - neighbour.counts_sent_at >= COUNTS_INTERVAL_S:
            neighbour.counts_sent_at = self.now
            expected, received = self._engine.link_counts(link.hop)[:2]
            header = wire.COUNTS.pack(wire.COUNTED_ROUTING, expected & WORD, received & WORD)
        priority = Priority.URGENT if urgent else Priority.CONTROL
        self._engine.send_frame(link.hop, header + encode(message), priority)
        self._wake_if_resting(link.hop)

    def _wake_if_resting(self, hop: int) -> None:
        neighbour = self._neighbours.get(hop)
        if neighbour and neighbour.monitor.pace.may_rest:
            neighbour.monitor.wake()

    def wake(self, link: Link) -> None:
        if neighbour := self._neighbours.get(link.hop):
            neighbour.monitor.wake()

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        self._peers.set_route(destination, class_id, route)

    def remove_route(self, destination: int, class_id: int) -> None:
        self._peers.remove_route(destination, class_id)

    def usage(self, destination: int, class_id: int) -> Usage:
        return self._engine.usage(destination, class_id)

    def sent_on(self, destination: int, tag: int) -> int:
        return self._engine.sent_on(destination, tag)

    def received_on(self, source: int, tag: int) -> int:
        return self._engine.received_on(source, tag)

    def probe(self, path: Path, class_id: int, tag: int, sequence: int) -> None:
        self._engine.send_dumb(wire.pack_dumb(path, class_id, tag, sequence), b"", Priority.CONTROL)
        self._wake_if_resting(path[1])

    def forward(self, link: Link, parcels: Sequence[Parcel], label: Message | None = None) -> None:
        parcels = parcels if self.may_relay else self._own(parcels)
        alive = [
            Parcel(p.source, p.destination, p.class_id, p.flow, p.payload, p.hops_left - 1)
            for p in parcels[:MAX_PARCELS]
            if p.hops_left > 0
        ]
        if len(alive) < len(parcels):
            self.drop("hop_limit", len(parcels) - len(alive))
        if alive:
            priority = Priority.DATA if any(p.flow for p in alive) else Priority.CONTROL
            body = _CARRIER + encode(Carrier(alive, Raw(encode(label))))
            self._engine.send_frame(link.hop, body, priority)

    def _own(self, parcels: Sequence[Parcel]) -> list[Parcel]:
        own = [each for each in parcels if each.source == self.id]
        self.drop("relay_refused", len(parcels) - len(own))
        return own

    def launch(self, path: Path, parcel: Parcel) -> None:
        if not (self.may_relay or self._own([parcel])):
            return
        priority = Priority.DATA if parcel.flow else Priority.CONTROL
        self._engine.send_dumb(wire.pack_dumb(path, parcel.class_id), parcel.payload, priority)

    def deliver(self, parcel: Parcel) -> None:
        self._engine.open(parcel.source, parcel.payload)

    def room_bytes(self, link: Link) -> int:
        return self._neighbours[link.hop].monitor.mtu.size - CARRIER_OVERHEAD

    def queued_bytes(self, link: Link) -> float:
        if self._queue_probe:
            return self._queue_probe(link.hop)
        waiting_s = max(0.0, link.quality.delay_ms - link.base_delay_ms) / 1000
        return waiting_s * (link.rate_bps or ASSUMED_RATE_BPS) / 8

    def drop(self, reason: str, packets: int = 1) -> None:
        self._context.drops[reason] += packets

    def count(self, name: str, amount: int = 1) -> None:
        self._context.counts[name] += amount

    def announce(self, kind: str, **details: Any) -> None:
        self._context.listener(kind, details)
