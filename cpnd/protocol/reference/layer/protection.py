"""Protected packets at their source, relays and destination."""

import math
import struct
from collections.abc import Callable, Mapping
from functools import partial

from cpnd.engine import wire
from cpnd.engine.events import Doubt
from cpnd.engine.interface import DEFAULT_REPAIR_MS, LinkModel, Priority, Treatment
from cpnd.engine.wire import HOP_BYTES, HOPS_OFFSET, POSITION_OFFSET, TAG_OFFSET
from cpnd.protocol.ciphers import Suite
from cpnd.protocol.reference.layer import ecn, receipts, steering
from cpnd.protocol.reference.layer.order import Budget, Order
from cpnd.protocol.reference.layer.packet import (
    CONGESTED,
    ECN_MASK,
    ECN_SHIFT,
    FLOW_MASK,
    HAS_SPARE,
    LIGHT,
    TRAILER,
    TRIMMED_BYTES,
    Packet,
)
from cpnd.protocol.reference.layer.sender import Sender
from cpnd.protocol.reference.layer.steering import FlowState, Way
from cpnd.protocol.reference.links import Links
from cpnd.protocol.reference.state import LinkEntry, Output, PeerEntry, RouteEntry
from cpnd.routing.paths import MAX_HOPS

PRESSURE = struct.Struct("!HI")  # after the route: the wait in ms, and the rate in kB/s
PRESSURE_INTERVAL_S = 0.005  # for each link

_ROUTE_OFFSET = wire.DUMB_HEADER.size
_USUAL = Treatment()


