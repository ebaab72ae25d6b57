"""Puts a connection's flows on paths, and moves them without reordering."""

import math
from collections.abc import Callable

from cpnd.routing.base import FLOW_BUCKETS, HOLD, MAX_PATHS, Route, Router
from cpnd.routing.cpn.composing import shame
from cpnd.routing.cpn.connection import Challenge, Connection, Lane, Memory
from cpnd.routing.cpn.finder import SHARED_LINK, Finder, kept_apart
from cpnd.routing.cpn.judge import (
    BETTER,
    FULL_PATH,
    HEAVY_LOSS,
    RELAPSE_S,
    WORSENED,
    YOUNG_S,
    Judge,
    Move,
    restlessness,
)
from cpnd.routing.cpn.parameters import CpnParameters
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.cpn.pricing import FULL_QUEUE_MS
from cpnd.routing.cpn.prober import Prober
from cpnd.routing.naming import class_name, hop_names, node_name
from cpnd.routing.paths import Edge, Path, edges_of, node_of, nodes_of

PROVEN_S = 0.5  # a challenger must have answered a probe this lately
TRIAL_INTERVAL_S = 0.25
MAX_HOLD_S = 0.5
RESERVATION_S = 0.8
FIRST_MEMORY_S = 15.0  # it doubles
MAX_MEMORY_S = 240.0
IDLE_LANE_BPS = 10.0
SAFETY_PRICE = 2.0
MAX_SPARES = 3
SPARE_LAG_MS = 150.0


