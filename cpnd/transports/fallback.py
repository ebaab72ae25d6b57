"""Decides when a peer gets a link over TCP, and when that link ends. It does no I/O."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from cpnd.config import Network
from cpnd.engine.events import Handshake
from cpnd.engine.interface import Address
from cpnd.protocol.extensions import Extension, Port
from cpnd.protocol.messages import Feature
from cpnd.protocol.plan import LinkPlan
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message
from cpnd.routing.paths import make_hop, node_of
from cpnd.routing.tables import TokenBucket

UDP_PATIENCE_S = 2.0  # four handshakes, and time for a satellite's answer
PATIENCE_PER_LINK_S = 0.002  # a node with many links spreads its handshakes out
FIRST_RETRY_S = 0.5  # it doubles
OFFLINE_RETRY_S = 4.0  # the longest, while no link at all is up
MAX_RETRY_S = 60.0
LOST_S = 5.0  # after this long a new connection beats TCP's own backing off
UDP_PROOF_S = 3.0  # up for this long, UDP takes over
DRAIN_S = 10.0  # without data, so that far sources have learnt of the change
CALLS = (4.0, 16.0)  # a second, and at once
MAX_CALLED = 64  # peers with a connection from this node


class Retiring(Message, tag=32):
    """Route around this link. It still delivers, until its caller closes the connection."""


class Streams(Protocol):
    """What the host does. Each connection has a made-up address, by which the engine knows it."""

    def call(self, target: Address) -> Address:
        """Begin to connect. `on_open` may follow, and `on_closed` does unless `close` is first."""

    def close(self, stream: Address) -> None: ...

    def is_stream(self, address: Address) -> bool: ...


@dataclass(slots=True, eq=False)
class _Peer:
    plan: LinkPlan  # of the link that this node calls; `remote` is where, if anywhere
    inbound_hop: int
    udp_hops: list[int] = field(default_factory=list)
    stream: Address | None = None
    is_retiring: bool = False
    failures: int = 0
    cause: str | None = None
    timer: Timer | None = None


class TcpFallback(Extension):
    feature = Feature.TCP_LINKS
    messages = (Retiring,)

    def __init__(self, port: Port, streams: Streams) -> None:
        super().__init__(port)
        self._streams = streams
        self._peers: dict[int, _Peer] = {}
        self._by_stream: dict[Address, _Peer] = {}
        self._inbound: dict[int, Timer | None] = {}  # by hop; the timer that ends one that is down
        self._budget = TokenBucket(*CALLS)

    def configure(self, network: Network, plans: list[LinkPlan]) -> None:
        old, self._peers = self._peers, _peers_of(network, plans, self.port.id)
        for node, peer in old.items():
            new = self._peers.get(node)
            if new and (new.plan, new.udp_hops) == (peer.plan, peer.udp_hops):
                self._peers[node] = peer
                continue
            self._hang_up(peer)
            self._remove_inbound(peer.inbound_hop)
        for node, peer in self._peers.items():
            if peer is not old.get(node):
                self._attend(peer)

    def on_moved(self) -> None:
        """This host is on another network, where what failed before may work."""
        for peer in self._peers.values():
            peer.failures = 0
            if link := self.port.links.get(peer.plan.hop):
                self.port.rebind(link)
            elif not peer.stream:
                self._attend(peer)

    def cause(self, node: int) -> str | None:
        """Why the last connection to this node failed."""
        return self._peers[node].cause if node in self._peers else None

    def owns(self, node: int, number: int) -> bool:
        peer = self._peers.get(node)
        return peer is not None and make_hop(node, number) in (peer.plan.hop, peer.inbound_hop)

    def on_link(self, link: Link) -> None:
        if link.hop in self._inbound:
            self._watch_inbound(link)
        if peer := self._peers.get(link.peer):
            if link.up:
                peer.failures, peer.cause = 0, None
            self._attend(peer)

    # Calling

    def _attend(self, peer: _Peer) -> None:
        """Set the peer's one timer for what its links' state now calls for."""
        link, is_needed = self.port.links.get(peer.plan.hop), self._is_needed(peer)
        if peer.is_retiring and not is_needed:
            return
        if peer.stream and (peer.is_retiring or not (link or is_needed)):
            self._hang_up(peer)
            link = None
        if link and not link.up:
            self._after(peer, LOST_S, lambda: self._fail(peer, "the peer does not answer on it"))
        elif link and not is_needed:
            self._after(peer, UDP_PROOF_S, lambda: self._retire(peer))
        elif is_needed and not peer.stream and peer.plan.remote:
            patience_s = UDP_PATIENCE_S + PATIENCE_PER_LINK_S * len(self.port.links)
            self._after(peer, patience_s, lambda: self._call(peer))
        elif peer.timer:
            peer.timer.cancel()

    def _is_needed(self, peer: _Peer) -> bool:
        """If each end has called the other, the lower id's link stays."""
        yields = not peer.stream or self.port.id > peer.plan.peer
        hops = [*peer.udp_hops, *[peer.inbound_hop] * yields]
        return not any(self.port.links[hop].up for hop in hops if hop in self.port.links)

    def _after(self, peer: _Peer, delay_s: float, action: Callable[[], None]) -> None:
        if peer.timer:
            peer.timer.cancel()
        peer.timer = self.port.after(delay_s, action)

    def _call(self, peer: _Peer) -> None:
        assert peer.plan.remote
        if len(self._by_stream) < MAX_CALLED and self._budget.take(self.port.now):
            peer.stream = self._streams.call(peer.plan.remote)
            self._by_stream[peer.stream] = peer
        else:
            self._after(peer, MAX_RETRY_S * self.port.random.random(), lambda: self._call(peer))

    def on_open(self, stream: Address) -> None:
        if peer := self._by_stream.get(stream):
            self.port.add_link(peer.plan)
            self.port.set_addresses(peer.plan.hop, stream, ("", 0))
            self._attend(peer)

    def on_closed(self, stream: Address, cause: str) -> None:
        if peer := self._by_stream.get(stream):
            self._fail(peer, cause)
        for hop in list(self._inbound):
            if (ends := self.port.engine.link_addresses(hop)) and ends[0] == stream:
                self._remove_inbound(hop)

    def _fail(self, peer: _Peer, cause: str) -> None:
        self._hang_up(peer)
        if self._is_needed(peer):
            is_online = any(link.up for link in self.port.links.values())
            longest_s = MAX_RETRY_S if is_online else OFFLINE_RETRY_S
            retry_s = min(FIRST_RETRY_S * 2**peer.failures, longest_s)
            peer.cause, peer.failures = cause, min(peer.failures + 1, 16)
            self._after(peer, retry_s, lambda: self._call(peer))

    def _retire(self, peer: _Peer) -> None:
        peer.is_retiring = True
        self.port.retire_link(peer.plan.hop)
        self._drain(peer, None)

    def _drain(self, peer: _Peer, before: tuple[int, int] | None) -> None:
        """A far source may still send this way."""
        counts = self.port.engine.link_counts(peer.plan.hop)
        if before == (packets := (counts.data_packets, counts.received)):
            self._hang_up(peer)
            return
        if link := self.port.links.get(peer.plan.hop):
            self.port.send(link, Retiring())
        self._after(peer, DRAIN_S / 2, lambda: self._drain(peer, packets))

    def _hang_up(self, peer: _Peer) -> None:
        stream, peer.stream, peer.is_retiring = peer.stream, None, False
        if stream:
            del self._by_stream[stream]
            self.port.remove_link(peer.plan.hop)
            self._streams.close(stream)
        if peer.timer:
            peer.timer.cancel()

    # Being called

    def on_datagram(self, event: Handshake) -> bool:
        """A member's call makes its link. The handshake itself then goes the usual way."""
        hop = self._streams.is_stream(event.remote) and self.port.caller(event.datagram)
        peer = self._peers.get(node_of(hop))
        if peer and hop == peer.inbound_hop and hop not in self.port.links:
            self._inbound.setdefault(hop, None)
            self._watch_inbound(self.port.add_link(peer.plan._replace(hop=hop, remote=None)))
        return False

    def on_message(self, link: Link, message: Any) -> None:
        if link.hop in self._inbound:
            self.port.retire_link(link.hop)
            self._expire_inbound(link.hop, DRAIN_S)

    def _watch_inbound(self, link: Link) -> None:
        self._expire_inbound(link.hop, None if link.up else 2 * LOST_S)

    def _expire_inbound(self, hop: int, delay_s: float | None) -> None:
        if timer := self._inbound[hop]:
            timer.cancel()
        self._inbound[hop] = (
            self.port.after(delay_s, lambda: self._remove_inbound(hop)) if delay_s else None
        )

    def _remove_inbound(self, hop: int) -> None:
        if hop in self._inbound:
            self._expire_inbound(hop, None)
            del self._inbound[hop]
            ends = self.port.engine.link_addresses(hop)
            self.port.remove_link(hop)
            if ends and self._streams.is_stream(ends[0]):
                self._streams.close(ends[0])


def _peers_of(network: Network, plans: list[LinkPlan], own_id: int) -> dict[int, _Peer]:
    """A pair's two links over TCP, one for each caller, take the highest numbers that are free."""
    by_peer: dict[int, list[LinkPlan]] = {}
    for plan in plans:
        by_peer.setdefault(plan.peer, []).append(plan)
    peers = {}
    for node, links in by_peer.items():
        config, udp_hops = network.node(links[0].peer_name), [plan.hop for plan in links]
        free = (hop for n in range(255, -1, -1) if (hop := make_hop(node, n)) not in udp_hops)
        outbound, inbound = [next(free, 0), next(free, 0)][:: 1 if own_id < node else -1]
        if config.tcp_links and outbound and inbound:
            model = next((plan for plan in links if plan.remote), links[0])
            target = model.remote and (model.remote[0], config.tcp_port or model.remote[1])
            plan = LinkPlan(outbound, node, config.name, target, None, model.rate_bps)
            peers[node] = _Peer(plan, inbound, udp_hops)
    return peers
