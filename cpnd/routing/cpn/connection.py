"""What a source keeps for one destination and class."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cpnd.routing.base import Timer, Usage
from cpnd.routing.goals import Quality
from cpnd.routing.paths import Edge, Path, nodes_of
from cpnd.routing.tables import LruTable

OVERHEAD_BYTES = 100  # both layers, a short route, and the outer headers
RATE_MEMORY_S = 0.4
SIMILAR_LOAD = 0.6
MAX_CANDIDATES = 16
MAX_PROBES_OUT = 64
MAX_SWITCHES_KEPT = 16
MAX_SUSPECTS = 128
FIRST_SUSPICION_S = 8.0  # it doubles each time
MAX_SUSPICION_S = 240.0
TOLERANCE, TOLERANCE_S = 3.0, 300.0  # a queue's peaks are a few times what it was seen at


@dataclass(slots=True)
class Challenge:
    """A better path, waiting out its time."""

    path: Path
    since: float
    patience: float  # drawn from 0 to 1, so that sources do not move together
    probed_at: float = -math.inf
    first_probed_at: float = math.inf
    due_at: float = math.inf


@dataclass(slots=True, eq=False)
class Lane:
    """A path in use. The first lane carries every flow that no other lane claims."""

    path: Path
    tag: int
    since: float
    buckets: set[int] = field(default_factory=set)
    rate_bps: float = 0.0
    usual_cost: float = math.inf
    challenge: Challenge | None = None
    probed_at: float = -math.inf
    unanswered: int = 0
    asking_since: float = math.inf
    counts: tuple[int, int, float] | None = None  # sent, received, and when
    leaky_windows: int = 0
    chosen: bool = False  # for being better, and not for want of another


@dataclass(slots=True)
class Candidate:
    found_by: str
    answered_at: float = -math.inf
    left_at: float = -math.inf
    memory_s: float = 0.0  # for how long it was held against it that it was left


class Memory(NamedTuple):
    """A link as it was when this connection last had to leave it."""

    quality: Quality
    rate_bps: float
    until: float


class Connection:
    def __init__(self, destination: int, class_id: int, now: float) -> None:
        self.destination, self.class_id = destination, class_id
        self.lanes: list[Lane] = []
        self.spares: list[Path] | None = None  # None unless the route is protected
        self.held: set[int] = set()  # buckets that wait, so as not to overtake their own packets
        self.candidates: LruTable[Path, Candidate] = LruTable(MAX_CANDIDATES)
        self.proposals: list[Path] = []  # the GA's
        self.probes: LruTable[int, tuple[Path, Lane | None, int]] = LruTable(MAX_PROBES_OUT)
        self.suspects: LruTable[int, tuple[int, float]] = LruTable(MAX_SUSPECTS)  # strikes, until
        self.memories: dict[Edge, Memory] = {}
        self.history: deque[dict[str, Any]] = deque(maxlen=MAX_SWITCHES_KEPT)
        self.timer: Timer | None = None
        self.opened_at = self.active_at = self.answered_at = self.switched_at = now
        self.ticked_at = self.unsettled_at = now  # when it last had to take what path it could
        self.failed_before = 0  # the node that the last failed link led to
        self.switches = self.searches = 0
        self.restlessness = self.smart_credit = self.hope_credit = 0.0
        self.next_search_at = -math.inf
        self.last_path: Path = ()
        self.hope: Path = ()  # a lossy path that would be the best if it healed
        self.hoped_at = -math.inf
        self.pps = self.packet_bits = 0.0
        self.bucket_bps: dict[int, float] = {}
        self._own_queue = (0.0, 0.0, now)
        self._usage, self._metered_at = Usage(), now

    def meter(self, usage: Usage, now: float) -> None:
        old, elapsed = self._usage, now - self._metered_at
        if elapsed <= 0:
            return
        self._usage, self._metered_at = usage, now
        packets, inner_bytes = usage.packets - old.packets, usage.bytes - old.bytes
        # A jump counts at once, or a new flow would fill a queue before it was noticed.
        weight = (
            1.0 if packets > 10 + 2 * self.pps * elapsed else -math.expm1(-elapsed / RATE_MEMORY_S)
        )
        self.pps += weight * (packets / elapsed - self.pps)
        rates = {b: bps * (1 - weight) for b, bps in self.bucket_bps.items() if bps > 1}
        if packets > 0 and inner_bytes > 0:
            self.active_at = now
            self.packet_bits = 8 * (inner_bytes / packets + OVERHEAD_BYTES)
            scale = weight * self.packet_bits * packets / inner_bytes / elapsed
            for bucket, total in usage.bucket_bytes.items():
                if grown := total - old.bucket_bytes.get(bucket, 0):
                    rates[bucket] = rates.get(bucket, 0.0) + scale * grown
        self.bucket_bps = rates

    def restart_meter(self) -> None:
        self._usage = Usage()

    def flows_on(self, lane: Lane) -> dict[int, float]:
        """The rate of each bucket that the lane carries."""
        if lane.buckets:
            return {b: bps for b, bps in self.bucket_bps.items() if b in lane.buckets}
        claimed = set().union(*(each.buckets for each in self.lanes))
        return {b: bps for b, bps in self.bucket_bps.items() if b not in claimed}

    def candidate(self, path: Path, found_by: str) -> Candidate:
        found = self.candidates[path] = self.candidates.get(path) or Candidate(found_by)
        return found

    def suspect(self, relays: list[int], now: float) -> None:
        """One of these loses what its links deliver. Each time, they are shunned for longer."""
        for node in relays:
            strikes, until = self.suspects.get(node, (0, -math.inf))
            strikes = min(strikes + 1, 16) if now - until < MAX_SUSPICION_S else 1
            lasts_s = min(MAX_SUSPICION_S, FIRST_SUSPICION_S * 2 ** (strikes - 1))
            self.suspects[node] = (strikes, now + lasts_s)

    def acquit(self, path: Path) -> None:
        for node in nodes_of(path) if self.suspects else ():
            self.suspects.pop(node, None)

    def shunned(self, now: float) -> dict[int | Edge, float]:
        return {node: strikes for node, (strikes, until) in self.suspects.items() if now < until}

    def tolerate(self, queue_ms: float, rate_bps: float, now: float) -> None:
        """The traffic builds this queue wherever it goes, so it is no reason to move."""
        queue_ms = max(queue_ms, self.own_queue_ms(rate_bps, now))
        self._own_queue = (TOLERANCE * queue_ms, rate_bps, now + TOLERANCE_S)

    def own_queue_ms(self, rate_bps: float, now: float) -> float:
        queue_ms, at_bps, until = self._own_queue
        return queue_ms if rate_bps > SIMILAR_LOAD * at_bps and now < until else 0.0

    def remembered(self, moving_bps: float, now: float) -> dict[Edge, Quality]:
        """What links were like under a load like this. With no load given, under any."""
        self.memories = {edge: each for edge, each in self.memories.items() if now < each.until}
        return {
            edge: each.quality
            for edge, each in self.memories.items()
            if not 0 < moving_bps < SIMILAR_LOAD * each.rate_bps
        }
