"""The engine: its parts put together, behind the one interface that nodes and drivers use.

from the host:     outbound -> source -> multipath or transit -> link
passing through:   inbound -> protected or transit -> link
for the host:      inbound -> protected or transit -> destination -> delivery
A WireGuard device stands where the host does: `devices` opens its packets, and seals those for it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

from cpnd.engine.capture import Capture
from cpnd.engine.context import Context, Treatments
from cpnd.engine.devices import Devices
from cpnd.engine.forwarding.destination import Destination
from cpnd.engine.forwarding.inbound import Inbound
from cpnd.engine.forwarding.multipath import Multipath
from cpnd.engine.forwarding.outbound import Outbound
from cpnd.engine.forwarding.peers import Peer, Peers, RouteEntry
from cpnd.engine.forwarding.protected import ProtectedTransit
from cpnd.engine.forwarding.source import Source
from cpnd.engine.forwarding.transit import Transit
from cpnd.engine.interface import (
    CONTROL,
    END_TO_END_WINDOW,
    LINK_WINDOW,
    Address,
    Captured,
    ClassRule,
    LinkCounts,
    LinkModel,
    Priority,
    Scope,
    Treatment,
    WirePrefix,
)
from cpnd.engine.ip.classes import Classifier
from cpnd.engine.ip.delivery import Delivery
from cpnd.engine.ip.gate import Judge
from cpnd.engine.ip.owners import Owners
from cpnd.engine.ip.prefixes import PrefixTable
from cpnd.engine.linklayer.neighbour import Neighbour, Neighbours
from cpnd.engine.links.session import Session
from cpnd.engine.output import Ends, Output
from cpnd.engine.wire import CE, MAX_COUNTER, MIN_DATAGRAM_BYTES
from cpnd.native.buffer import Buffer, buffer_of
from cpnd.native.cipher import Cipher
from cpnd.native.segments import Segments
from cpnd.routing.base import Route, Usage

_prefix_table = lru_cache(1)(PrefixTable)  # the nodes of a simulation share one


class _Turn:
    """Around each call by which the node changes the engine."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def __enter__(self) -> None:
        context = self._context
        context.output.begin_turn()
        context.now, context.overload.is_bulk = context.output.clock(), False

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        self._context.output.end_turn()


