"""Carries out the decision: puts flows on paths, and gives the forwarder the route."""

import math

from cpnd.routing.base import (
    DEFAULT_REPAIR_MS,
    FLOW_BUCKETS,
    HOLD,
    MAX_PATHS,
    RELAYS_NEVER,
    Route,
    Usage,
)
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.composing import SHARED_LINK, kept_apart, overlap
from cpnd.routing.cpn.connection import Candidate, Connection, Lane
from cpnd.routing.cpn.decision import Forecast, Regret
from cpnd.routing.cpn.explaining import cause_of, log_limits, log_switch
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.prober import Prober
from cpnd.routing.goals import strain
from cpnd.routing.naming import hop_names
from cpnd.routing.paths import Path, edges_of

Move = tuple[Forecast, Path, set[int]]  # and the buckets that move; with none named, all do


class Lanes:
    def __init__(self, finder: Finder, prober: Prober) -> None:
        self._router, self._pool = finder.router, finder.pool
        self._finder, self._prober = finder, prober
        self._tags: dict[int, int] = {}  # the last one given, by destination

    def begin(self, connection: Connection, path: Path) -> None:
        now, before = self._router.now, connection.last_path
        regret = Regret(connection.penalty, now, is_guess=True)
        connection.lanes, connection.worked_at = [Lane(connection.candidate(path), regret)], now
        cause = "a path was found" if before else "the first path"
        log_switch(self._router, connection, before, path, cause)
        self.install(connection)

    def repair(self, connection: Connection) -> None:
        """Replace at once each path that is down, or no longer allowed. The last path stays while
        it is down, so that packets flow from the moment that it heals."""
        router, finder = self._router, self._finder
        for lane in list(connection.lanes):
            is_allowed = finder.permits(connection, lane.path) and lane.path[1] in router.links
            if self._pool.steps(lane.path) and is_allowed:
                connection.worked_at = router.now
                continue
            cause = "the class's rules changed"
            if self._pool.reluctance(lane.path) >= RELAYS_NEVER:
                cause = "a node on the path does not relay"
            if broken := [edge for edge in edges_of(lane.path) if not self._pool.along(edge)]:
                cause = "the link {} – {} is down".format(*hop_names(router, broken[0]))
            forecast = finder.forecast(connection, lane.rate_bps, lane.path)
            # It may be the node beyond the link that has died, and a spare keeps clear of that.
            ready = [w.path for w in connection.spares if self._is_fit(connection, w, forecast)]
            if path := ready[0] if ready else finder.best(connection, forecast, {}):
                self._move(connection, lane, (forecast, path, set()), cause)
            elif not is_allowed or router.now - connection.worked_at > k.LOST_S:
                self.withdraw(connection)
                log_switch(router, connection, lane.path, (), cause)
                return

    def withdraw(self, connection: Connection) -> None:
        connection.lanes, connection.spares, connection.held = [], [], set()
        connection.route, connection.usage = Route(), Usage()
        self._router.remove_route(connection.destination, connection.class_id)

    def review(self, connection: Connection) -> float:
        """Apply the rule to each lane. Returns how soon that should be done again."""
        wait_s = math.inf
        for lane in list(connection.lanes):
            if not connection.held and lane in connection.lanes and self._pool.steps(lane.path):
                wait_s = min(wait_s, self._review_lane(connection, lane))
        self.install(connection)
        log_limits(self._router, connection, self._pool.quality(connection.lanes[0].path))
        return wait_s

    def _review_lane(self, connection: Connection, lane: Lane) -> float:
        router, now, parameters = self._router, self._router.now, self._finder.node.parameters
        forecast, rival, _ = move = self._find_rival(connection, lane)
        margin = parameters.margin_percent / 100
        hold_s = self._hold_s(connection, forecast, lane.path, rival)
        lane.regret.weigh(forecast, lane.path, rival, margin, router.random.random(), now, hold_s)
        wait_s = lane.regret.wait_s()
        if not parameters.damping:
            wait_s = 0.0 if forecast.cost(rival) < forecast.cost(lane.path) else math.inf
        if wait_s > k.FRESH_S / 2:
            return wait_s
        # The rival must show that it works, and its figures must be new.
        way = connection.candidate(rival)
        self._prober.ask(connection, way, k.TICK_S)
        seen_at = min([way.answered_at] + [entry.at for _, entry in self._pool.steps(rival)])
        if wait_s or now - seen_at > k.FRESH_S or now - way.answered_at > k.SILENCE_S:
            return wait_s or k.TICK_S / 4
        self._move(connection, lane, move, cause_of(forecast, lane.path, rival))
        return math.inf

    def _find_rival(self, connection: Connection, lane: Lane) -> Move:
        """For all the lane's flows or, where no path has room for them, for some."""
        finder = self._finder
        forecast = finder.forecast(connection, lane.rate_bps, lane.path)
        if connection.route.duplicate and connection.spares:
            second = connection.spares[0].path
            rival = finder.best(connection, forecast, kept_apart(second))
            is_second_better = forecast.cost(second) < forecast.cost(rival)
            return forecast, second if is_second_better else rival, set()
        rival = finder.best(connection, forecast, {})
        is_full = connection.is_spilling() and (here := forecast.path(lane.path)) and here.overflow
        # A full path's traffic finds room only on a spare that already takes more of it.
        if is_full and rival not in [w.path for w in connection.spares if w.pps > lane.way.pps]:
            forecast = finder.forecast(connection)
            return forecast, finder.best(connection, forecast, {}), set()
        flows = connection.flows_on(lane)
        if forecast.spills or len(flows) < 2 or len(connection.lanes) >= MAX_PATHS:
            return forecast, rival, set()
        here, there = forecast.path(lane.path), forecast.path(rival)
        if here and there and here.overflow and there.overflow:
            excess_bps = lane.rate_bps * min(0.5, 1 - k.ROOMY / k.FULL / (1 + here.overflow))
            for share in (1, 0.5, 0):
                buckets = _pick(flows, share * excess_bps)
                part = finder.forecast(connection, sum([flows[b] for b in buckets]), lane.path)
                path = finder.best(connection, part, {})
                if (outlook := part.path(path)) and outlook.overflow < here.overflow / 2:
                    return part, path, buckets
        return forecast, rival, set()

    def _move(self, connection: Connection, lane: Lane, move: Move, cause: str) -> None:
        forecast, path, some = move
        router, lanes, old = self._router, connection.lanes, lane.path
        buckets = some or lane.buckets or set(range(FLOW_BUCKETS)) - connection.claimed()
        rate_bps = forecast.moving_bps if some else lane.rate_bps
        regret = lane.regret.after_move(forecast, old, path, router.now)
        target = next((each for each in lanes if each.path == path), None)
        if target is None:
            lanes.append(target := Lane(connection.candidate(path), regret))
        target.buckets |= buckets
        target.rate_bps += rate_bps
        if some:
            lane.buckets, lane.rate_bps = lane.buckets - some, lane.rate_bps - rate_bps
            lane.regret, regret.promise = Regret(connection.penalty, router.now), None
            cause += f"; {len(some)} of its flows moved"
        else:
            if lane is lanes[0]:
                lanes.insert(0, lanes.pop(lanes.index(target)))
            lanes.remove(lane)
        lanes[0].buckets = set()
        self._pool.commit({old: -rate_bps, path: rate_bps})
        if (hold_s := self._hold_s(connection, forecast, old, path)) > 0:
            connection.held = set(buckets)
            router.after(hold_s, lambda: self._release(connection))
        log_switch(router, connection, old, path, cause)
        connection.worked_at = router.now
        self.install(connection)

    def _hold_s(self, connection: Connection, forecast: Forecast, old: Path, new: Path) -> float:
        """By how much packets on the new path could overtake those still on the old."""
        route = connection.route
        if route.duplicate or (route.protected and self._pool.is_layered(new)):
            return 0.0  # the link layer keeps them in order
        if not (here := forecast.path(old)) or connection.pps < 2:
            return 0.0
        lead_ms = here.quality.delay_ms + 3 * here.quality.jitter_ms
        lead_ms -= sum([entry.record.base_delay_ms for _, entry in self._pool.steps(new)])
        # A growing queue is ahead of its reports. On a link with room, it may have doubled.
        queue_s = sum([entry.queue_ms for _, entry in self._pool.steps(old)]) / 1000
        growth_s = k.TICK_S / 2 if here.overflow else min(k.TICK_S / 2, queue_s)
        return min(k.SILENCE_S, lead_ms / 1000 + growth_s)

    def _release(self, connection: Connection) -> None:
        if connection.held:
            connection.held = set()
            self.install(connection)

    # The route

    def install(self, connection: Connection) -> None:
        """Bring the spares up to date, and tell the forwarder if anything has changed."""
        pool, lanes, rules = self._pool, connection.lanes, self._router.classes[connection.class_id]
        first = lanes[0].path if lanes else ()
        if not lanes or (connection.route.paths[:1] == (first,) and not pool.steps(first)):
            return
        duplicate = rules.copies > 1
        lanes[1:] = [e for e in lanes[1:] if e.buckets and e.rate_bps > 10 and not duplicate]
        protected = pool.is_layered(first) and not connection.held and len(lanes) == 1
        connection.spares = [connection.candidate(p) for p in self._finder.spares(connection)]
        ways, buckets = [lane.way for lane in lanes], b""
        forecast = self._finder.forecast(connection)
        if duplicate:
            self._untrap(connection)
            ways = [lanes[0].way]
            ways += [w for w in connection.spares[:1] if self._is_fit(connection, w, forecast)]
            protected &= pool.is_layered(ways[0].path) and pool.is_layered(ways[-1].path)
        elif protected:
            fit = [w for w in connection.spares if self._is_fit(connection, w, forecast)]
            ways += [way for way in fit if pool.is_layered(way.path)]
        elif len(lanes) > 1 or connection.held:
            claims = {bucket: i for i, lane in enumerate(lanes) for bucket in lane.buckets}
            claims |= dict.fromkeys(connection.held, HOLD)
            buckets = bytes([claims.get(bucket, 0) for bucket in range(FLOW_BUCKETS)])
        paths = tuple([way.path for way in ways])
        tags = tuple([self._tag(connection, way) for way in ways])
        qualities = [pool.quality(path) for path in paths if protected]
        delays_ms = tuple([float(round(each.delay_ms)) for each in qualities if each])
        fields = (paths, tags, buckets, duplicate, False, protected, delays_ms)
        if fields != connection.route:
            connection.route = route = Route(*fields)
            self._router.set_route(connection.destination, connection.class_id, route)

    def _is_fit(self, connection: Connection, spare: Candidate, forecast: Forecast) -> bool:
        """Whether a packet that took this spare would still be worth having."""
        there, rules = forecast.path(spare.path), forecast.rules
        if not there or not self._finder.permits(connection, spare.path):
            return False
        if not (here := forecast.path(connection.lanes[0].path)):
            return spare.path in connection.route.paths or there.risk < k.SPARE_RISK
        lag_ms = there.quality.delay_ms - here.quality.delay_ms
        is_timely = lag_ms <= (rules.repair_ms or DEFAULT_REPAIR_MS)
        is_within = strain(there[0], rules.limits) <= max(1.0, strain(here[0], rules.limits))
        is_safe = there.risk < here.risk + k.SPARE_RISK
        return is_safe and (rules.copies > 1 or (is_timely and is_within))

    def _untrap(self, connection: Connection) -> None:
        lane, spares = connection.lanes[0], connection.spares
        is_trapped = not spares or overlap(spares[0].path, kept_apart(lane.path)) >= SHARED_LINK
        if is_trapped and (pair := self._finder.disjoint_pair(connection, lane.path)):
            log_switch(self._router, connection, lane.path, pair[0], "the copies' paths overlap")
            lane.way, *connection.spares = [connection.candidate(path) for path in pair]

    def _tag(self, connection: Connection, way: Candidate) -> int:
        if way.path not in connection.route.paths or not way.tag:
            tag = self._tags.get(connection.destination, 0) % 255 + 1
            while tag in connection.route.tags:
                tag = tag % 255 + 1
            way.tag = self._tags[connection.destination] = tag
            way.counts, way.leak, way.pps = None, 0.0, 0.0
            way.sent = self._router.sent_on(connection.destination, tag)
        return way.tag


def _pick(flows: dict[int, float], wanted_bps: float) -> set[int]:
    """The largest flows that fit in the amount, or else the smallest that is not a trickle."""
    ranked = sorted(flows, key=lambda bucket: -flows[bucket])
    chosen, left_bps = set(), 1.1 * wanted_bps
    for bucket in ranked[1:]:
        if flows[ranked[0]] / 100 < flows[bucket] <= left_bps:
            chosen.add(bucket)
            left_bps -= flows[bucket]
    return chosen or set([b for b in ranked if flows[b] > flows[ranked[0]] / 10][-1:])
