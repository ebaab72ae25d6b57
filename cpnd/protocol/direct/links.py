"""Decides when to try for a direct link, and when to drop one."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cpnd.config import endpoint_text
from cpnd.protocol.direct.attempt import Attempt, Underlay
from cpnd.protocol.direct.messages import AddressQuery, AddressSeen, Offer, Unwanted
from cpnd.protocol.direct.mirror import Mirror
from cpnd.protocol.endtoend.signalling import Signalling
from cpnd.protocol.extensions import Extension, Port
from cpnd.protocol.messages import Feature
from cpnd.protocol.plan import DirectPlan, LinkPlan
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link
from cpnd.routing.tables import TokenBucket

FIRST_REVIEW_S = 0.05
REVIEW_S = 1.0
SETTLED_REVIEW_S = 30.0  # while all of a pair's links are up
FIRST_RETRY_S = 35.0  # a failed try spoils the ports until Linux forgets it, after 30 s
MAX_RETRY_S = 1800.0
LOST_S = 3.0  # down for this long, a link is sought anew
IDLE_S = 600.0
LINK_ATTEMPTS = (1 / 30, 3.0)  # a second, and at once; whichever end begins them
ALL_ATTEMPTS = (1.0, 32.0)
MAX_DIRECT_LINKS = 256


@dataclass(slots=True, eq=False)
class _Slot:
    """A link that could be."""

    plan: LinkPlan
    attempt: Attempt | None = None
    budget: TokenBucket = field(default_factory=lambda: TokenBucket(*LINK_ATTEMPTS))
    peer_attempt: int | None = None
    failures: int = 0
    cause: str | None = None
    retry_at: float = -math.inf
    down_since: float = math.inf
    packets: int = 0  # that its link has carried


@dataclass(slots=True, eq=False)
class _Pair:
    peer: int
    plan: DirectPlan
    slots: dict[int, _Slot]  # by hop
    packets: int = 0
    used_at: float = -math.inf
    timer: Timer | None = None


class DirectLinks(Extension):
    """`plan_direct(peer)` tells from the network file which links to a node could be."""

    feature = Feature.DIRECT_LINKS
    messages = (AddressQuery, AddressSeen, Unwanted)

    def __init__(
        self,
        port: Port,
        signalling: Signalling,
        underlay: Underlay,
        plan_direct: Callable[[int], DirectPlan],
    ) -> None:
        super().__init__(port)
        self._signalling, self._underlay, self._plan_direct = signalling, underlay, plan_direct
        self._mirror = Mirror(port)
        self._pairs: dict[int, _Pair] = {}  # at most one for each node in the file
        self._budget = TokenBucket(*ALL_ATTEMPTS)
        signalling.listen(Offer, self._on_offer)
        signalling.peers.session_listeners.append(self._attend)

    def on_link(self, link: Link) -> None:
        self._mirror.on_link(link)
        pair = self._pairs.get(link.peer)
        if pair and (slot := pair.slots.get(link.hop)):
            slot.down_since = math.inf if link.up else self.port.now
            if link.up and slot.attempt:
                slot.attempt.cancel()
                slot.attempt, slot.cause, slot.failures = None, None, 0
        self._attend(link.peer)

    def on_message(self, link: Link, message: Any) -> None:
        if isinstance(message, AddressQuery):
            self._mirror.on_query(link)
        elif isinstance(message, AddressSeen):
            self._mirror.on_seen(link, message)
        elif (pair := self._pairs.get(link.peer)) and self._is_idle(pair):
            for slot in pair.slots.values():
                self._drop(slot)

    def on_reload(self) -> None:
        for pair in list(self._pairs.values()):
            if self._plan_direct(pair.peer) != pair.plan:
                for slot in pair.slots.values():
                    self._drop(slot)
                if pair.timer:
                    pair.timer.cancel()
                del self._pairs[pair.peer]
                self._attend(pair.peer)

    def on_moved(self) -> None:
        """This host is on another network, where what failed before may work."""
        for pair in self._pairs.values():
            for slot in pair.slots.values():
                slot.failures, slot.retry_at = 0, -math.inf
                # From a new address, the old link's datagrams would spoil the peer's NAT.
                if self._has_left(slot):
                    self._drop(slot)
                elif (link := self.port.links.get(slot.plan.hop)) and link.up:
                    self.port.rebind(link)

    def _has_left(self, slot: _Slot) -> bool:
        """Whether the host lacks the address that this link, or this try, began with."""
        hosts = self._underlay.hosts_of(slot.plan.device)
        if slot.attempt:
            return slot.attempt.is_outdated(hosts)
        ends = self.port.engine.link_addresses(slot.plan.hop)
        return bool(ends and ends[1][0] and ends[1][0] not in hosts)

    def _pair(self, peer: int) -> _Pair:
        if peer not in self._pairs:
            plan = self._plan_direct(peer)
            self._pairs[peer] = _Pair(peer, plan, {p.hop: _Slot(p) for p in plan.plans})
        return self._pairs[peer]

    def _attend(self, peer: int) -> None:
        if (pair := self._pair(peer)).slots:
            self._review_in(pair, FIRST_REVIEW_S)

    def _review_in(self, pair: _Pair, delay_s: float) -> None:
        if pair.timer:
            pair.timer.cancel()
        pair.timer = self.port.after(delay_s, lambda: self._review(pair))

    def _review(self, pair: _Pair) -> None:
        port, now = self.port, self.port.now
        is_wanted = self._is_used(pair) and any(link.up for link in port.links.values())
        for hop, slot in pair.slots.items():
            link = port.links.get(hop)
            if slot.attempt:
                continue
            if link and now - slot.down_since >= LOST_S:
                self._drop(slot)
            elif link and self._is_idle(pair):
                port.send(link, Unwanted())
            if hop not in port.links and is_wanted and now >= slot.retry_at:
                self._try(slot)
        links = [port.links[hop] for hop in pair.slots if hop in port.links]
        if sum(link.up for link in links) == len(pair.slots):
            self._review_in(pair, SETTLED_REVIEW_S)
        elif links or is_wanted or self._signalling.peers.has_session(pair.peer):
            self._review_in(pair, REVIEW_S)

    def _is_used(self, pair: _Pair) -> bool:
        """Whether traffic has passed since the last look, or the file's own link is up."""
        port = self.port
        packets = self._signalling.peers.packets_sent(pair.peer)
        is_used, pair.packets = packets > pair.packets, packets
        for hop, slot in pair.slots.items():
            packets = port.engine.link_counts(hop).data_packets
            is_used, slot.packets = is_used or packets > slot.packets, packets
        is_used |= any(port.links[hop].up for hop in pair.plan.beside if hop in port.links)
        if is_used:
            pair.used_at = port.now
        return is_used

    def _is_idle(self, pair: _Pair) -> bool:
        return not self._is_used(pair) and self.port.now - pair.used_at >= IDLE_S

    def _on_offer(self, peer: int, offer: Offer) -> None:
        pair = self._pair(peer)
        slot = pair.slots.get(peer | offer.number << 16)
        if slot is None:
            return
        # A new attempt says that the peer has lost the link, even if it looks up from here.
        if slot.attempt is None and offer.attempt != slot.peer_attempt:
            self._try(slot)
            pair.used_at = self.port.now
        if slot.attempt:
            slot.peer_attempt = offer.attempt
            slot.attempt.on_offer(offer)

    def _try(self, slot: _Slot) -> None:
        port, now = self.port, self.port.now
        count = sum(hop in port.links for pair in self._pairs.values() for hop in pair.slots)
        if count >= MAX_DIRECT_LINKS:
            slot.cause = f"this node has {MAX_DIRECT_LINKS} direct links, which is the most"
        elif slot.budget.take(now) and self._budget.take(now):
            self._drop(slot)
            port.count("direct_attempts")
            parts = port, self._signalling, self._underlay, self._mirror
            slot.attempt = Attempt(*parts, slot.plan, lambda cause: self._fail(slot, cause))
        elif not slot.cause:
            slot.cause = "it waits its turn, after many tries"

    def _fail(self, slot: _Slot, cause: str) -> None:
        self._drop(slot)
        if cause != slot.cause:
            self.port.announce("no_direct_link", peer=slot.plan.peer_name, cause=cause)
        slot.retry_at = self.port.now + min(FIRST_RETRY_S * 2**slot.failures, MAX_RETRY_S)
        slot.cause, slot.failures = cause, min(slot.failures + 1, 16)

    def _drop(self, slot: _Slot) -> None:
        if slot.attempt:
            slot.attempt.cancel()
        self.port.remove_link(slot.plan.hop)
        slot.attempt, slot.down_since = None, math.inf

    # Looking inside

    def seen_as(self) -> set[str]:
        """This host's addresses beyond its NATs."""
        public = self._mirror.public(self._underlay.socket_of(""), self._underlay.hosts_of(""))
        return {host for host, _ in public}

    def nat_row(self, device: str) -> dict[str, Any]:
        socket, hosts = self._underlay.socket_of(device), self._underlay.hosts_of(device)
        public = dict.fromkeys(self._mirror.public(socket, hosts))
        return {
            "uplink": device or None,
            "nat": self._mirror.nat(socket, hosts).label,
            "seen_as": list(map(endpoint_text, public)),
        }

    def relayed_rows(self) -> list[dict[str, Any]]:
        """The peers in use that lack a link of their own, and why."""
        rows: list[dict[str, Any]] = []
        for pair in self._pairs.values():
            if not pair.plan.beside and not self._signalling.peers.has_session(pair.peer):
                continue
            if cause := pair.plan.obstacle:
                rows.append(_row(pair.plan.peer_name, None, cause, None))
            for hop, slot in pair.slots.items():
                link = self.port.links.get(hop)
                state = "trying" if slot.attempt else "it has just failed" if link else None
                cause = slot.cause or state
                if cause and not (link and link.up):
                    wait_s = round(max(0.0, slot.retry_at - self.port.now))
                    rows.append(_row(pair.plan.peer_name, hop >> 16, cause, wait_s))
        return rows


def _row(peer: str, number: int | None, cause: str, wait_s: int | None) -> dict[str, Any]:
    return {"peer": peer, "number": number, "cause": cause, "retry_in_s": wait_s}
