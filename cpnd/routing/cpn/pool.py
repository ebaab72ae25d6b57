"""The hop pool: every link that ACKs have told this source about, for all its destinations."""

import math
from collections.abc import Iterable, Mapping

from cpnd.routing.base import RELAYS_FREELY, Link, Router
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.packets import MAX_REPORTED_LINKS, Report
from cpnd.routing.cpn.records import Record, record_of, unpack_links
from cpnd.routing.goals import Quality, in_series
from cpnd.routing.paths import NODE_MASK, Edge, Path, edges_of, hop_back, nodes_of

MAX_PATHS_KEPT = 4096  # whose entries are remembered


class Entry:
    """One direction of one link."""

    def __init__(self, record: Record, now: float) -> None:
        self.take(record)
        self.searched = record  # as it was when it last made searches stale
        self.at = self.changed_at = now  # the first is when it was measured
        self.reported_at = -math.inf  # by the node that it leaves, and not by the other end
        self.stamp, self.asked_at = 0, -math.inf
        self.others_bps = 0.0  # its load, less this source's
        self.left: Quality | None = None  # as it was when this source's traffic last moved off it
        self.left_at = -math.inf
        self.drained_ms = 0.0  # its delay soon after. A later fall was not our queue draining

    def take(self, record: Record) -> None:
        """What searches read is copied out, as compiled code then needs no look-up."""
        self.record, self.up, self.backup = record, record.up, record.backup
        self.delay_ms, self.jitter_ms, self.loss, _ = record.quality
        self.doubt, self.capacity_bps = record.doubt, record.capacity_bps

    @property
    def queue_ms(self) -> float:
        return max(0.0, self.record.quality.delay_ms - self.record.base_delay_ms)

    @property
    def room_bps(self) -> float:
        return self.capacity_bps or math.inf


