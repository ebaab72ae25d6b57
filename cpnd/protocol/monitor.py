"""Watches one link: pings it as often as its use warrants, and keeps its `Link` current.

A link is pinged when something wants to know: data has left on it, routing has woken it, or an
answer is overdue. Otherwise it rests, and its two ends take turns to send a keepalive.
"""

import math
from typing import NamedTuple, Protocol

from cpnd.protocol import mtu, wire
from cpnd.protocol.capacity import CapacityMeter
from cpnd.protocol.context import Context
from cpnd.protocol.engine import LinkModel, Priority
from cpnd.protocol.liveness import SILENCE_S, Liveness
from cpnd.protocol.load import Load
from cpnd.protocol.messages import WORD, HearingPing, MtuProbe, MtuReply, Ping, Pong, encode, signed
from cpnd.protocol.meter import LinkMeter, differs_sharply
from cpnd.protocol.outages import MEMORY_S, Outages
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message
from cpnd.routing.tables import TokenBucket

# The times between pings
URGENT_S = 0.02  # an answer is overdue on a link in use: enough tries fit into `SILENCE_S`
BUSY_S = 0.04  # data flows, and no receipts vouch for it
ALERT_S = 0.1  # an answer is overdue on an idle link, or the link flaps or is being probed
STEADY_S = 1.0  # for algorithms that keep tables, and for peers of release 1
FRESH_S = 2.0  # figures this old still serve a link in light use, for 70 bytes a second
PING_SHARE = 0.004  # of a link's load, where receipts vouch for the data and pings only measure
DOWN_SHARE = 1 / 30  # of an outage's length so far, up to `STEADY_S`
EXTRA_PINGS = (0.2, 8.0)  # a second, and at once: to confirm a change of delay

LONE_S = 0.25  # a packet this long after the last is no stream, and earns no ping of its own
EXCHANGE_BITS = 8 * 140  # a ping and its pong

_NODE = bytes([wire.NODE])
_PROBE_OVERHEAD = wire.FRAME_OVERHEAD + 1 + len(encode(MtuProbe(bytes(256)))) - 256
_NO_MODEL = LinkModel()


class Policy(NamedTuple):
    """What the network file and the routing algorithm ask of all links."""

    tunnel_mtu: int = 0
    keepalive_s: float = STEADY_S
    wants_layer: bool = False
    steady_pings: bool = True
    prices_doubt: bool = False


class Owner(Protocol):
    policy: Policy
    busy: set[int]  # hops
    wanted_at: float  # when any link was last used or woken

    def slowdown(self, busy: bool) -> float:
        """By how much a node with very many links stretches its intervals."""

    def absent_interval_s(self, out_s: float) -> float:
        """How seldom a link that has been out for so long may be tried."""

    def has_detour(self, link: Link) -> bool: ...

    def on_state(self, link: Link) -> None: ...

    def on_quality(self, link: Link) -> None: ...


