"""What a source keeps for one destination and class."""

import math
from collections import deque
from typing import Any

from cpnd.routing.base import Route, Router, Timer, Usage
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.decision import Fading, Regret
from cpnd.routing.paths import Path
from cpnd.routing.tables import LruTable

OVERHEAD_BYTES = 100  # both layers, a short route, and the outer headers


class Candidate:
    """A path, and what probes have shown of it."""

    def __init__(self, path: Path, found_by: str) -> None:
        self.path, self.found_by = path, found_by
        self.tag = 0  # given when it first carries data
        self.sent, self.pps = 0, 0.0  # data packets with that tag
        self.probed_at = self.answered_at = -math.inf
        self.unanswered, self.asking_since = 0, math.inf
        self.counts: tuple[int, int] | None = None  # sent and received, when this window began
        self.leak = 0.0  # the share that went missing unexplained, in the last window


class Lane:
    """Flows on one path. The first lane carries every flow that no other lane claims."""

    def __init__(self, way: Candidate, regret: Regret) -> None:
        self.way, self.regret = way, regret
        self.buckets: set[int] = set()
        self.rate_bps = 0.0

    @property
    def path(self) -> Path:
        return self.way.path


class Connection:
    def __init__(self, destination: int, class_id: int, now: float) -> None:
        self.destination, self.class_id = destination, class_id
        self.lanes: list[Lane] = []
        self.spares: list[Candidate] = []  # the best first; it also takes a second copy
        self.route = Route()  # as installed
        self.held: set[int] = set()  # buckets that wait, so as not to overtake their own packets
        self.candidates: LruTable[Path, Candidate] = LruTable(k.MAX_KEPT)
        self.proposals: list[Path] = []  # the GA's
        self.probes: LruTable[int, tuple[Candidate, int, int]] = LruTable(k.MAX_PENDING)
        self.suspects: LruTable[int, Fading] = LruTable(k.MAX_PENDING)
        self.penalty = Fading(k.PENALTY_HALF_LIFE_S)
        self.history: deque[dict[str, Any]] = deque(maxlen=k.MAX_KEPT)
        self.timer: Timer | None = None
        self.opened_at = self.active_at = self.ticked_at = self.worked_at = now
        self.next_search_at = -math.inf
        self.switches = self.searches = 0
        self.smart_credit = self.link_credit = self.hope_credit = 0.0
        self.last_path: Path = ()
        self.meets_limits, self.is_heavy = True, False
        self.pps = self.packet_bits = 0.0
        self.bucket_bps: dict[int, float] = {}
        self.usage, self._metered_at = Usage(), now

    def is_busy(self, now: float) -> bool:
        return now - self.active_at < k.BUSY_FOR_S

    def meter(self, router: Router) -> None:
        usage, now = router.usage(self.destination, self.class_id), router.now
        old, elapsed = self.usage, now - self._metered_at
        if elapsed < k.TICK_S / 4:
            return
        self.usage, self._metered_at = usage, now
        packets, inner_bytes = usage.packets - old.packets, usage.bytes - old.bytes
        # A jump counts at once, or a new flow would fill a queue before it was noticed.
        jumped = packets > 10 + 2 * self.pps * elapsed
        weight = 1.0 if jumped else -math.expm1(-elapsed / k.RATE_MEMORY_S)
        self.pps += weight * (packets / elapsed - self.pps)
        for way in self.ways():
            before, way.sent = way.sent, router.sent_on(self.destination, way.tag) if way.tag else 0
            way.pps += weight * (max(0, way.sent - before) / elapsed - way.pps)
        if packets <= 0 or inner_bytes <= 0:
            return  # a pause says nothing of the room that the traffic will need
        self.active_at, self.packet_bits = now, 8 * (inner_bytes / packets + OVERHEAD_BYTES)
        scale = weight * self.packet_bits * packets / inner_bytes / elapsed
        rates = {b: bps * (1 - weight) for b, bps in self.bucket_bps.items() if bps > 1}
        for bucket, total in usage.bucket_bytes.items():
            if grown := total - old.bucket_bytes.get(bucket, 0):
                rates[bucket] = rates.get(bucket, 0.0) + scale * grown
        self.bucket_bps = rates
        self.is_heavy = sum([bps if bps > k.LIGHT_BPS else -bps for bps in rates.values()]) > 0
        for lane in self.lanes:
            link = router.links.get(lane.path[1])
            self.is_heavy |= link is not None and link.carries_bulk
            lane.rate_bps = sum(self.flows_on(lane).values())

    def flows_on(self, lane: Lane) -> dict[int, float]:
        """The rate of each bucket that the lane carries."""
        if lane.buckets:
            return {b: bps for b, bps in self.bucket_bps.items() if b in lane.buckets}
        claimed = self.claimed()
        return {b: bps for b, bps in self.bucket_bps.items() if b not in claimed}

    def claimed(self) -> set[int]:
        """The buckets that do not simply follow the first lane."""
        return {bucket for lane in self.lanes for bucket in lane.buckets}

    def ways(self) -> list[Candidate]:
        return [lane.way for lane in self.lanes] + self.spares

    def in_use(self) -> list[Candidate]:
        """Its lanes, and the spares that take copies, or what the first path has no room for."""
        least_pps = -1.0 if self.route.duplicate else k.SAME_SHARE * self.pps
        spares = [w for w in self.spares if w.path in self.route.paths and w.pps > least_pps]
        return [lane.way for lane in self.lanes] + spares

    def is_spilling(self) -> bool:
        """Whether the engine spreads it over several paths, so that a move would find no room."""
        return self.route.protected and not self.route.duplicate and len(self.in_use()) > 1

    def candidate(self, path: Path, found_by: str = "") -> Candidate:
        in_use = [way for way in self.ways() if way.path == path]
        found = in_use[0] if in_use else self.candidates.get(path)
        if found is None:
            found = Candidate(path, found_by or self.origin_of(path))
        self.candidates[path] = found
        return found

    def origin_of(self, path: Path) -> str:
        return "own link" if len(path) == 2 else "ga" if path in self.proposals else "hop pool"

    def suspicion(self, now: float) -> dict[int, float]:
        """The share of packets that each relay is thought to drop."""
        if not self.suspects:
            return {}
        levels = [(node, each.level(now)) for node, each in self.suspects.items()]
        return {node: level for node, level in levels if level > k.LEAST_ERROR[2] / 10}
