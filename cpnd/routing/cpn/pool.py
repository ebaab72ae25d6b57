"""The hop pool: every link that ACKs have told this source about, for all its destinations."""

import math

from cpnd.routing.base import Link, Router
from cpnd.routing.cpn.packets import Record, Report, capacity_of, unpack_links
from cpnd.routing.goals import Quality, in_series
from cpnd.routing.paths import NODE_MASK, Edge, Path, edges_of, hop_back

MAX_HOPS_POOLED = 8192  # besides this node's own links
FORGET_S = 300.0
REORDER_S = 2.0  # within this, a report with an earlier stamp is an older one
MIRROR_AFTER_S = 10.0  # after this, a link's own figures give way to its other direction's
OWN_REFRESH_S = 0.1
OWN_LINKS_A_SECOND = 500
DELAY_TOLERANCE = 0.02  # smaller changes do not make searches stale


class Entry:
    """One direction of one link."""

    __slots__ = (
        "at",
        "bounded_until",
        "load_bounds",
        "measured_at",
        "record",
        "searched",
        "stamp",
    )

    def __init__(self, record: Record, now: float) -> None:
        self.record = self.searched = record
        self.at = now
        self.measured_at = self.bounded_until = -math.inf  # by the node that it leaves
        self.stamp = 0
        self.load_bounds = (0.0, math.inf)  # until traffic that has just moved shows in reports

    @property
    def queue_ms(self) -> float:
        return max(0.0, self.record.quality.delay_ms - self.record.base_delay_ms)


class HopPool:
    def __init__(self, router: Router) -> None:
        self._router = router
        self.entries: dict[int, dict[int, Entry]] = {}  # by node, then hop
        self.visited_at: dict[int, float] = {}  # when each node last told of all its links
        self.version = 0  # rises with any change worth a new search
        self.shape = 0  # rises when a link comes or goes
        self.size = 0
        self.loss_seen_at = -math.inf
        self._own_at = -math.inf

    def absorb(self, node: int, report: Report) -> None:
        router = self._router
        if node == router.id or node not in router.names:
            return
        now, listed = router.now, set()
        for record in unpack_links(report.links):
            if record.hop & NODE_MASK in router.names:
                listed.add(record.hop)
                self._measure(node, record, report.stamp)
        if report.complete or len(listed) > 1:
            self.visited_at[node] = now
        if report.complete:
            for hop, entry in list(self.entries.get(node, {}).items()):
                if hop not in listed and entry.record.up:
                    self._measure(node, entry.record._replace(up=False), report.stamp)
        if self.size > MAX_HOPS_POOLED + 2 * len(router.links):
            self._evict()

    def absorb_own(self, link: Link) -> None:
        figures = (link.quality, link.base_delay_ms, link.load_bps, capacity_of(link), link.layered)
        self._measure(self._router.id, Record(link.hop, link.up, *figures), self._router.stamp())

    def refresh_own(self) -> None:
        router = self._router
        if router.now - self._own_at >= max(OWN_REFRESH_S, len(router.links) / OWN_LINKS_A_SECOND):
            self._own_at = router.now
            for link in router.links.values():
                if link.up:
                    self.absorb_own(link)

    def _measure(self, node: int, record: Record, stamp: int) -> None:
        now, peer = self._router.now, record.hop & NODE_MASK
        entry = self.entry(node, record.hop)
        is_earlier = entry is not None and (stamp - entry.stamp) & 0x80000000
        if entry and is_earlier and now - entry.measured_at < REORDER_S:
            return
        if record.quality.loss and record.up:
            self.loss_seen_at = now
        entry = self._store(node, entry, record)
        entry.measured_at, entry.stamp = now, stamp
        if peer != self._router.id:
            back = hop_back(node, record.hop)
            mirror = self.entry(peer, back)
            if mirror is None or now - mirror.measured_at > MIRROR_AFTER_S * record.up:
                self._store(peer, mirror, record._replace(hop=back, load_bps=0.0))

    def _store(self, node: int, entry: Entry | None, record: Record) -> Entry:
        if entry is None:
            entry = self.entries.setdefault(node, {})[record.hop] = Entry(record, self._router.now)
            self.size += 1
        elif record.up == entry.record.up:
            entry.record, entry.at = record, self._router.now
            if _differs(entry.searched, record):
                entry.searched = record
                self.version += 1
            return entry
        entry.record = entry.searched = record
        entry.at = self._router.now
        self.version += 1
        self.shape += 1
        return entry

    def expire(self) -> None:
        self._remove_before(self._router.now - FORGET_S)

    def _evict(self) -> None:
        times = sorted(entry.at for hops in self.entries.values() for entry in hops.values())
        self._remove_before(math.nextafter(times[len(times) // 4], math.inf))

    def _remove_before(self, time: float) -> None:
        router = self._router
        for node, hops in list(self.entries.items()):
            for hop, entry in list(hops.items()):
                if hop not in router.links if node == router.id else entry.at < time:
                    del hops[hop]
                    self.size -= 1
                    self.version += 1
                    self.shape += 1
            if not hops:
                del self.entries[node]
        self.visited_at = {node: at for node, at in self.visited_at.items() if at >= time}

    def entry(self, node: int, hop: int) -> Entry | None:
        hops = self.entries.get(node)
        return hops.get(hop) if hops else None

    def along(self, path: Path) -> list[Entry] | None:
        """A path's entries, or None if any of its links is down or unknown."""
        entries = []
        for node, hop in edges_of(path):
            entry = self.entry(node, hop)
            if entry is None or not entry.record.up:
                return None
            entries.append(entry)
        return entries

    def is_layered(self, path: Path) -> bool:
        entries = self.along(path)
        return bool(entries and all(entry.record.layered for entry in entries))

    def steps(self, path: Path) -> list[tuple[Edge, Entry]]:
        """Each link of a path with its entry; none if the path is down."""
        return list(zip(edges_of(path), self.along(path) or (), strict=False))

    def quality(self, path: Path) -> Quality | None:
        entries = self.along(path)
        return in_series(entry.record.quality for entry in entries) if entries else None


def _differs(old: Record, new: Record) -> bool:
    before, after = old.quality, new.quality
    return (
        abs(after.delay_ms - before.delay_ms) > DELAY_TOLERANCE * before.delay_ms + 0.01
        or abs(after.loss - before.loss) > 0.1 * before.loss + 1e-4
        or abs(after.jitter_ms - before.jitter_ms) > 0.2 * before.jitter_ms + 0.05
        or old.capacity_bps != new.capacity_bps
    )