class LinkMonitor:
    def __init__(self, context: Context, link: Link, owner: Owner) -> None:
        self._engine, self._timers, self._random = context.engine, context.timers, context.random
        self._owner, self.link, now = owner, link, context.timers.now
        self.meter, self.liveness, self.outages = LinkMeter(), Liveness(), Outages()
        self.mtu = mtu.MtuSearch(self._send_mtu_probe)
        self._load, self._capacity, self._model = Load(now), CapacityMeter(), _NO_MODEL
        self.is_recent = False  # the peer is of a release after the first
        self.is_alive = False  # it answers. `link.up` differs only while it is held down
        self.failures = 0
        self.changed_at = now
        self.data_at = self._stream_at = self._wanted_at = -math.inf
        self._failed_at = self._asked_at = -math.inf
        self._our_turn_at: float | None = None  # if the peer has pinged since this end did
        self._is_outage = self._is_curious = False
        self._receipt_trip_s, self._probe_bytes = 0.0, 0
        self._told = link.quality, link.doubt
        self._extra = TokenBucket(*EXTRA_PINGS)
        self._timer: Timer | None = None
        self._look_at = math.inf
        self._engine.set_link(link.hop, self.mtu.size, False)
        self._engine.watch_link(link.hop)

    @property
    def may_rest(self) -> bool:
        return self.is_recent and not self._owner.policy.steady_pings

    def send(self, message: Message, priority: Priority = Priority.URGENT) -> None:
        self._engine.send_frame(self.link.hop, _NODE + encode(message), priority)

    def on_session(self, peer_restarted: bool) -> None:
        if peer_restarted:
            # What it knew is gone, which algorithms learn from the link's going down.
            self.fail()
            self.meter, self.outages, self._is_outage = LinkMeter(), Outages(), False
        self._look(ask=True)

    def on_busy(self) -> None:
        if self._timer:
            self._look()

    def on_doubt(self) -> None:
        if self._timer:
            self._look(ask=not self.liveness.is_waiting)

    def wake(self) -> None:
        now = self._wanted_at = self._owner.wanted_at = self._timers.now
        if now - self._asked_at >= FRESH_S and self._timer:
            self._look(ask=True)

    def check(self) -> None:
        """Ping now, if there is a session."""
        if self._timer:
            self._look(ask=True)

    def pause(self) -> None:
        """Send nothing until there is a session."""
        if self._timer:
            self._timer.cancel()
        self._timer, self._look_at = None, math.inf
        self._owner.busy.discard(self.link.hop)

    # Asking

    def _on_timer(self) -> None:
        self._look_at = math.inf
        self._look()

    def _look(self, ask: bool = False) -> None:
        now, liveness = self._timers.now, self.liveness
        self._read_engine(now)
        is_late = self.is_alive and now >= liveness.late_at(now) + self._retry_s(now)
        is_dead = is_late and liveness.is_dead(self.link.quality.loss, now)
        if ask or now >= self._ping_at(now):
            self._asked_at, self._is_curious, self._our_turn_at = now, False, None
            liveness.ask(now, self._load.queued_s())
            is_urgent = is_late or (self._is_outage and not self.is_alive)
            priority = Priority.URGENT if is_urgent else Priority.CONTROL
            kind = HearingPing if is_late and self.is_recent and liveness.is_hearing(now) else Ping
            self.send(kind(wire.stamp_of(now), is_urgent), priority)
        if is_dead:
            self.fail()
        self._publish(now)
        self._arm_next(now)

    def _arm_next(self, now: float) -> None:
        look_at = self._ping_at(now)
        if self.link.hop in self._owner.busy:
            look_at = min(look_at, now + BUSY_S * self._owner.slowdown(True))
        elif self._is_sampling(now):
            look_at = min(look_at, now + LONE_S)  # to see the load fall
        self._arm(look_at)

    def _arm(self, at: float) -> None:
        if at != self._look_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._look_at = self._timers.at(at, self._on_timer), at

    def _retry_s(self, now: float) -> float:
        is_in_use = now - self._wanted_at < FRESH_S or self._is_watched(now)
        return URGENT_S if is_in_use else ALERT_S

    def _is_watched(self, now: float) -> bool:
        """Traffic keeps off a link that flaps, so only pings can tell whether it still does."""
        return self.link.doubt > 0 and (not self.may_rest or now - self._wanted_at < MEMORY_S)

    def _ping_at(self, now: float) -> float:
        asked_at, liveness, owner = self._asked_at, self.liveness, self._owner
        retry_s, keepalive_s = self._retry_s(now), owner.policy.keepalive_s
        steady_s = min(keepalive_s, STEADY_S * owner.slowdown(False))
        if not self.is_alive:
            out_s = asked_at - max(self._failed_at, self.changed_at)
            longest_s = max(steady_s, owner.absent_interval_s(out_s))
            return asked_at + min(max(retry_s, DOWN_SHARE * out_s), longest_s)
        if self._is_curious:
            return asked_at + URGENT_S
        interval_s = min(self._interval_s(now), math.inf if self.may_rest else steady_s)
        due_at = min(asked_at + interval_s, max(liveness.late_at(now), asked_at) + retry_s)
        # The peer's ping is a keepalive too, but this end never misses two turns in a row.
        turn_at = self._our_turn_at or asked_at + keepalive_s
        return min(due_at, turn_at, asked_at + 2 * keepalive_s)

    def _interval_s(self, now: float) -> float:
        """As the link's use asks, while it answers in time."""
        interval_s, model = math.inf, self._model
        if self.data_at > self._asked_at:
            busy_s = BUSY_S * self._owner.slowdown(True)
            if self.data_at - model.answered_at < FRESH_S + self.liveness.round_trip_s:
                share_s = EXCHANGE_BITS / PING_SHARE / max(self._load.bps, 1.0)
                interval_s = ALERT_S if model.in_doubt else min(max(busy_s, share_s), FRESH_S)
            else:
                interval_s = busy_s if self._stream_at > self._asked_at else STEADY_S
        elif self._is_watched(now) and now - self.data_at > FRESH_S:
            interval_s = ALERT_S
        if self.mtu.searching and not self.liveness.is_waiting:
            interval_s = min(interval_s, ALERT_S)
        return interval_s

    def _read_engine(self, now: float) -> None:
        link, load, busy = self.link, self._load, self._owner.busy
        old, new = load.counts, self._engine.link_counts(link.hop)
        was_busy, has_data = link.hop in busy, new.data_packets > old.data_packets
        if load.update(new, self._probe_bytes, math.inf if was_busy else 0.0, now):
            self.mtu.large_at = now
        link.load_bps, self._probe_bytes = load.bps, 0
        if new.received > old.received:
            self.liveness.heard_at = now
        if has_data:
            if was_busy or now - self.data_at <= LONE_S:
                self._stream_at = now
            self.data_at = self._wanted_at = self._owner.wanted_at = now
            busy.add(link.hop)
        else:
            busy.discard(link.hop)
            self._engine.watch_link(link.hop)
        self._model = self._engine.link_model(link.hop) if link.layered else _NO_MODEL
        if link.layered and self.is_alive:
            self._read_model(self._model, now)

    def _read_model(self, model: LinkModel, now: float) -> None:
        self.liveness.on_proof(model.answered_at)
        self.link.capacity_bps = model.rate_bps or None
        self.link.queue_ms, self.link.repeats = 1000 * model.waiting_s, model.repeats
        trip_s, known_s = model.round_trip_s - model.line_queue_s, self._receipt_trip_s
        # Receipts show at once that the round trip has changed. Only pings tell in which direction.
        if abs(trip_s - known_s) > max(
            known_s / 4, 2 * self.meter.delay.bound / 1000, URGENT_S / 4
        ):
            self._receipt_trip_s = trip_s
            self._is_curious = self._is_curious or (known_s > 0 and self._extra.take(now))

    # Up and down

    def fail(self) -> None:
        if self.is_alive:
            now = self._failed_at = self._timers.now
            self.is_alive, self._is_outage = False, True
            self.failures += 1
            self._publish(now)
            if self._timer:
                self._arm_next(now)

    def _recover(self, asked_at: float, now: float) -> None:
        # If a ping from before the silence is answered, nothing was lost: a stall is no outage.
        if self._is_outage and asked_at > self._failed_at - SILENCE_S:
            self.outages.add(now - self._failed_at + SILENCE_S, now)
        self.is_alive = True
        self.mtu.restart()

    def _publish(self, now: float) -> None:
        """Tell the owner of a change of state, or a sharp one of the figures."""
        link, owner, up = self.link, self._owner, self.is_alive
        link.doubt = self.outages.doubt(now)
        if not link.up and self._is_outage and not owner.policy.prices_doubt:
            has_detour = link.doubt > 0 and owner.has_detour(link)
            up = up and not (has_detour and now < self.outages.held_until())
        quality, doubt = self._told
        if up != link.up:
            link.up, self.changed_at, self._told = up, now, (link.quality, link.doubt)
            self._engine.set_link(link.hop, self.mtu.size, up)
            owner.on_state(link)
        elif up and (differs_sharply(quality, link.quality) or link.doubt < doubt / 2):
            self._told = link.quality, link.doubt
            owner.on_quality(link)

    # Answering, and hearing answers

    def on_ping(self, ping: Ping, at: float) -> None:
        now = self.liveness.heard_at = self._timers.now
        counts = self._engine.link_counts(self.link.hop)
        held_us = min(WORD, max(0, int((now - at) * 1e6)))
        expected, received = counts.expected & WORD, counts.received & WORD
        self.send(Pong(ping.stamp, ping.urgent, wire.stamp_of(at), held_us, expected, received))
        if isinstance(ping, HearingPing) and self.is_alive:
            self.liveness.on_proof(now)
        elif ping.urgent:
            self.liveness.complained_at = now
        if self.may_rest:
            # A little early, so that the peer need not ask twice; at random, so that turns form.
            share = self._random.uniform(0.94, 0.98)
            self._our_turn_at = now + share * self._owner.policy.keepalive_s
        # The peer may know better: it misses our answers, or it has reached a link that is down.
        is_news = not self.is_alive or (
            self.liveness.complained_at == now and not self.liveness.is_waiting
        )
        if is_news and self._timer and now - self._asked_at >= 2 * ALERT_S:
            self._look(ask=True)
        elif self._timer and self.may_rest:
            self._rearm(now)

    def on_pong(self, pong: Pong, at: float) -> None:
        now, link, meter = self._timers.now, self.link, self.meter
        elapsed_us = signed(wire.stamp_of(at) - pong.echo)
        if not 0 <= pong.held_us <= elapsed_us + 1 or not self._timer:
            return
        round_trip_us, asked_at = max(0, elapsed_us - pong.held_us), at - elapsed_us / 1e6
        self.liveness.on_pong(asked_at, round_trip_us / 1e6, now)
        self._load.on_answer(pong.received, now)
        reading, own_queue_ms = signed(pong.arrived - pong.echo), 1000 * self._model.line_queue_s
        meter.add_round_trip(round_trip_us, reading, own_queue_ms, pong.urgent, now)
        link.base_delay_ms, link.quality = meter.base_delay_ms, meter.quality()
        link.measured_at = now
        if not link.layered and self._capacity.observe(
            link, pong.received, self._load.frame_bits, now
        ):
            meter.forget_loss()
        self._take_counts(pong.expected, pong.received, now)
        if not self.is_alive:
            self._recover(asked_at, now)
        self._check_mtu(asked_at, now)
        self._publish(now)
        matters = not self.may_rest or now - max(self._wanted_at, self.changed_at) < FRESH_S
        if matters and meter.delay.unsure and not self._is_curious:
            self._is_curious = self._interval_s(now) > BUSY_S and self._extra.take(now)
        self._rearm(now)

    def _rearm(self, now: float) -> None:
        self._arm(min(self._ping_at(now), self._look_at if self._is_sampling(now) else math.inf))

    def _is_sampling(self, now: float) -> bool:
        return now - self.data_at < 2 * FRESH_S

    def on_counts(self, expected: int, received: int) -> None:
        self._take_counts(expected, received, self._timers.now)
        self._publish(self._timers.now)

    def _take_counts(self, expected: int, received: int, now: float) -> None:
        if not self.is_alive:
            self.meter.skip_counts()
        lost = self.meter.add_counts(expected, expected - received - self.mtu.unanswered, now)
        if lost and now - self.mtu.large_at < FRESH_S + self.liveness.round_trip_s:
            self.mtu.suspect()
        self.link.quality = self.meter.quality()

    # The MTU

    def _check_mtu(self, asked_at: float, now: float) -> None:
        size = self.mtu.size
        self.mtu.step(asked_at, now, self._wanted_bytes)
        if self.mtu.size < size:
            self.meter.forget_loss()  # it was of frames that will now be split
            self._engine.set_link(self.link.hop, self.mtu.size, self.link.up)

    def _outer_bytes(self) -> int:
        addresses = self._engine.link_addresses(self.link.hop)
        return wire.outer_bytes(addresses[0][0] if addresses else "")

    def _wanted_bytes(self) -> int:
        return mtu.wanted_bytes(self._owner.policy.tunnel_mtu, self._outer_bytes())

    def _send_mtu_probe(self, size: int) -> None:
        self._probe_bytes += size
        body = _NODE + encode(MtuProbe(bytes(size - _PROBE_OVERHEAD)))
        self._engine.send_frame(self.link.hop, body, Priority.URGENT, True)

    def on_mtu_probe(self, probe: MtuProbe) -> None:
        size = len(probe.padding) + _PROBE_OVERHEAD
        self.send(MtuReply(size))
        # The peer is searching below our size. What narrows one direction often narrows both.
        if wire.MIN_DATAGRAM_BYTES < size < self.mtu.size - mtu.RESOLUTION_BYTES and self._timer:
            self.mtu.suspect()
            self._look(ask=not self.liveness.is_waiting)

    def on_mtu_reply(self, reply: MtuReply) -> None:
        self.mtu.on_reply(reply.size, self._timers.now)
        self._engine.set_link(self.link.hop, self.mtu.size, self.link.up)
        if self._timer:
            self._rearm(self._timers.now)
