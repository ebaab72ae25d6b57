"""Says when a link is next pinged: when its figures are older than its use allows.

A link that nothing uses rests, and its two ends take turns to send a keepalive.
"""

import math
from typing import NamedTuple, Protocol

from cpnd.engine.interface import LinkModel
from cpnd.protocol.monitor import constants as k
from cpnd.protocol.monitor.liveness import Liveness
from cpnd.routing.base import RELAYS_FREELY, Link
from cpnd.routing.tables import TokenBucket


class Policy(NamedTuple):
    """What the network file and the routing algorithm ask of all links."""

    tunnel_mtu: int = 0
    keepalive_s: float = k.STEADY_S
    wants_layer: bool = False
    steady_pings: bool = True
    prices_doubt: bool = False
    relays: int = RELAYS_FREELY


class Owner(Protocol):
    """What the monitors of one node share."""

    policy: Policy
    links: dict[int, Link]
    busy: set[int]  # hops
    wanted_at: float  # when any link was last used or woken

    def has_detour(self, link: Link) -> bool: ...

    def on_state(self, link: Link) -> None: ...

    def on_quality(self, link: Link) -> None: ...


class Pace:
    def __init__(self, link: Link, owner: Owner, liveness: Liveness) -> None:
        self._link, self._owner, self._liveness = link, owner, liveness
        self.asked_at = self.wanted_at = self.data_at = self._stream_at = -math.inf
        self._our_turn_at: float | None = None  # if the peer has pinged since this end did
        self._is_curious, self._packets = False, 0  # of data, since the last ping
        self._extra = TokenBucket(*k.EXTRA_PINGS)

    @property
    def may_rest(self) -> bool:
        return not self._owner.policy.steady_pings

    @property
    def busy_s(self) -> float:
        return k.BUSY_S * max(1.0, len(self._owner.busy) / k.BUSY_LINKS)

    @property
    def slowdown(self) -> float:
        return max(1.0, len(self._owner.links) / k.QUIET_LINKS)

    @property
    def _steady_s(self) -> float:
        return min(self._owner.policy.keepalive_s, k.STEADY_S * self.slowdown)

    # What happens

    def want(self, now: float) -> None:
        self.wanted_at = self._owner.wanted_at = now

    def on_data(self, packets: int, is_unbroken: bool, now: float) -> None:
        if is_unbroken or now - self.data_at <= k.LONE_S:
            self._stream_at = now
        self.data_at, self._packets = now, self._packets + packets
        self.want(now)

    def on_asked(self, now: float) -> None:
        self.asked_at, self._is_curious, self._our_turn_at, self._packets = now, False, None, 0

    def take_turn(self, chance: float, now: float) -> None:
        """A little early, so that the peer need not ask twice; at random, so that turns form."""
        self._our_turn_at = now + (0.94 + 0.04 * chance) * self._owner.policy.keepalive_s

    def be_curious(self, now: float) -> None:
        """The delay may have changed, and one more ping would tell."""
        self._is_curious = self._is_curious or self._extra.take(now)

    # When to ping

    def retry_s(self, now: float) -> float:
        is_in_use = now - self.wanted_at < k.FRESH_S or self._is_watched(now)
        return k.URGENT_S if is_in_use else k.ALERT_S

    def _is_watched(self, now: float) -> bool:
        """Traffic keeps off a link that flaps, so only pings can tell whether it still does."""
        return self._link.doubt > 0 and (not self.may_rest or now - self.wanted_at < k.MEMORY_S)

    def interval_s(self, model: LinkModel, now: float) -> float:
        """As the link's use asks, while it answers in time."""
        if self.data_at <= self.asked_at:
            is_shunned = self._is_watched(now) and now - self.data_at > k.FRESH_S
            return k.ALERT_S if is_shunned else math.inf
        if self.data_at - model.answered_at >= k.FRESH_S + self._liveness.round_trip_s:
            return self.busy_s if self._stream_at > self.asked_at else k.STEADY_S
        is_earned = model.is_suspect or self._packets >= k.PACKETS_PER_PING
        least_s = max(k.ALERT_S, self.busy_s)
        if model.is_full and model.rate_bps and not model.is_suspect:
            least_s = max(least_s, min(k.PING_BITS / k.PING_SHARE / model.rate_bps, k.STEADY_S))
        return least_s if is_earned else k.FRESH_S

    def due_while_alive(self, interval_s: float, now: float) -> float:
        asked_at, keepalive_s = self.asked_at, self._owner.policy.keepalive_s
        if self._is_curious:
            return asked_at + k.URGENT_S
        return min(
            asked_at + min(interval_s, math.inf if self.may_rest else self._steady_s),
            max(self._liveness.late_at(now), asked_at) + self.retry_s(now),
            # The peer's ping is a keepalive too, but this end never misses two turns in a row.
            self._our_turn_at or asked_at + keepalive_s,
            asked_at + 2 * keepalive_s,
        )

    def due_while_dead(self, since: float, now: float) -> float:
        out_s = self.asked_at - since
        longest_s = max(self._steady_s, self.absent_interval_s(out_s, now))
        return self.asked_at + min(max(self.retry_s(now), k.DOWN_SHARE * out_s), longest_s)

    def absent_interval_s(self, out_s: float, now: float) -> float:
        """How seldom a link that has been out for so long may be tried, on a node that is idle."""
        policy = self._owner.policy
        if policy.steady_pings or now - self._owner.wanted_at < policy.keepalive_s:
            return 0.0
        return min(k.ABSENT_SHARE * out_s, policy.keepalive_s)
