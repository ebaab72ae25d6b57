"""The far ends of routes: their sessions, and the packets that wait for a route or for keys."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from cpnd.engine import wire
from cpnd.engine.events import Demand, Envelope, UnknownSession
from cpnd.engine.interface import Priority, Scope
from cpnd.protocol.context import Context
from cpnd.protocol.endtoend import icmp
from cpnd.protocol.sessions import Channel, Keyring
from cpnd.routing.base import Algorithm, Parcel, Route
from cpnd.routing.paths import Path, has_loop, reverse
from cpnd.routing.tables import TokenBucket

RETRY_S = 0.25
DEMAND_EVERY = 2  # retries
GIVE_UP_S = 5.0
GIVE_UP_AGAIN_S = 1.0  # for a destination that has only just failed
STALE_S = 0.5  # and three round trips: a flow in an outage gains nothing from older packets
FIRST_STALE_S = 1.5  # a new flow has a route and keys to wait for
FLOOD_PACKETS = 16  # a new flow with no more than this is waiting for its first reply
REVIEW_S = 2.0
UNREACHABLE_S = 2.0  # without any route
ICMP_ERRORS = (100.0, 20.0)  # a second, and at once


@dataclass(slots=True)
class _Peer:
    routes: dict[int, Route] = field(default_factory=dict)  # by class
    waiting_since: dict[int, float] = field(default_factory=dict)  # by class
    oldest_at: dict[int, float] = field(default_factory=dict)  # of the packets waiting, by class
    stale: dict[int, list[bytes]] = field(default_factory=dict)  # the last ones dropped, by class
    unsent: bytes | None = None  # a handshake message that has no route yet
    called_at: float = -math.inf
    failed_at: float = -math.inf
    unrouted_at: float = -math.inf
    asked_at: float = -math.inf  # for a signal's route
    packets_sent: int = 0


class Peers:
    def __init__(
        self, context: Context, keyring: Keyring, algorithm: Callable[[], Algorithm]
    ) -> None:
        self._context, self._keyring, self._algorithm = context, keyring, algorithm
        self._engine, self._timers = context.engine, context.timers
        self._peers: dict[int, _Peer] = {}  # at most one for each node in the file
        self._icmp_budget = TokenBucket(*ICMP_ERRORS)
        self._reviewing = False
        self.session_listeners: list[Callable[[int], object]] = []

    def _peer(self, node: int) -> _Peer:
        return self._peers.get(node) or self._peers.setdefault(node, _Peer())

    def route(self, destination: int, class_id: int) -> Route | None:
        peer = self._peers.get(destination)
        return peer.routes.get(class_id) if peer else None

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        peer = self._peer(destination)
        if not peer.routes and self._timers.now - peer.unrouted_at > UNREACHABLE_S:
            self._retire_session(destination, peer.unrouted_at)
        is_new, peer.routes[class_id] = class_id not in peer.routes, route
        self._engine.set_route(destination, class_id, route)
        if is_new and (peer.unsent or class_id in peer.waiting_since):
            # Later, as a route with no paths hands the handshake back to the algorithm.
            self._timers.after(0, lambda: self._use_new_route(destination, class_id))

    def _retire_session(self, node: int, made_before: float) -> None:
        """The peer may have restarted unseen. A handshake delays the first packet, but saves it."""
        channel = self._keyring.channels.get((Scope.END_TO_END, node))
        if channel and channel.current and channel.current.made_at < made_before:
            self._keyring.retire(channel)

    def _use_new_route(self, destination: int, class_id: int) -> None:
        peer = self._peer(destination)
        if message := peer.unsent:
            peer.unsent = None
            self._carry(destination, message)
        elif class_id in peer.waiting_since:
            self._need_session(destination, class_id)

    def remove_route(self, destination: int, class_id: int) -> None:
        if peer := self._peers.get(destination):
            peer.routes.pop(class_id, None)
            peer.unrouted_at = self._timers.now
        self._engine.remove_route(destination, class_id)

    def remove_routes(self, doomed: Callable[[int, int], bool]) -> None:
        for destination, peer in self._peers.items():
            for class_id in [each for each in peer.routes if doomed(destination, each)]:
                self.remove_route(destination, class_id)

    # Waiting packets

    def on_demand(self, demand: Demand) -> None:
        destination, class_id = demand
        peer = self._peer(destination)
        if class_id not in peer.waiting_since:
            self._timers.after(RETRY_S, lambda: self._retry(destination, class_id, 1))
        peer.oldest_at[class_id] = self._timers.now
        if class_id in peer.stale:
            return  # the same wait goes on
        peer.waiting_since[class_id] = self._timers.now
        self._serve(destination, class_id, True)

    def _serve(self, destination: int, class_id: int, may_ask: bool) -> None:
        if not self._keyring.knows(destination):
            return
        if self.route(destination, class_id) is not None:
            self._need_session(destination, class_id)
        elif may_ask and class_id in self._algorithm().router.classes:
            self._algorithm().on_demand(destination, class_id)

    def _retry(self, destination: int, class_id: int, turn: int) -> None:
        peer, now = self._peer(destination), self._timers.now
        since = peer.waiting_since[class_id]
        patience_s = GIVE_UP_AGAIN_S if since - peer.failed_at < GIVE_UP_S else GIVE_UP_S
        waiting = self._engine.waiting(destination, class_id)
        if class_id in peer.routes and self.has_session(destination):
            peer.stale.pop(class_id, None)
        if not waiting and class_id not in peer.stale:
            del peer.waiting_since[class_id]
        elif now - since >= patience_s:
            del peer.waiting_since[class_id]
            peer.failed_at = now
            self._context.drops["unreachable"] += waiting
            packets = self._engine.take_waiting(destination, class_id)
            for packet in peer.stale.pop(class_id, []) + packets:
                self.refuse(packet)
        else:
            if waiting and self._is_stale(peer, class_id, waiting):
                self._context.drops["stale"] += waiting
                packets = self._engine.take_waiting(destination, class_id)
                peer.stale[class_id] = (peer.stale.get(class_id, []) + packets)[-FLOOD_PACKETS:]
            self._timers.after(RETRY_S, lambda: self._retry(destination, class_id, turn + 1))
            self._serve(destination, class_id, turn % DEMAND_EVERY == 0)

    def _is_stale(self, peer: _Peer, class_id: int, waiting: int) -> bool:
        since = peer.waiting_since[class_id]
        is_outage = (
            class_id in peer.stale or since - max(peer.unrouted_at, peer.failed_at) < UNREACHABLE_S
        )
        if not is_outage and waiting <= FLOOD_PACKETS:
            return False
        links = self._algorithm().router.links.values()
        trip_s = max((2 * link.base_delay_ms / 1000 for link in links), default=0.0)
        limit_s = (STALE_S if is_outage else FIRST_STALE_S) + 3 * trip_s
        return self._timers.now - peer.oldest_at[class_id] > limit_s - RETRY_S

    def refuse(self, packet: bytes) -> None:
        if self._icmp_budget.take(self._timers.now) and (error := icmp.unreachable(packet)):
            self._engine.write_packet(error)

    # Signalling

    def send_sealed(self, node: int, body: bytes, class_id: int | None) -> None:
        """Send on the class's route, or on any. Without route or session, only ask for that."""
        if not self._keyring.knows(node):
            return
        peer, now = self._peer(node), self._timers.now
        if not (peer.routes if class_id is None else class_id in peer.routes):
            if now - peer.asked_at >= RETRY_S * DEMAND_EVERY:
                peer.asked_at = now
                self._algorithm().on_demand(node, class_id or 0)
        elif payload := self._engine.seal(node, body):
            self._carry(node, payload, class_id=class_id)
        else:
            self._call(node, class_id=class_id)

    def has_session(self, node: int) -> bool:
        channel = self._keyring.channels.get((Scope.END_TO_END, node))
        return bool(channel and channel.current)

    def packets_sent(self, node: int) -> int:
        """Of data, on the routes that the node has now."""
        return sum(self._engine.usage(node, each).packets for each in self._peer(node).routes)

    # Sessions

    def prove_session(self, node: int, class_id: int, since: float) -> bool:
        """Whether a handshake since then has shown that both hold the right keys. If not, try."""
        channel = self._keyring.channels.get((Scope.END_TO_END, node))
        if channel and channel.current and channel.current.made_at >= since:
            return True
        if self._keyring.knows(node):
            self._call(node, class_id=class_id)
        return False

    def _need_session(self, destination: int, class_id: int) -> None:
        if self._keyring.open(Scope.END_TO_END, destination).current is None:
            self._call(destination, class_id=class_id)

    def _call(self, node: int, path: Path = (), class_id: int | None = None) -> None:
        peer, now = self._peer(node), self._timers.now
        channel = self._keyring.open(Scope.END_TO_END, node)
        # Each try waits longer, so that a slow path's answer finds its question still pending.
        if now - peer.called_at >= 0.9 * RETRY_S * max(1, len(channel.pending) // 2):
            peer.called_at = now
            if message := self._keyring.initiate(channel):
                self._carry(node, message, path, class_id)

    def _carry(
        self, node: int, payload: bytes, path: Path = (), class_id: int | None = None
    ) -> None:
        """Send along `path`, or else along a route: the class's own, or any."""
        peer = self._peer(node)
        if not path and not peer.routes:
            peer.unsent = payload
            self._algorithm().on_demand(node, 0)
            return
        if class_id is None or class_id not in peer.routes:
            class_id = self._context.random.choice(list(peer.routes)) if not path else 0
        route = Route((path,)) if path else peer.routes[class_id]
        for each in route.paths if route.duplicate else route.paths[:1]:
            self._engine.send_dumb(wire.pack_dumb(each, class_id), payload, Priority.CONTROL)
        if not route.paths:
            parcel = Parcel(self._context.id, node, class_id, 0, payload)
            self._algorithm().on_parcels(None, [parcel], None)

    def on_envelope(self, envelope: Envelope) -> None:
        outcome = self._keyring.receive(Scope.END_TO_END, envelope.payload)
        if outcome is None:
            return
        node = outcome.channel.peer
        self.on_session(outcome.channel)
        if reply := outcome.response or self._engine.seal(node, b""):
            self._carry(node, reply, _way_back(envelope.path) if envelope.source == node else ())

    def on_unknown_session(self, event: UnknownSession) -> None:
        """The sender has a session that this node has lost, so offer it a new one."""
        if event.source != self._context.id and self._keyring.knows(event.source):
            current = self._keyring.open(Scope.END_TO_END, event.source).current
            if current is None or self._timers.now - current.made_at > 2 * RETRY_S:
                self._call(event.source, _way_back(event.path))

    def on_session(self, channel: Channel) -> None:
        for listener in self.session_listeners:
            listener(channel.peer)
        if not self._reviewing:
            self._reviewing = True
            self._timers.after(REVIEW_S, self._review)

    def _review(self) -> None:
        """Rekey the sessions that are in use. The others run out."""
        channels = [c for c in self._keyring.channels.values() if c.scope == Scope.END_TO_END]
        self._reviewing = any(c.current or c.others or c.unconfirmed for c in channels)
        if self._reviewing:
            self._timers.after(REVIEW_S, self._review)
        for channel in channels:
            self._keyring.expire(channel)
            if channel.current:
                peer, sent = (
                    self._peer(channel.peer),
                    self._engine.session_sent(channel.current.index),
                )
                in_use, peer.packets_sent = sent != peer.packets_sent, sent
                if in_use and peer.routes and self._keyring.needs_rekey(channel):
                    self._call(channel.peer)


def _way_back(path: Path) -> Path:
    return reverse(path) if path and not has_loop(path) else ()