class Protection(Links):
    """Its driver calls `tick` when `deadline` has come. `Output.wake_at` says when that moves."""

    def __init__(self, node: int, suite: Suite, output: Output, clock: Callable[[], float]) -> None:
        super().__init__(suite, output, clock)
        self._node = node
        self._peers: dict[int, PeerEntry]
        self._relayed = self.kept_bytes = self.queued_bytes = 0
        self.deadline = math.inf
        self._treatments: Mapping[int, Treatment] = {}
        self._flows: dict[int, FlowState] = {}
        self._timed_links: dict[LinkEntry, None] = {}
        self._timed_orders: dict[Order, None] = {}
        self._budget = Budget()

    def set_treatments(self, by_class: Mapping[int, Treatment]) -> None:
        self._treatments = dict(by_class)
        self._outer_dscps = {each: t.outer_dscp for each, t in by_class.items() if t.outer_dscp}

    def set_link_layer(self, hop: int, is_on: bool, ceiling_bps: float = 0.0) -> None:
        if link := self._links.get(hop):
            sender = self._sender_of(link)
            if not is_on:
                sender.clear()
            sender.is_on, sender.ceiling = is_on, ceiling_bps / 8 or math.inf

    def link_model(self, hop: int) -> LinkModel:
        link = self._links.get(hop)
        return link.sender.model(self._clock()) if link and link.sender else LinkModel()

    def remove_link(self, hop: int) -> None:
        if link := self._links.get(hop):
            self._sender_of(link).clear()
            self._timed_links.pop(link, None)
        super().remove_link(hop)

    def _sender_of(self, link: LinkEntry) -> Sender:
        link.sender = link.sender or Sender(self, link.hop)
        return link.sender

    # Time

    def _wake_at(self, deadline: float) -> None:
        if deadline < self.deadline:
            self.deadline = deadline
            self._output.wake_at(deadline)

    def _time(self, link: LinkEntry) -> None:
        deadline = min(link.arrivals.due_at, link.sender.deadline() if link.sender else math.inf)
        link.deadline = deadline
        if deadline < math.inf:
            self._timed_links[link] = None
            self._wake_at(deadline)

    def tick(self) -> None:
        now, self.deadline = self._clock(), -math.inf
        for link in list(self._timed_links):
            if link.deadline <= now:
                if link.arrivals.due_at <= now:
                    self._send_receipt(link, now)
                self._sender_of(link).tick(now)
                self._time(link)
        for order in self._timed_orders:
            if order.deadline <= now:
                order.tick(now)
        self._timed_links = {link: None for link in self._timed_links if link.deadline < math.inf}
        self._timed_orders = {each: None for each in self._timed_orders if each.deadline < math.inf}
        deadlines = [each.deadline for each in self._timed_links]
        self.deadline = math.inf
        self._wake_at(min(deadlines + [o.deadline for o in self._timed_orders], default=math.inf))

    # What senders ask

    def put(self, hop: int, body: bytes, packet: Packet | None, priority: Priority) -> None:
        payload, tos = (packet.payload, packet.marks >> ECN_SHIFT & 3) if packet else (b"", 0)
        self._transmit(self._links[hop], body, payload, priority, False, tos)

    def repairs(self, class_id: int) -> bool:
        return bool(self._treatments.get(class_id, _USUAL).repair_ms)

    def on_doubt(self, hop: int, in_doubt: bool) -> None:
        self._output.event(Doubt(hop, in_doubt))

    def on_drain(self, now: float) -> None:
        """Links may share a modem, and each would take the others' queue for a stranger's."""
        for link in self._timed_links:
            if link.sender:
                link.sender.line.join_drain(now)

    def count_drop(self, reason: str) -> None:
        self._drops[reason] += 1

    def divert(self, packet: Packet) -> bool:
        now, position = self._clock(), packet.route[POSITION_OFFSET] - 1
        if packet.expires_at <= now or packet.is_trimmed:
            return False
        if not position:
            return self._reroute(packet, now)
        back = _hop_before(packet.route, position)
        if back == _hop_after(packet.route, position):
            return False
        route = _flagged(_placed(packet.route, position - 1), wire.RETURNED | wire.MOVED)
        marks = packet.marks & ~HAS_SPARE
        self._offer(
            back, Packet(route, marks, packet.distance, packet.expires_at, packet.payload), now
        )
        return True

    def _offer(self, hop: int, packet: Packet, now: float) -> LinkEntry | None:
        link = self._links.get(hop)
        if link is None:
            self._drops["no_next_link"] += 1
        else:
            self._sender_of(link).offer(packet, link.outer_bytes, now)
            self._time(link)
        return link

    # At the source

    def _set_ways(self, entry: RouteEntry) -> None:
        route, known = entry.route, {way.route[HOPS_OFFSET:]: way for way in entry.ways}
        entry.ways = []
        if route.protected and not route.stamped:
            delays_ms = route.delays_ms or (0.0,) * len(route.paths)
            for header, delay_ms in zip(entry.headers, delays_ms, strict=True):
                header = _placed(_flagged(header, wire.PROTECTED), 1)
                way = known.pop(header[HOPS_OFFSET:], None) or Way(header, _hop_after(header, 0), 0)
                way.route, way.delay_s = header, delay_ms / 1000
                entry.ways.append(way)

    def _choose(self, ways: list[Way], marks: int, now: float) -> tuple[Way | None, int]:
        links = [self._links.get(way.hop) for way in ways]
        senders = [self._sender_of(link) if link else None for link in links]
        choice = steering.choose(ways, senders, marks, now)
        for link in links:
            if link and link.sender and link.sender.in_doubt:
                self._time(link)  # it polls for as long as traffic wants it
        return choice

    def _send_protected(
        self, destination: int, entry: RouteEntry, packet: bytes, flow: int, payload: bytes
    ) -> None:
        is_ack = steering.is_bare_ack(packet)
        flow ^= is_ack  # so they are a flow of their own
        now, slot, ways = self._clock(), flow % steering.FLOW_SLOTS, entry.ways
        state = self._flows.get(slot)
        if state is None or state.flow != flow or state.destination != destination:
            state = self._flows[slot] = FlowState(flow, destination)
        marks = flow & FLOW_MASK | ecn.of(packet) << ECN_SHIFT | state.weigh(len(packet), now)
        if entry.route.duplicate or len(ways) == 1:
            chosen = ways
        elif marks & LIGHT:  # it costs little to try the first path even in doubt
            chosen, marks = ways[:1], marks | HAS_SPARE
        else:
            way, marks = self._choose(ways, marks, now)
            chosen = [way or ways[0]]
        class_id = int.from_bytes(ways[0].route[2:4])
        life_s = (self._treatments.get(class_id, _USUAL).repair_ms or DEFAULT_REPAIR_MS) / 1000
        is_stream = len(packet) >= steering.SMALL_BYTES or (steering.is_tcp(packet) and not is_ack)
        counter, tag = int.from_bytes(payload[4:8]), chosen[0].route[TAG_OFFSET]
        distance = state.follow(counter, tag, is_stream, life_s, now)
        for way in chosen:
            route = _flagged(way.route, wire.MOVED) if now - state.moved_at < life_s else way.route
            self._launch(
                destination, way, Packet(route, marks, distance, now + life_s, payload), now
            )

    def _launch(self, destination: int, way: Way, packet: Packet, now: float) -> None:
        self._peers[destination].sent_by_tag[way.route[TAG_OFFSET]] += 1
        way.charge(packet.size, now)
        self._offer(way.hop, packet, now)

    def _ways_of(self, route: bytes) -> tuple[int, list[Way], Way | None]:
        """The destination of one of this node's packets, its present paths, and the packet's."""
        destination = int.from_bytes(route[-2:])
        peer = self._peers.get(destination)
        entry = peer.routes.get(int.from_bytes(route[2:4])) if peer else None
        ways = entry.ways if entry else []
        taken = (way for way in ways if way.route[HOPS_OFFSET:] == route[HOPS_OFFSET:])
        return destination, ways, next(taken, None)

    def _reroute(self, packet: Packet, now: float) -> bool:
        destination, ways, taken = self._ways_of(packet.route)
        if taken and packet.is_returned:
            taken.returned_at = now
        way, marks = self._choose(ways, packet.marks, now)
        if way is None or way is taken:
            return False
        copy = Packet(
            _flagged(way.route, wire.MOVED),
            marks,
            packet.distance,
            packet.expires_at,
            packet.payload,
        )
        self._launch(destination, way, copy, now)
        return True

    # From a neighbour

    def _receive_protected(self, link: LinkEntry, header: bytes, payload: bytes) -> None:
        size = len(payload)
        is_whole = (size == TRIMMED_BYTES or size > wire.PAYLOAD_OVERHEAD) and (
            payload[0] == wire.TRANSPORT and not header[1] & wire.STAMPED
        )
        if not is_whole or not _is_route(header, TRAILER.size):
            self._drops["malformed_frame"] += 1
            return
        now, position = self._clock(), header[POSITION_OFFSET]
        packet = Packet.unpack(header, payload, now)
        if not self._came_by(link, header, packet.is_returned):
            self._drops["off_route"] += 1
            return
        if self._is_congested and packet.marks & ECN_MASK:
            packet.marks |= CONGESTED
        if packet.is_returned:
            self._pass_back(packet, position, now)
        elif position < header[HOPS_OFFSET]:
            self._relay_protected(link, packet, position, now)
        elif not self._arrive(link, packet):
            return  # damaged: with no receipt, it is sent again
        self._confirm(
            link, int.from_bytes(header[-TRAILER.size :][:2]), now, bool(header[1] & wire.PROMPT)
        )

    def _came_by(self, link: LinkEntry, route: bytes, is_returning: bool) -> bool:
        position = route[POSITION_OFFSET]
        at = _ROUTE_OFFSET + HOP_BYTES * position
        if int.from_bytes(route[at - 2 : at]) != self._node:
            return False
        if is_returning:
            return position < route[HOPS_OFFSET] and _hop_after(route, position) == link.hop
        return position > 0 and _hop_before(route, position) == link.hop

    def _confirm(self, link: LinkEntry, number: int, now: float, is_prompt: bool) -> None:
        if link.arrivals.add(number, now, is_prompt):
            self._send_receipt(link, now)
        if link.arrivals.due_at < link.deadline:
            self._time(link)

    def _send_receipt(self, link: LinkEntry, now: float) -> None:
        self._transmit(link, link.arrivals.receipt(now), b"", Priority.CONTROL)

    def _pass_back(self, packet: Packet, position: int, now: float) -> None:
        packet.marks &= ~HAS_SPARE
        if position:
            packet.route = _placed(packet.route, position - 1)
            self._offer(_hop_before(packet.route, position), packet, now)
        elif packet.expires_at > now:
            self._reroute(packet, now)

    def _relay_protected(self, came: LinkEntry, packet: Packet, position: int, now: float) -> None:
        route, marks = packet.route, packet.marks
        self._relayed += not packet.is_trimmed
        packet.route = _placed(route, position + 1)
        link = self._offer(_hop_after(route, position), packet, now)
        if link is None or not link.sender or marks & (HAS_SPARE | LIGHT) != HAS_SPARE:
            return
        wait_s = link.sender.wait_s
        if wait_s > steering.SPILL_S / 2 and now - link.pressed_at >= PRESSURE_INTERVAL_S:
            link.pressed_at = now
            figures = int(min(wait_s, 60.0) * 1000), int(min(link.sender.rate / 1000 + 1, 1e9))
            body = (
                bytes([wire.PRESSURE]) + _placed(route, position - 1)[1:] + PRESSURE.pack(*figures)
            )
            self._transmit(came, body, b"", Priority.CONTROL)

    def _arrive(self, link: LinkEntry, packet: Packet) -> bool:
        source, opened = int.from_bytes(packet.route[7:9]), b""
        if not packet.is_trimmed:
            if (result := self._open_data(link, source, packet.payload, packet.route)) is None:
                return False
            if not (opened := result):
                return True
            if packet.marks & ECN_MASK == CONGESTED:
                opened = ecn.marked(opened)
        elif not self._is_session_of(source, packet.payload):
            return True
        peer = self._peers[source]
        order = peer.order = peer.order or Order(self._budget, partial(self._deliver, source))
        order.add(packet.counter, packet.distance, packet.expires_at, opened)
        if order.deadline < math.inf:
            self._timed_orders[order] = None
            self._wake_at(order.deadline)
        return True

    def _receive_layer_frame(self, link: LinkEntry, body: bytes) -> None:
        now, kind = self._clock(), body[0]
        ranges, rest = divmod(len(body) - receipts.RECEIPT.size, receipts.RANGE.size)
        if kind == wire.RECEIPT and 0 < ranges <= receipts.MAX_RANGES and not rest:
            self._sender_of(link).on_receipt(body, now)
            self._time(link)
        elif kind == wire.POLL and len(body) == 3:
            self._confirm(link, int.from_bytes(body[1:]), now, True)
        elif kind != wire.PRESSURE or not _is_route(body, PRESSURE.size):
            self._drops["malformed_frame"] += 1
        elif not self._came_by(link, body, True):
            self._drops["off_route"] += 1
        elif position := body[POSITION_OFFSET]:
            self.send_frame(
                _hop_before(body, position), _placed(body, position - 1), Priority.CONTROL
            )
        elif way := self._ways_of(body[: -PRESSURE.size])[2]:
            wait_ms, rate = PRESSURE.unpack(body[-PRESSURE.size :])
            way.on_pressure(wait_ms / 1000, 1000.0 * max(rate, 1), now)

    def _open_data(
        self, link: LinkEntry, source: int, payload: bytes, header: bytes
    ) -> bytes | None:
        raise NotImplementedError

    def _is_session_of(self, source: int, payload: bytes) -> bool:
        raise NotImplementedError

    def _deliver(self, source: int, packet: bytes) -> None:
        raise NotImplementedError


def _is_route(header: bytes, trailer_bytes: int) -> bool:
    if len(header) < _ROUTE_OFFSET:
        return False
    hops = header[HOPS_OFFSET]
    size = _ROUTE_OFFSET + HOP_BYTES * hops + trailer_bytes
    return header[POSITION_OFFSET] <= hops <= MAX_HOPS and len(header) == size


def _placed(route: bytes, position: int) -> bytes:
    return route[:POSITION_OFFSET] + bytes([position]) + route[POSITION_OFFSET + 1 :]


def _flagged(route: bytes, flags: int) -> bytes:
    return route[:1] + bytes([route[1] | flags]) + route[2:]


def _hop_after(route: bytes, position: int) -> int:
    at = _ROUTE_OFFSET + HOP_BYTES * position
    return int.from_bytes(route[at : at + HOP_BYTES])


def _hop_before(route: bytes, position: int) -> int:
    """The link by which the node at this position is reached, as that node names it."""
    at = _ROUTE_OFFSET + HOP_BYTES * (position - 1)
    return route[at] << 16 | int.from_bytes(route[at - 2 : at])