class Switcher:
    def __init__(
        self,
        router: Router,
        parameters: Callable[[], CpnParameters],
        pool: HopPool,
        finder: Finder,
        prober: Prober,
    ) -> None:
        self._router, self._parameters = router, parameters
        self._pool, self._finder, self._prober = pool, finder, prober
        self._judge = Judge(router, parameters, pool, finder)
        self._tag = 0

    def _has_copies(self, connection: Connection) -> bool:
        return self._router.classes[connection.class_id].copies > 1

    def _shunned(self, connection: Connection, lane: Lane | None) -> dict[int | Edge, float]:
        shunned = connection.shunned(self._router.now)
        if self._has_copies(connection):
            for other in connection.lanes:
                if other is not lane:
                    shunned = kept_apart(other.path) | shunned
        return shunned

    def _new_lane(self, connection: Connection, path: Path) -> Lane:
        self._tag = self._tag % 255 + 1
        connection.candidate(path, "ga" if path in connection.proposals[:1] else "hop pool")
        usual_cost = self._finder.cost(connection, path, self._finder.pricer(connection))
        return Lane(path, self._tag, self._router.now, usual_cost=usual_cost)

    def begin(self, connection: Connection, path: Path) -> None:
        connection.lanes = [self._new_lane(connection, path)]
        connection.answered_at = self._router.now
        before = connection.last_path
        self._log(connection, before, path, "a path was found" if before else "the first path")
        if self._has_copies(connection):
            self._pair(connection)
        self._install(connection)

    def repair(self, connection: Connection) -> None:
        """Replace at once each path that is down, or no longer allowed."""
        for lane in list(connection.lanes):
            if self._pool.along(lane.path) and self._finder.permits(connection, lane.path):
                continue
            broken = [edge for edge in edges_of(lane.path) if not self._pool.along(edge)]
            cause, beyond = "the class's rules changed", node_of(broken[0][1]) if broken else 0
            if broken:
                cause = "the link {} – {} is down".format(*hop_names(self._router, broken[0]))
            if path := self._way_around(connection, lane, beyond):
                self._move(connection, lane, Move(path, frozenset(), lane.rate_bps, cause, (0, 0)))
            else:
                self.drop_lane(connection, lane, cause)
            connection.unsettled_at, connection.failed_before = self._router.now, beyond

    def _way_around(self, connection: Connection, lane: Lane, beyond: int) -> Path:
        """It may be the node beyond the link that has failed. Avoid it too, unless that is dear."""
        finder, shunned = self._finder, self._shunned(connection, lane)
        pricer = finder.pricer(connection, lane.rate_bps, lane.path)
        best = finder.best(connection, pricer, shunned)
        if beyond not in nodes_of(best[1:-1]):
            return best
        safe = finder.best(connection, pricer, shunned | {beyond: 1.0})
        best_cost, safe_cost = (finder.cost(connection, path, pricer) for path in (best, safe))
        again = connection.failed_before == beyond
        return safe if safe and (again or safe_cost <= SAFETY_PRICE * best_cost) else best

    def adjust(self, connection: Connection) -> None:
        """Follow a change in the class's rules."""
        lanes = connection.lanes
        if lanes[1:] and self._has_copies(connection) == bool(lanes[1].buckets):
            del lanes[1:]
            self._install(connection)
        self.repair(connection)

    def drop_lane(self, connection: Connection, lane: Lane, cause: str) -> None:
        self._remove(connection, lane)
        if not connection.lanes:
            self._log(connection, lane.path, (), cause)
        self._install(connection)

    def _remove(self, connection: Connection, lane: Lane) -> None:
        connection.lanes.remove(lane)
        if connection.lanes:
            connection.lanes[0].buckets = set()

    def protect(self, connection: Connection) -> None:
        if connection.lanes and self._spares(connection) != connection.spares:
            self._install(connection)

    def _spares(self, connection: Connection) -> list[Path] | None:
        pool, finder = self._pool, self._finder
        paths = [lane.path for lane in connection.lanes]
        if not all(map(pool.is_layered, paths)):
            return None
        if self._has_copies(connection):
            return []
        if len(paths) > 1:
            return None
        pricer, best = finder.pricer(connection), pool.quality(paths[0])
        shunned = connection.shunned(self._router.now)
        while best and len(paths) <= MAX_SPARES:
            shunned = kept_apart(paths[-1]) | shunned
            path = finder.best(connection, pricer, shunned)
            quality = pool.quality(path)
            if not quality or path in paths or not pool.is_layered(path):
                break
            if quality.delay_ms > best.delay_ms + SPARE_LAG_MS:
                break
            paths.append(path)
        return paths[1:]

    def review(self, connection: Connection) -> None:
        self.protect(connection)
        if self._has_copies(connection) and self._pair(connection):
            self._install(connection)
        elif not self._has_copies(connection):
            for lane in connection.lanes[1:]:
                if lane.rate_bps < IDLE_LANE_BPS or not lane.buckets:
                    self.drop_lane(connection, lane, "idle")
        for lane in list(connection.lanes):
            if not connection.held and lane in connection.lanes and self._pool.along(lane.path):
                self._review_lane(connection, lane)

    def _pair(self, connection: Connection) -> bool:
        """Find the second copy a path. True if the lanes changed."""
        lanes, finder = connection.lanes, self._finder
        apart = kept_apart(lanes[0].path)
        if len(lanes) > 1 and shame(lanes[1].path, apart) < SHARED_LINK:
            return False
        second = finder.best(
            connection,
            finder.pricer(connection),
            self._shunned(connection, lanes[1] if lanes[1:] else None),
        )
        if shame(second, apart) >= SHARED_LINK and (pair := finder.disjoint_pair(connection)):
            self._log(connection, lanes[0].path, pair[0], "the copies' paths overlap")
            connection.lanes = [self._new_lane(connection, path) for path in pair]
            return True
        if len(lanes) == 1 and second and second != lanes[0].path:
            lanes.append(self._new_lane(connection, second))
            return True
        return False

    def _review_lane(self, connection: Connection, lane: Lane) -> None:
        router, now = self._router, self._router.now
        may_split = not self._has_copies(connection) and len(connection.lanes) < MAX_PATHS
        may_split &= connection.spares is None
        move = self._judge.propose(connection, lane, self._shunned(connection, lane), may_split)
        if move is None:
            cost = self._finder.cost(connection, lane.path, self._finder.pricer(connection))
            lane.usual_cost = min(cost, lane.usual_cost * WORSENED**0.1)
            lane.challenge = None
            return
        challenge = lane.challenge = lane.challenge or Challenge((), now, router.random.random())
        if challenge.path != move.path:
            challenge.path, challenge.first_probed_at = move.path, math.inf
            challenge.probed_at = min(challenge.probed_at, now - TRIAL_INTERVAL_S / 2)
        found_by = "ga" if move.path in connection.proposals[:1] else "hop pool"
        answered_at = connection.candidate(move.path, found_by).answered_at
        patience_s = self._prober.patience_s(move.path)
        if answered_at >= challenge.first_probed_at:
            challenge.first_probed_at = math.inf
        challenge.due_at = challenge.since + move.wait_s[0] + challenge.patience * move.wait_s[1]
        may_probe = now - challenge.probed_at >= 0.9 * TRIAL_INTERVAL_S
        is_proven = now - answered_at <= PROVEN_S or move.cause == FULL_PATH
        if is_proven and now >= challenge.due_at:
            self._move(connection, lane, move)
        elif now - challenge.first_probed_at > 2 * patience_s:
            strangers = set(nodes_of(move.path)) - set(nodes_of(lane.path))
            connection.suspect(sorted(strangers), now)
            lane.challenge = None
        elif may_probe and self._prober.try_path(connection, move.path):
            challenge.probed_at = now
            challenge.first_probed_at = min(now, challenge.first_probed_at)

    def _move(self, connection: Connection, lane: Lane, move: Move) -> None:
        now, lanes, old = self._router.now, connection.lanes, lane.path
        is_default = lane is lanes[0]
        claimed = set().union(*(each.buckets for each in lanes))
        buckets = move.buckets or (
            set(range(FLOW_BUCKETS)) - claimed if is_default else lane.buckets
        )
        keeps_order = self._has_copies(connection) or connection.spares is not None
        hold_s = 0.0 if keeps_order else self._lead_s(connection, lane, move)
        self._reserve(connection, old, move)
        target = next((each for each in lanes if each.path == move.path), None)
        if target is None:
            target = self._new_lane(connection, move.path)
            target.chosen = bool(self._pool.along(old))
            lanes.insert(len(lanes) if move.buckets else lanes.index(lane) + 1, target)
        target.rate_bps += move.rate_bps
        target.buckets = set() if self._has_copies(connection) else target.buckets | buckets
        if move.buckets:
            lane.buckets = lane.buckets - move.buckets
            lane.rate_bps, lane.challenge = max(0.0, lane.rate_bps - move.rate_bps), None
        else:
            self._remember(connection, lane, move)
            if is_default:
                lanes.insert(0, lanes.pop(lanes.index(target)))
            lanes.remove(lane)
        lanes[0].buckets = set()
        if self._pool.along(old) and now - connection.unsettled_at > YOUNG_S:
            connection.restlessness, connection.switched_at = restlessness(connection, now) + 1, now
        if hold_s > 0:
            connection.held = set(buckets)
            self._router.after(hold_s, lambda: self._release(connection))
        self._log(connection, old, move.path, move.cause, len(move.buckets))
        self._install(connection)
        self._prober.watch(connection, target, 1)

    def _lead_s(self, connection: Connection, lane: Lane, move: Move) -> float:
        """By how much packets on the new path could overtake those still on the old."""
        pool, old = self._pool, self._pool.quality(lane.path)
        if not old or connection.pps < 2:
            return 0.0
        lead_ms = old.delay_ms + 3 * old.jitter_ms
        lead_ms -= sum(entry.record.base_delay_ms for _, entry in pool.steps(move.path))
        overflows = any(
            entry.record.quality.loss and entry.queue_ms > 1 for _, entry in pool.steps(lane.path)
        )
        if overflows or old.loss > HEAVY_LOSS or move.buckets or move.cause == FULL_PATH:
            lead_ms += FULL_QUEUE_MS  # a growing queue is ahead of its reports
        return min(MAX_HOLD_S, lead_ms / 1000)

    def _release(self, connection: Connection) -> None:
        if connection.held:
            connection.held = set()
            self._install(connection)

    def _reserve(self, connection: Connection, old: Path, move: Move) -> None:
        """Count moved traffic at its new place at once, until reports catch up."""
        pricer = self._finder.pricer(connection, move.rate_bps, old)
        leaving, joining = dict(self._pool.steps(old)), dict(self._pool.steps(move.path))
        for edge, entry in (leaving | joining).items():
            load_bps = pricer.load_bps(edge, entry)
            if edge not in joining:
                entry.load_bounds = (0.0, max(0.0, load_bps - move.rate_bps))
            elif edge not in leaving:
                entry.load_bounds = (load_bps, math.inf)
            else:
                continue
            entry.bounded_until = self._router.now + RESERVATION_S

    def _remember(self, connection: Connection, lane: Lane, move: Move) -> None:
        """A path that is good only while we keep off it must not lure us back."""
        now, kept = self._router.now, set(edges_of(move.path))
        left = [step for step in self._pool.steps(lane.path) if step[0] not in kept]
        candidate = connection.candidate(lane.path, "hop pool")
        stayed_s, away_s, candidate.left_at = now - lane.since, lane.since - candidate.left_at, now
        if not (lane.chosen and left and move.cause != BETTER and self._parameters().damping):
            return
        if stayed_s < RELAPSE_S and connection.candidate(move.path, "").left_at == lane.since:
            connection.tolerate(sum(entry.queue_ms for _, entry in left), lane.rate_bps, now)
        if stayed_s > RELAPSE_S or away_s > MAX_MEMORY_S:
            candidate.memory_s = 0.0
            return
        candidate.memory_s = min(MAX_MEMORY_S, max(FIRST_MEMORY_S, 2 * candidate.memory_s))
        for edge, entry in left:
            until = now + candidate.memory_s
            connection.memories[edge] = Memory(entry.record.quality, lane.rate_bps, until)

    def _install(self, connection: Connection) -> None:
        router, lanes = self._router, connection.lanes
        if not lanes:
            connection.held = set()
            connection.restart_meter()
            router.remove_route(connection.destination, connection.class_id)
            return
        duplicate, buckets = self._has_copies(connection), bytearray()
        if not duplicate and (len(lanes) > 1 or connection.held):
            buckets = bytearray(FLOW_BUCKETS)
            for index, lane in enumerate(lanes):
                for bucket in lane.buckets:
                    buckets[bucket] = index
            for bucket in connection.held:
                buckets[bucket] = HOLD
        paths, tags = zip(*((lane.path, lane.tag) for lane in lanes), strict=True)
        route = Route(paths, tags, bytes(buckets), duplicate)
        connection.spares = spares = self._spares(connection)
        if spares is not None:
            route = Route((*paths, *spares), tags + (0,) * len(spares), b"", duplicate, False, True)
        router.set_route(connection.destination, connection.class_id, route)

    def _log(
        self, connection: Connection, old: Path, new: Path, cause: str, flows: int = 0
    ) -> None:
        router = self._router
        if old and new and old != new:
            connection.switches += 1
            router.count("route_switches")
        connection.last_path = new or old
        entry = {
            "old_path": hop_names(router, old),
            "path": hop_names(router, new),
            "cause": cause,
        }
        if flows:
            entry["cause"] = f"{cause}; {flows} of its flows moved"
        connection.history.append({"at": router.now, **entry})
        router.announce(
            "route",
            destination=node_name(router, connection.destination),
            **{"class": class_name(router, connection.class_id)},
            **entry,
        )