class HopPool:
    def __init__(self, router: Router) -> None:
        self.router = router
        self.entries: dict[int, dict[int, Entry]] = {}  # by node, then hop
        self.visited_at: dict[int, float] = {}  # when each node last told of its links
        self.relays: dict[int, int] = {}  # of the nodes that do not relay freely
        self._witnesses: dict[int, Edge] = {}  # the link whose report said so
        self.own_bps: dict[Edge, float] = {}  # this source's traffic
        self._fading_bps: dict[Edge, tuple[float, float]] = {}  # what it was, and when
        self.version = 0  # rises with any change worth a new search
        self.shape = 0  # rises when a link comes or goes
        self.size = self._kept_shape = 0
        self._steps: dict[Path, list[tuple[Edge, Entry]] | None] = {}
        self.loss_seen_at = self.changed_at = -math.inf

    def commit(self, changes_bps: Mapping[Path, float], afresh: bool = False) -> None:
        """Count this source's traffic at its place at once, as reports of load lag."""
        self._fading_bps |= {e: (self._reported_bps(e), self.router.now) for e in self.own_bps}
        own = self.own_bps = {} if afresh else self.own_bps
        for path, change_bps in changes_bps.items():
            for edge in edges_of(path):
                own[edge] = max(0.0, own.get(edge, 0.0) + change_bps)

    def _reported_bps(self, edge: Edge) -> float:
        """How much of a link's reported load may be this source's."""
        bps, at = self._fading_bps.get(edge, (0.0, -math.inf))
        faded_bps = bps * math.exp((at - self.router.now) / k.RATE_MEMORY_S)
        return max(faded_bps, self.own_bps.get(edge, 0.0))

    def expect(self, nodes: Iterable[int]) -> None:
        """A smart packet is on its way to these nodes, so the next should go elsewhere."""
        for node in nodes:
            self.visited_at.setdefault(node, self.router.now - k.FORGET_S + k.FRESH_S)
            for hop, entry in self.entries.get(node, {}).items():
                entry.asked_at = self.router.now
                if mirror := self.entry(hop & NODE_MASK, hop_back(node, hop)):
                    mirror.asked_at = self.router.now

    def is_dead_end(self, node: int) -> bool:
        """Another node that has told of one link only, so that no path leads through it."""
        is_known = node in self.visited_at and node != self.router.id
        return is_known and len(self.entries.get(node, ())) < 2

    def links_woken_at(self, node: int) -> int:
        return min(MAX_REPORTED_LINKS, len(self.entries.get(node, ())))

    def chance_of_change(self, entry: Entry, now: float) -> float:
        """Since it was measured. The longer that it and all other links have been steady, the
        longer it is likely to stay so."""
        own_s, all_s = max(0.0, entry.at - entry.changed_at), max(0.0, now - self.changed_at)
        rate = (1 / (k.FIRST_STEADY_S + own_s) + 1 / (k.FIRST_STEADY_S + all_s)) / 2
        return -math.expm1(-rate * max(0.0, now - max(entry.at, entry.asked_at)))

    def absorb(self, node: int, report: Report) -> None:
        router = self.router
        if node == router.id or node not in router.names:
            return
        listed, willing = set(), iter(report.relays)
        for record in unpack_links(report.links):
            peer_relays = next(willing, RELAYS_FREELY)
            if record.hop & NODE_MASK in router.names:
                listed.add(record.hop)
                self._measure(node, record, report.stamp)
                if record.up:
                    self._hear_of_relay((node, record.hop), peer_relays)
        if report.complete or len(listed) > 1:
            self.visited_at[node] = router.now
        if report.complete:
            for hop, entry in list(self.entries.get(node, {}).items()):
                if hop not in listed and entry.record.up:
                    self._measure(
                        node, entry.record.copy(hop, False, entry.record.load_bps), report.stamp
                    )
        if self.size > k.MAX_HOPS_POOLED + 2 * len(router.links):
            times = sorted([entry.at for hops in self.entries.values() for entry in hops.values()])
            self.expire(math.nextafter(times[len(times) // 4], math.inf))

    def absorb_own(self, link: Link) -> None:
        self._measure(self.router.id, record_of(link, self.router.now), self.router.stamp())
        self._hear_of_relay((self.router.id, link.hop), link.peer_relays)

    def _hear_of_relay(self, edge: Edge, relays: int) -> None:
        """Only its witness takes a word back, since an older node's reports say nothing."""
        peer = edge[1] & NODE_MASK
        if peer != self.router.id and (relays or self._witnesses.get(peer) == edge):
            if relays != self.relays.get(peer):
                self._reshape(0)
            if relays:
                self.relays[peer], self._witnesses[peer] = relays, edge
            else:
                del self.relays[peer], self._witnesses[peer]

    def reluctance(self, path: Path) -> int:
        """That of its least willing relay."""
        nodes = nodes_of(path[1:-1]) if self.relays else []
        return max([self.relays.get(node, 0) for node in nodes]) if nodes else 0

    def _measure(self, node: int, record: Record, stamp: int) -> None:
        now, peer = self.router.now, record.hop & NODE_MASK
        entry = self.entry(node, record.hop)
        if entry and (stamp - entry.stamp) & 0x80000000 and now - entry.reported_at < k.REORDER_S:
            return
        entry = self._store(node, entry, record)
        if entry.loss and entry.up:
            self.loss_seen_at = now
        entry.reported_at, entry.stamp = now, stamp
        entry.others_bps = max(0.0, record.load_bps - self._reported_bps((node, record.hop)))
        if peer != self.router.id:
            # The other direction is taken to be alike, unless it has newer figures of its own.
            back = hop_back(node, record.hop)
            mirror = self.entry(peer, back)
            is_own = mirror and record.up and now - mirror.reported_at < k.FORGET_S
            if not (mirror and is_own and entry.at - mirror.at < k.FRESH_S):
                self._store(peer, mirror, record.copy(back, record.up, 0.0)).others_bps = 0.0

    def _store(self, node: int, entry: Entry | None, record: Record) -> Entry:
        now = self.router.now
        if entry is None:
            self.changed_at = self.changed_at if node in self.entries else now
            entry = self.entries.setdefault(node, {})[record.hop] = Entry(record, now)
            self._reshape(1)
        if entry.at < entry.left_at + k.SETTLE_S:
            entry.drained_ms = record.quality.delay_ms
        old, entry.at = entry.searched, now - record.age_s
        entry.take(record)
        if old.up != record.up or _differs(old, record, k.SAME_SHARE, 0.0):
            entry.searched = record
            self.version += 1
            self.shape += old.up != record.up
            if old.up != record.up or _differs(old, record, k.NEAR_ROUTE, 10.0):
                entry.changed_at = self.changed_at = now
        return entry

    def _reshape(self, links: int) -> None:
        self.size, self.version, self.shape = self.size + links, self.version + 1, self.shape + 1

    def expire(self, before: float) -> None:
        router = self.router
        for node, hops in list(self.entries.items()):
            for hop, entry in list(hops.items()):
                if hop not in router.links if node == router.id else entry.at < before:
                    del hops[hop]
                    self._reshape(-1)
            if not hops:
                del self.entries[node]
        for edge in [edge for edge in self._witnesses.values() if not self.entry(*edge)]:
            self._hear_of_relay(edge, RELAYS_FREELY)
        self.visited_at = {node: at for node, at in self.visited_at.items() if at >= before}
        self._fading_bps = {}

    def entry(self, node: int, hop: int) -> Entry | None:
        hops = self.entries.get(node)
        return None if hops is None else hops.get(hop)

    def _steps_of(self, path: Path) -> list[tuple[Edge, Entry]] | None:
        if self._kept_shape != self.shape or len(self._steps) == MAX_PATHS_KEPT:
            self._kept_shape, self._steps = self.shape, {}
        steps = self._steps.get(path)
        if steps is None and path not in self._steps:
            steps = []
            for edge in edges_of(path):
                entry = self.entry(edge[0], edge[1])
                if entry is None or not entry.up:
                    steps = None
                    break
                steps.append((edge, entry))
            self._steps[path] = steps
        return steps

    def along(self, path: Path) -> list[Entry] | None:
        """A path's entries, or None if any of its links is down or unknown."""
        steps = self._steps_of(path)
        return None if steps is None else [step[1] for step in steps]

    def room_bps(self, path: Path) -> float:
        """That of its tightest link."""
        return min([entry.room_bps for _, entry in self.steps(path)] or [0.0])

    def is_layered(self, path: Path) -> bool:
        steps = self.steps(path)
        for _, entry in steps:
            if not entry.record.layered:
                return False
        return bool(steps)

    def steps(self, path: Path) -> list[tuple[Edge, Entry]]:
        """Each link of a path with its entry; none if the path is down. Do not change the list."""
        return self._steps_of(path) or []

    def quality(self, path: Path) -> Quality | None:
        steps = self.steps(path)
        return in_series([entry.record.quality for _, entry in steps]) if steps else None


def _differs(old: Record, new: Record, share: float, noise: float) -> bool:
    """By more than this share, and than `noise` times what a host's scheduler causes."""
    delay_ms, jitter_ms, loss, _ = old.quality
    new_delay_ms, new_jitter_ms, new_loss, _ = new.quality
    least_delay_ms, least_jitter_ms, least_loss = k.LEAST_ERROR
    return (
        abs(new_delay_ms - delay_ms)
        > share * delay_ms + noise * (least_delay_ms + new_jitter_ms / 5)
        or abs(new_jitter_ms - jitter_ms) > 5 * share * jitter_ms + (1 + noise) * least_jitter_ms
        or abs(new_loss - loss) > 5 * share * loss + noise * least_loss
        or abs(new.doubt - old.doubt) > 5 * share * old.doubt
        or old.backup != new.backup
        or bool(old.capacity_bps) != bool(new.capacity_bps)
    )
