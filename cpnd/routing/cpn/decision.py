"""The one rule by which `cpn` chooses. docs/internals/routing.md tells it in words.

1. A path has a forecast: its measured quality, and a risk that it fails the traffic.
2. A rival's gain is the share of the cost that it saves, beyond the forecast's uncertainty.
3. Gain that is forgone adds up, as regret. Traffic moves when that reaches the price of a move.
4. A move that does not bring what it promised adds to the uncertainty of going back.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

from cpnd.routing.base import TrafficClass
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.pool import Entry, HopPool
from cpnd.routing.goals import Quality, expected_cost, in_series, make_quality
from cpnd.routing.paths import NODE_MASK, Edge, Path, edges_of

_new_tuple = tuple.__new__


class Outlook(NamedTuple):
    quality: Quality
    risk: float  # the odds that a packet meets an outage, or a relay that drops it
    overflow: float  # by what share the traffic would exceed the room on the fullest link


class Forecast:
    """What paths would be like for some traffic, and not merely what they are like now."""

    def __init__(
        self,
        pool: HopPool,
        rules: TrafficClass,
        packet_bits: float = 0.0,
        moving_bps: float = 0.0,  # the traffic to be placed; with none, load is left out
        carrying: Collection[Edge] = (),  # the links that have it already
        suspicion: dict[int, float] | None = None,  # the share that a relay drops
        spills: bool = False,  # the engine sends by spare paths what does not fit
        hopeful: bool = False,  # as if no link lost anything
        root: int = 0,  # where the paths begin, if not at this node
    ) -> None:
        self.pool, self.rules, self.packet_bits = pool, rules, packet_bits
        self.moving_bps, self.carrying, self.suspicion = moving_bps, carrying, suspicion or {}
        self.spills, self.hopeful, self.root = spills, hopeful, root
        self.delay_ms = self.loss = self.risk = self.overflow = 0.0  # of the link last examined

    def examine(self, edge: Edge, entry: Entry) -> None:
        """Forecast one link. The figures are left in fields, as a search examines thousands."""
        self.delay_ms, self.loss = entry.delay_ms, 0.0 if self.hopeful else entry.loss
        self.risk = self.overflow = 0.0
        is_reluctant = (
            bool(self.pool.relays) and edge[0] in self.pool.relays and edge[0] != self.root
        )
        if entry.backup or is_reluctant:
            self.risk = k.BACKUP_RISK * (entry.backup + is_reluctant)
        if entry.doubt or self.suspicion:
            doubt = min(k.MOST_DOUBT, entry.doubt + self.suspicion.get(edge[1] & NODE_MASK, 0.0))
            self.risk += doubt / (1 - doubt)
        if entry.capacity_bps:
            self.delay_ms += 1000 * self.packet_bits / entry.capacity_bps
            if self.moving_bps:
                room_bps = entry.capacity_bps * (k.FULL if edge in self.carrying else k.ROOMY)
                room_bps *= k.SPILL_ROOM if self.spills else 1
                load_bps = entry.others_bps + self.pool.own_bps.get(edge, 0.0)
                load_bps += 0.0 if edge in self.carrying else self.moving_bps
                overflow = max(0.0, load_bps / room_bps - 1)
                self.overflow = min(overflow, k.SPILL_RISK) if self.spills else overflow

    def link(self, edge: Edge, entry: Entry) -> Outlook:
        self.examine(edge, entry)
        quality = make_quality(self.delay_ms, entry.jitter_ms, self.loss, 1)
        return _new_tuple(Outlook, (quality, self.risk, self.overflow))

    def path(self, path: Path, shared: Collection[Edge] = ()) -> Outlook | None:
        """Less its `shared` links. None if a link is down or unknown."""
        delay_ms = variance = risk = overflow = 0.0
        delivered, hops = 1.0, 0
        for edge, entry in self.pool.steps(path):
            if not shared or edge not in shared:
                self.examine(edge, entry)
                delay_ms += self.delay_ms
                variance += entry.jitter_ms * entry.jitter_ms
                delivered *= 1 - self.loss
                risk, overflow, hops = risk + self.risk, max(overflow, self.overflow), hops + 1
        quality = make_quality(delay_ms, math.sqrt(variance), 1 - delivered, hops)
        return _new_tuple(Outlook, (quality, risk, overflow)) if hops else None

    def price(self, outlook: Outlook) -> float:
        quality, risk, overflow = outlook
        return expected_cost(self.rules.goal, self.rules.limits, quality, risk + overflow)

    def cost(self, path: Path, shared: Collection[Edge] = ()) -> float:
        outlook = self.path(path, shared)
        return self.price(outlook) if outlook else math.inf

    def uncertainty(self, path: Path, rival: Path, margin: float) -> float:
        """How much less the path may really cost. An error on a link that both take cancels."""
        shared, steps = set(edges_of(rival)), self.pool.steps(path)
        whole = in_series([self.link(edge, entry).quality for edge, entry in steps])
        own = in_series(entry.record.quality for edge, entry in steps if edge not in shared)
        jitter_ms = max(own.jitter_ms, (self.pool.quality(rival) or own).jitter_ms)
        errors = (
            margin * own.delay_ms + k.JITTER_ERROR * jitter_ms,
            k.SHARE_ERROR * own.jitter_ms,
            k.SHARE_ERROR * own.loss,
        )
        delay_ms, jitter_ms, loss = (
            max(0.0, figure - max(error, least))
            for figure, error, least in zip(whole, errors, k.LEAST_ERROR, strict=False)
        )
        goal = self.rules.goal
        return goal(whole) - goal(Quality(delay_ms, jitter_ms, loss, whole.hops))

    def recovery(self, path: Path) -> float:
        """How much its links gained when our traffic left them, as those that it filled would."""
        entries = (entry for edge, entry in self.pool.steps(path) if edge not in self.carrying)
        pairs = ((e.left, e.record.quality._replace(delay_ms=e.drained_ms)) for e in entries)
        return sum(max(0.0, self.rules.goal(a) - self.rules.goal(b)) for a, b in pairs if a)

    def backlog(self, path: Path, hold_s: float) -> float:
        """What it costs that packets held for this long then meet the path all at once."""
        capacities = [
            entry.capacity_bps for _, entry in self.pool.steps(path) if entry.capacity_bps
        ]
        outlook = self.path(path) if capacities and hold_s > 0 else None
        if not outlook:
            return 0.0
        quality, queue_ms = outlook.quality, 1000 * hold_s * self.moving_bps / min(capacities)
        goal = self.rules.goal
        return goal(quality._replace(delay_ms=quality.delay_ms + queue_ms)) - goal(quality)

    def crowd(self, path: Path, rival: Path) -> int:
        """How many more sources like this one could make the move, if not all of them should."""
        shared, steps = set(edges_of(rival)), self.pool.steps(path)
        others_bps = max((e.others_bps for edge, e in steps if edge not in shared), default=0.0)
        traffic = self.packet_bits, self.moving_bps + others_bps, self.carrying
        together = Forecast(self.pool, self.rules, *traffic, self.suspicion, self.spills)
        is_tight = any(each and each.overflow for each in (self.path(path), together.path(rival)))
        return round(others_bps / self.moving_bps) if is_tight and self.moving_bps else 0


class Fading:
    """Evidence that fades, and twice as slowly each time that it has to be renewed."""

    def __init__(self, half_life_s: float) -> None:
        self._half_life_s, self._doublings = half_life_s, 0
        self._level, self._at = 0.0, -math.inf

    def level(self, now: float) -> float:
        return self._level * math.exp2((self._at - now) / self._half_life_s / 2**self._doublings)

    def renew(self, level: float, now: float) -> None:
        if level > 2 * self.level(now):  # or else it is the same trouble, seen again
            again = now - self._at < k.FORGET_S
            self._doublings = min(k.MOST_DOUBLINGS, self._doublings + 1) if again else 0
        self._level, self._at = max(level, self.level(now)), now


class Regret:
    """Whether one lane of traffic should leave its path."""

    def __init__(self, penalty: Fading, since: float, is_guess: bool = False) -> None:
        self.penalty = penalty  # in the goal's unit; a connection's lanes share it
        self.since = since
        self.is_guess = is_guess  # it took this path for want of another, so may move for nothing
        # The old links, the new ones' cost, and the saving.
        self.promise: tuple[list[Edge], float, float] | None = None
        self.total_s = self.price_s = self.toll_s = self.gain = self._at = 0.0

    def weigh(
        self,
        forecast: Forecast,
        path: Path,
        rival: Path,
        margin: float,
        chance: float,
        now: float,
        hold_s: float = 0.0,
    ) -> None:
        """Take a new look. `chance`, from 0 to 1, keeps sources from moving all together.

        `hold_s` is how long the move would hold packets back, to keep them in order.
        """
        if now - self.since >= k.SETTLE_S:
            self.learn(forecast, path, now)
        backlog = forecast.backlog(rival, hold_s)
        whole = self._gain(forecast, path, rival, margin, now, backlog)
        gain = min(k.MOST_GAIN, whole)
        if gain > 0:  # the backlog may stand until the move is judged; all the gain pays for it
            self.toll_s = k.SETTLE_S * backlog / forecast.cost(path) * gain / whole
        if gain > 0 and self.gain > 0:
            self.total_s += min(gain, self.gain) * (now - self._at)
        elif gain > 0:
            self.total_s = 0.0
            is_free = self.is_guess and now - self.since < k.SETTLE_S
            self.price_s = 0.0 if is_free else k.MOVE_PRICE_S
            self.price_s += (
                chance * k.CROWD_PRICE_S * min(k.MOST_CROWD, forecast.crowd(path, rival))
            )
        self.gain, self._at = gain, now

    def _gain(
        self, forecast: Forecast, path: Path, rival: Path, margin: float, now: float, backlog: float
    ) -> float:
        if rival == path:
            return 0.0
        here, there, goal = forecast.path(path), forecast.path(rival), forecast.rules.goal
        if not here or not there:
            return 0.0
        if not forecast.spills and 0 < there.overflow >= k.ROOMY * here.overflow > 0:
            return 0.0  # it would only take its queue along
        cost, penalty = forecast.price(here), self.penalty.level(now)
        saving, error = cost - forecast.price(there), forecast.uncertainty(path, rival, margin)
        penalty = min(penalty, 2 * (forecast.recovery(rival) + error + backlog)) if penalty else 0.0
        if len(rival) == 2 < len(path) and saving + error / 2 >= penalty:
            return max(k.DIRECT_GAIN, saving / cost)  # a direct link has the benefit of the doubt
        # Only measurements are uncertain. What a rival saves in risk counts in full.
        measured = max(0.0, goal(here.quality) - goal(there.quality))
        return (saving - min(penalty + error, measured)) / cost

    def wait_s(self) -> float:
        """How long until the move is paid for, if the gain lasts."""
        return (
            max(0.0, self.price_s + self.toll_s - self.total_s) / self.gain
            if self.gain > 1e-9
            else math.inf
        )

    def after_move(self, forecast: Forecast, path: Path, rival: Path, now: float) -> "Regret":
        """The traffic leaves `path`, which is judged now if it has not been yet."""
        self.learn(forecast, path, now)
        for _, entry in forecast.pool.steps(path):
            entry.left, entry.left_at = entry.record.quality, now
            entry.drained_ms = entry.left.delay_ms
        here, there, goal = forecast.path(path), forecast.path(rival), forecast.rules.goal
        if not here or not there:
            return Regret(self.penalty, now, is_guess=True)
        saving = max(0.0, goal(here.quality) - goal(there.quality))
        regret, old = Regret(self.penalty, now), edges_of(path)
        regret.promise = old, forecast.cost(rival, old), saving
        return regret

    def learn(self, forecast: Forecast, path: Path, now: float) -> None:
        """Trouble that followed the traffic here would follow it anywhere, as its own queue does.

        So a path must promise twice what this move failed to bring, as far as its own recovery,
        the move's backlog or an error of measurement could explain that.
        """
        if self.promise and forecast.path(path):
            old, promised, saving = self.promise
            missed = min(saving, forecast.cost(path, old) - promised)
            if missed > saving / 2:
                self.penalty.renew(2 * missed + self.penalty.level(now), now)
        self.promise = None