class Engine:
    """The node fills its tables, and gets back as an `Event` whatever is not plain forwarding.

    Calls that name an unknown link, session or route do nothing, or return zeros. `make_cipher`
    takes a key, and whether that is to seal.
    """

    def __init__(
        self, node: int, make_cipher: Callable[[bytes, bool], Cipher], output: Output
    ) -> None:
        context = self.context = Context(node, output)
        self._make_cipher, self._turn = make_cipher, _Turn(context)
        self._owners, self._neighbours, self._peers = Owners(), Neighbours(context), Peers()
        self.devices = Devices(context, self._turn)
        self._delivery = Delivery(context, self._owners, self.devices)
        self._destination = Destination(context, self._peers, self._delivery)
        self._transit = Transit(context, self._neighbours, self._destination)
        self._multipath = Multipath(context, self._neighbours, self._peers)
        self._source = Source(context, self._transit, self._multipath)
        self._outbound = Outbound(context, self._owners, self._peers, self._source, self._delivery)
        protected = ProtectedTransit(context, self._neighbours, self._multipath, self._destination)
        self._inbound = Inbound(context, self._neighbours, self._transit, protected)

    # What the driver calls. After any of these, `next_deadline` may be earlier.

    def handle_packet(self, packet: Buffer, now: float) -> None:
        """An IP packet from the host."""
        self.context.now = now
        self._outbound.receive(packet)

    def handle_packets(self, run: Segments, now: float) -> None:
        """The same for a run of them, but quicker."""
        self.context.now = now
        self._outbound.receive_run(run)

    def handle_datagram(self, datagram: Buffer, ends: Ends, tos: int, now: float) -> None:
        """The buffer is overwritten."""
        self.handle_datagrams(datagram, datagram.size, ends, tos, now)

    def handle_datagrams(self, merged: Buffer, size: int, ends: Ends, tos: int, now: float) -> None:
        """The same for several in a row, each of this size but the last."""
        self.context.now, self.context.is_congested = now, tos & CE == CE
        if not self.devices.claims(merged):
            self._inbound.receive(merged, size, ends)
            return
        datagram, at = Buffer(), 0
        while at < merged.size:
            datagram.view(merged, at, min(at + size, merged.size))
            if not self.devices.claims(datagram):
                self.context.drop("malformed_datagram")
            elif self.devices.open(datagram, ends):
                self._outbound.receive_checked(datagram)
            at += size

    def handle_timers(self, now: float) -> None:
        self.context.now = now
        self.context.timers.expire(now)

    def next_deadline(self) -> float:
        return self.context.timers.next_deadline()

    # Addresses and classes

    def set_prefixes(self, owners: Sequence[tuple[WirePrefix, int]]) -> None:
        """Replace the table of which node owns which addresses. The longest prefix wins."""
        prefixes = _prefix_table(tuple(owners))
        with self._turn:
            self._owners.prefixes = prefixes

    def set_gateways(
        self,
        group: int,
        members: Sequence[int],
        choices: Mapping[int, Sequence[int]],
        held: Sequence[bytes] = (),
    ) -> None:
        """Define an owner that stands for several nodes; with none, remove it.

        `choices` has each class's working gateways, best first. `held` packets, which came as
        `Unroutable` for lack of one, leave before any newer packet.
        """
        with self._turn:
            self._owners.set_group(group, members, choices)
            for packet in held:
                self._outbound.receive_checked(buffer_of(packet))

    def set_classes(self, rules: Sequence[ClassRule]) -> None:
        classifier = Classifier(rules)
        with self._turn:
            self._outbound.classifier = classifier

    def set_treatments(self, by_class: Mapping[int, Treatment]) -> None:
        """Replace them all. A class that is not named gets `Treatment()`."""
        with self._turn:
            self.context.treatments = Treatments(by_class)

    # Access

    def set_judge(self, judge: Judge | None) -> None:
        """It sees each packet from the host, and each for it. With none, all pass."""
        with self._turn:
            self._outbound.gate.judge = self._delivery.gate.judge = judge

    def turn(self) -> _Turn:
        """Held around any change to the judge."""
        return self._turn

    def set_relaying(self, may_relay: bool) -> None:
        with self._turn:
            self.context.may_relay = may_relay

    # Links

    def _neighbour(self, hop: int) -> Neighbour | None:
        neighbour: Neighbour | None = self._neighbours.table.by_key.get(hop)
        return neighbour

    def set_link(self, hop: int, max_datagram: int, up: bool) -> None:
        """Add or change a link. A larger UDP payload goes in fragments. Down links still send."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is None:
                neighbour = Neighbour(self.context, hop, self._multipath.divert)
                self._neighbours.table.put(hop, neighbour)
            neighbour.link.max_datagram = max(max_datagram, MIN_DATAGRAM_BYTES)
            neighbour.link.is_up = up

    def set_link_layer(
        self, hop: int, is_on: bool, ceiling_bps: float = 0.0, knows_parity: bool = False
    ) -> None:
        """A ceiling of 0 is none."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is not None:
                if not is_on:
                    neighbour.sender.clear()
                neighbour.sender.is_on = is_on
                neighbour.sender.redundancy.is_on = knows_parity
                neighbour.sender.schedule.ceiling = ceiling_bps / 8 or math.inf

    def gauge_link(self, hop: int) -> None:
        """Have the link layer measure its rate, with a few kB."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is not None and neighbour.sender.is_on:
                neighbour.sender.gauge(self.context.now)
                self.context.timers.touch(neighbour)

    def set_link_addresses(self, hop: int, remote: Address, local: Address) -> None:
        """The engine itself then follows the newest authenticated frame, at both ends."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is not None:
                neighbour.link.move_to(self.context.output.ends_of(remote, local))

    def watch_link(self, hop: int) -> None:
        """Ask for one `LinkBusy`."""
        neighbour = self._neighbour(hop)
        if neighbour is not None:
            neighbour.link.is_watched = True

    def remove_link(self, hop: int) -> None:
        """Remove a link and its sessions."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is not None:
                neighbour.close()
                self._neighbours.table.remove(hop)
                for index in list(self._inbound.sessions.by_key):
                    session = self._session(index)
                    if session is not None and session.peer == hop:
                        self._inbound.sessions.remove(index)

    def hops(self) -> list[int]:
        return list(self._neighbours.table.by_key)

    def link_addresses(self, hop: int) -> tuple[Address, Address] | None:
        neighbour = self._neighbour(hop)
        ends = None if neighbour is None else neighbour.link.ends
        return None if ends is None else (ends.remote, ends.local)

    def link_counts(self, hop: int) -> LinkCounts:
        neighbour = self._neighbour(hop)
        return LinkCounts() if neighbour is None else neighbour.link.counts()

    def link_model(self, hop: int) -> LinkModel:
        neighbour, now = self._neighbour(hop), self.context.output.clock()
        return LinkModel() if neighbour is None else neighbour.sender.model(now)

    # Sessions

    def _session(self, index: int) -> Session | None:
        of_links, end_to_end = self._inbound.sessions.by_key, self._destination.sessions.by_key
        session: Session | None = of_links.get(index) or end_to_end.get(index)
        return session

    def add_session(
        self, index: int, scope: Scope, peer: int, remote_index: int, send: bytes, receive: bytes
    ) -> None:
        """Accept packets for this index, which is unique over both layers."""
        keys = self._make_cipher(send, True), self._make_cipher(receive, False)
        window = LINK_WINDOW if scope == Scope.LINK else END_TO_END_WINDOW
        session = Session(index, peer, remote_index, keys[0], keys[1], window)
        with self._turn:
            if scope == Scope.END_TO_END:
                self._destination.sessions.put(index, session)
            elif self._neighbour(peer) is not None:
                self._inbound.sessions.put(index, session)

    def use_session(self, index: int) -> None:
        """Send with this session from now on."""
        with self._turn:
            session = self._session(index)
            if session is None:
                return
            if index in self._destination.sessions.by_key:
                self._use_end_to_end(self._peers.get(session.peer), session)
            elif (neighbour := self._neighbour(session.peer)) is not None:
                neighbour.link.session = session

    def _use_end_to_end(self, peer: Peer, session: Session) -> None:
        if peer.session is not None:
            session.follow(peer.session)
        peer.session = session
        for class_id in sorted(peer.waiting):
            self._source.release(peer, class_id)

    def retire_session(self, index: int) -> None:
        """Stop sending with this session, and go on accepting its packets."""
        with self._turn:
            self._retire(self._session(index))

    def _retire(self, session: Session | None) -> None:
        if session is not None:
            neighbour, peer = self._neighbour(session.peer), self._peers.find(session.peer)
            if neighbour is not None and neighbour.link.session is session:
                neighbour.link.session = None
            if peer is not None and peer.session is session:
                peer.session = None

    def remove_session(self, index: int) -> None:
        with self._turn:
            self._retire(self._session(index))
            self._inbound.sessions.remove(index)
            self._destination.sessions.remove(index)

    def session_sent(self, index: int) -> int:
        session = self._session(index)
        return 0 if session is None else session.counter - session.skipped

    # Routes

    def _route(self, destination: int, class_id: int) -> RouteEntry | None:
        peer = self._peers.find(destination)
        entry: RouteEntry | None = None if peer is None else peer.routes.by_key.get(class_id)
        return entry

    def set_route(self, destination: int, class_id: int, route: Route) -> None:
        """Raises ValueError for a route that cannot be followed."""
        with self._turn:
            peer, entry = self._peers.get(destination), self._route(destination, class_id)
            entry = RouteEntry(class_id) if entry is None else entry
            entry.change(route)
            peer.routes.put(class_id, entry)
            self._source.release(peer, class_id)

    def remove_route(self, destination: int, class_id: int) -> None:
        with self._turn:
            self._peers.get(destination).routes.remove(class_id)

    def usage(self, destination: int, class_id: int) -> Usage:
        entry = self._route(destination, class_id)
        return Usage() if entry is None else entry.usage()

    def sent_on(self, destination: int, tag: int) -> int:
        peer = self._peers.find(destination)
        return 0 if peer is None else peer.sent_by_tag.get(tag) & MAX_COUNTER

    def received_on(self, source: int, tag: int) -> int:
        peer = self._peers.find(source)
        return 0 if peer is None else peer.received_by_tag.get(tag) & MAX_COUNTER

    def waiting(self, destination: int, class_id: int) -> int:
        with self._turn:  # a queue is out of its table while it is released
            return len(self._peers.get(destination).waiting.get(class_id, ()))

    def take_waiting(self, destination: int, class_id: int) -> list[bytes]:
        with self._turn:
            return self._source.take_waiting(self._peers.get(destination), class_id)

    # What the node sends

    def send_datagram(self, datagram: bytes, remote: Address, local: Address) -> None:
        with self._turn:
            output = self.context.output
            ends, room = output.ends_of(remote, local), output.reserve(len(datagram))
            room.extend(buffer_of(datagram))
            self.context.control_bytes += room.size + ends.outer_bytes
            output.send(room, ends, CONTROL, 0, False)

    def send_frame(self, hop: int, body: bytes, priority: Priority, whole: bool = False) -> None:
        """Seal and send. `whole` forbids fragments, for probing the link's MTU."""
        with self._turn:
            neighbour = self._neighbour(hop)
            if neighbour is None:
                self.context.drop("no_next_link")
            else:
                neighbour.link.send(buffer_of(body), self.context.nothing, priority, 0, whole)

    def send_dumb(self, header: bytes, payload: bytes, priority: Priority) -> None:
        """Send a dumb packet from this node. `header` is from `wire.pack_dumb`."""
        with self._turn:
            self._transit.send(buffer_of(header), buffer_of(payload), priority, 0)

    def seal(self, destination: int, packet: bytes) -> bytes | None:
        """An end-to-end payload, or None without a session. An empty packet only confirms it."""
        with self._turn:
            session = self._peers.get(destination).session
            payload = None if session is None else self._source.seal(session, buffer_of(packet))
        return None if payload is None else payload.to_bytes()

    def open(self, source: int, payload: bytes) -> None:
        """Treat a payload as if a dumb packet had brought it."""
        with self._turn:
            self._destination.receive(source, buffer_of(payload), self.context.nothing)

    def receive_packet(self, packet: bytes) -> None:
        """Treat an IP packet as if the host had sent it."""
        with self._turn:
            self._outbound.receive(buffer_of(packet))

    def receive_datagram(
        self, datagram: bytes, remote: Address, local: Address, tos: int = 0
    ) -> None:
        """Treat a datagram as if a socket had brought it."""
        with self._turn:
            ends = self.context.output.ends_of(remote, local)
            self.handle_datagram(buffer_of(datagram), ends, tos, self.context.now)

    def write_packet(self, packet: bytes) -> None:
        """Give an IP packet to the host."""
        with self._turn:
            self._delivery.write(buffer_of(packet))

    # Looking inside

    def counters(self) -> dict[str, int]:
        return {
            "sent_packets": self.context.sent_packets,
            "relayed_packets": self.context.relayed_packets,
            "delivered_packets": self.context.delivered_packets,
            "data_bytes": self.context.data_bytes,
            "control_bytes": self.context.control_bytes,
        }

    def drops(self) -> dict[str, int]:
        """A count for each of DROP_REASONS."""
        return dict(self.context.drops)

    def start_capture(self) -> None:
        """Keep copies of what passes, up to CAPTURE_RECORDS and CAPTURE_BYTES at a time."""
        with self._turn:
            self.context.capture = Capture()

    def take_captured(self) -> list[Captured]:
        with self._turn:
            return [] if self.context.capture is None else self.context.capture.take()

    def stop_capture(self) -> int:
        """Returns how many records were missed for lack of room."""
        with self._turn:
            capture, self.context.capture = self.context.capture, None
        return 0 if capture is None else capture.missed
