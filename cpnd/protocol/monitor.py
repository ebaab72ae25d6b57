"""Decides whether a link is up, and keeps its figures current.

A link is up while its pings are answered, which proves both directions. It is pinged fast only
while it carries data, or while an answer is overdue.
"""

import math
from collections import deque
from typing import Protocol

from cpnd.protocol import mtu, wire
from cpnd.protocol.capacity import CapacityMeter
from cpnd.protocol.context import Context
from cpnd.protocol.engine import LinkCounts, Priority
from cpnd.protocol.messages import WORD, MtuProbe, MtuReply, Ping, Pong, encode, signed
from cpnd.protocol.meter import LinkMeter, differs_sharply
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message
from cpnd.routing.tables import TokenBucket

IDLE_INTERVAL_S = 1.0
BUSY_INTERVAL_S = (0.04, 0.25)  # between these, one ping for each data packet
RETRY_INTERVAL_S = 0.02
IDLE_RETRY_INTERVAL_S = 0.1
DOWN_INTERVAL_S = 0.2  # at first; then IDLE_INTERVAL_S
DOWN_EAGER_S = 3.0
BUSY_FOR_S = 1.0  # after the last data packet
SILENCE_S = 0.14  # longer than a 100 ms stall of the peer
MAX_SILENCE_S = 1.0
STALL_HALF_LIFE_S = 10.0
MISSES = (5, 40)  # between these, enough that loss alone fails a link once in a million tries
LEAST_RETRIES = 3  # after a stall of our own, answers may only be waiting to be read
EXTRA_PINGS = (0.25, 8.0)  # a second, and at once: to confirm a change on an idle link
FIRST_HOLD_S = 0.5  # for the second failure; it doubles with each
MAX_HOLD_S = 30.0
FLAP_FORGIVEN_S = 20.0  # of being up, for each failure
LOAD_MEMORY_S = 0.3

_NODE = bytes([wire.NODE])
_PROBE_OVERHEAD = wire.FRAME_OVERHEAD + 1 + len(encode(MtuProbe(bytes(256)))) - 256


class Owner(Protocol):
    tunnel_mtu: int
    busy: set[int]  # hops

    def slowdown(self, busy: bool) -> float:
        """By how much a node with very many links stretches its intervals."""

    def on_state(self, link: Link) -> None: ...

    def on_quality(self, link: Link) -> None: ...


class LinkMonitor:
    def __init__(self, context: Context, link: Link, owner: Owner) -> None:
        self._engine, self._timers, self._random = context.engine, context.timers, context.random
        self._owner = owner
        self.link = link
        self.meter = LinkMeter()
        self.mtu = mtu.MtuSearch(self._send_mtu_probe)
        self._capacity, self._frame_bits = CapacityMeter(), 0.0
        self.failures = 0
        self.changed_at = self._timers.now
        self.heard_at = self.answered_at = self.held_until = -math.inf
        self._unanswered: deque[float] = deque(maxlen=2 * MISSES[1])  # when each ping left
        self._retries = self._received_when_late = 0
        self._flaps = self._hold_s = self._stall_s = self._stalled_at = 0.0
        self._told = link.quality
        self._extra = TokenBucket(*EXTRA_PINGS)
        self._counts, self._counted_at = LinkCounts(), self._timers.now
        self._pps, self._data_at, self._lossy = 0.0, -math.inf, False
        self._timer: Timer | None = None
        self._engine.set_link(link.hop, self.mtu.size, False)
        self._engine.watch_link(link.hop)

    def send(self, message: Message, priority: Priority = Priority.URGENT) -> None:
        self._engine.send_frame(self.link.hop, _NODE + encode(message), priority)

    def on_session(self, peer_restarted: bool) -> None:
        if peer_restarted:
            # What it knew is gone, which algorithms learn from the link's going down.
            self.fail()
            self.meter, self._flaps, self._hold_s = LinkMeter(), 0.0, 0.0
            self.held_until = -math.inf
        self._tick()

    def on_busy(self) -> None:
        now = self._timers.now
        is_lone, self._data_at = now - self._data_at > BUSY_INTERVAL_S[1], now
        if is_lone:
            self._engine.watch_link(self.link.hop)
            return
        self._owner.busy.add(self.link.hop)
        self._pps = max(self._pps, 1 / BUSY_INTERVAL_S[0])
        if self.link.up:
            self._tick()

    def wake(self) -> None:
        if self.link.up and self._timer and not self._unanswered:
            self._tick()

    def pause(self) -> None:
        """Send nothing until there is a session."""
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._owner.busy.discard(self.link.hop)
        self._engine.watch_link(self.link.hop)

    # Asking

    def _tick(self) -> None:
        now, link = self._timers.now, self.link
        self._measure_load(now)
        busy = link.hop in self._owner.busy
        retry_s = RETRY_INTERVAL_S if busy else IDLE_RETRY_INTERVAL_S
        late = link.up and self._overdue_s(now) >= retry_s
        dead = late and self._is_dead(now)
        self._retries += late
        self._unanswered.append(now)
        self.send(Ping(wire.stamp_of(now), late), Priority.URGENT if late else Priority.CONTROL)
        self._arm(retry_s if late else self._interval_s(busy))
        if dead:
            self.fail()

    def _interval_s(self, busy: bool) -> float:
        if not self.link.up:
            eager = self._timers.now - max(self.changed_at, self.answered_at) < DOWN_EAGER_S
            return DOWN_INTERVAL_S if eager else IDLE_INTERVAL_S * self._owner.slowdown(False)
        if busy:
            least, most = BUSY_INTERVAL_S
            return min(most, max(least * self._owner.slowdown(True), 1 / max(self._pps, 1.0)))
        if self.mtu.searching:
            return DOWN_INTERVAL_S
        return IDLE_INTERVAL_S * self._owner.slowdown(False) * (0.9 + 0.2 * self._random.random())

    def _arm(self, delay: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._timers.after(delay, self._tick)

    def _measure_load(self, now: float) -> None:
        hop, elapsed = self.link.hop, now - self._counted_at
        if elapsed < RETRY_INTERVAL_S:
            return
        old, new = self._counts, self._engine.link_counts(hop)
        self._counts, self._counted_at = new, now
        weight = 1 - math.exp(-elapsed / LOAD_MEMORY_S)
        sent_bytes = new.data_bytes + new.control_bytes - old.data_bytes - old.control_bytes
        self.link.load_bps += weight * (8 * sent_bytes / elapsed - self.link.load_bps)
        self._pps += weight * ((new.data_packets - old.data_packets) / elapsed - self._pps)
        if packets := new.data_packets - old.data_packets:
            self._data_at = now if hop in self._owner.busy else self._data_at
            frames = packets + new.control_packets - old.control_packets
            self._frame_bits += (8 * sent_bytes / frames - self._frame_bits) / 2
        elif hop in self._owner.busy and now - self._data_at > BUSY_FOR_S:
            self._owner.busy.discard(hop)
            self._engine.watch_link(hop)

    # Failing

    def _overdue_s(self, now: float) -> float:
        if not self._unanswered:
            return 0.0
        return now - max(self._unanswered[0] + self.meter.round_trip_s, self.answered_at)

    def _is_dead(self, now: float) -> bool:
        if not self._retries:
            self._received_when_late = self._counts.received
        overdue = self._overdue_s(now)
        stall_s = self._stall_s * 0.5 ** ((now - self._stalled_at) / STALL_HALF_LIFE_S)
        silence_s = max(SILENCE_S, stall_s) + 4 * self.link.quality.jitter_ms / 1000
        # Data alone still arriving means that the peer's forwarder runs and the rest has stalled.
        only_data = self._counts.received > self._received_when_late and (
            now - self.heard_at > overdue
        )
        if overdue < (MAX_SILENCE_S if only_data else silence_s) or self._retries < LEAST_RETRIES:
            return False
        fails = 1 - (1 - min(0.9, self.link.quality.loss)) ** 2
        needed = min(max(math.log(1e-6, fails) if fails > 0 else 0, MISSES[0]), MISSES[1])
        missed = sum(sent_at + self.meter.round_trip_s < now for sent_at in self._unanswered)
        return missed >= needed or len(self._unanswered) == self._unanswered.maxlen

    def fail(self) -> None:
        if self.link.up:
            up_for_s = self._timers.now - self.changed_at
            self._flaps = max(0.0, self._flaps - up_for_s / FLAP_FORGIVEN_S) + 1
            doublings = min(round(self._flaps), 16) - 2
            self._hold_s = min(MAX_HOLD_S, FIRST_HOLD_S * 2**doublings) if doublings >= 0 else 0.0
            self.held_until = math.inf
            self.failures += 1
            self._set_state(False)

    def _set_state(self, up: bool) -> None:
        self.link.up, self.changed_at = up, self._timers.now
        self._told = self.link.quality
        self._engine.set_link(self.link.hop, self.mtu.size, up)
        self._owner.on_state(self.link)

    # Answering, and hearing answers

    def on_ping(self, ping: Ping, at: float) -> None:
        now = self.heard_at = self._timers.now
        counts = self._engine.link_counts(self.link.hop)
        held_us = min(WORD, max(0, int((now - at) * 1e6)))
        expected, received = counts.expected & WORD, counts.received & WORD
        self.send(Pong(ping.stamp, ping.urgent, wire.stamp_of(at), held_us, expected, received))

    def on_pong(self, pong: Pong, at: float) -> None:
        now, link, meter = self._timers.now, self.link, self.meter
        elapsed_us = signed(wire.stamp_of(at) - pong.echo)
        if not 0 <= pong.held_us <= elapsed_us + 1:
            return
        round_trip_us = max(0, elapsed_us - pong.held_us)
        sent_at, silent_s = at - elapsed_us / 1e6, now - self.answered_at
        was_only_late = not link.up and sent_at < self.changed_at - SILENCE_S
        while self._unanswered and self._unanswered[0] <= sent_at + 1e-5:
            self._unanswered.popleft()
        self._retries, self.heard_at, self.answered_at = 0, now, now
        # It rises slowly, so that one late answer does not delay the notice of a cut.
        sample_s = round_trip_us / 1e6
        meter.round_trip_s += (sample_s - meter.round_trip_s) / (4 if meter.round_trip_s else 1)
        meter.add_round_trip(round_trip_us, signed(pong.arrived - pong.echo), pong.urgent, now)
        link.base_delay_ms, link.quality = meter.base_delay_ms, meter.quality()
        if self._capacity.observe(link, pong.received, self._frame_bits, now):
            meter.forget_loss()
        self.on_counts(pong.expected, pong.received)
        if not link.up:
            self._recover(now, silent_s, was_only_late)
        if link.up:
            self._check_mtu(now)
            if meter.delay.unsure and link.hop not in self._owner.busy and self._extra.take(now):
                self._arm(RETRY_INTERVAL_S)

    def _recover(self, now: float, silent_s: float, was_only_late: bool) -> None:
        if was_only_late and self.held_until == math.inf:
            # Nothing was lost: a stall is no flap. Be more patient for a while instead.
            self._flaps, self.held_until = max(0.0, self._flaps - 1), now
            self._stall_s, self._stalled_at = min(MAX_SILENCE_S, 1.5 * silent_s), now
        elif self.held_until == math.inf or silent_s > MISSES[0] * DOWN_INTERVAL_S:
            self.held_until = now + self._hold_s
        if now >= self.held_until:
            self.mtu.restart()
            self._set_state(True)

    def on_counts(self, expected: int, received: int) -> None:
        link, meter = self.link, self.meter
        if not link.up:
            meter.skip_counts()
        lost = expected - received - self.mtu.unanswered
        if meter.add_counts(expected, lost, self._timers.now) and link.hop in self._owner.busy:
            self._lossy = True
        link.quality = meter.quality()
        if link.up and differs_sharply(self._told, link.quality):
            self._told = link.quality
            self._owner.on_quality(link)

    # The MTU

    def _check_mtu(self, now: float) -> None:
        size = self.mtu.size
        self.mtu.step(now, 2 * self.meter.round_trip_s + 0.03, self._wanted_bytes, self._lossy)
        self._lossy &= not self.mtu.searching  # it stands until a probe has answered for it
        if self.mtu.size < size:
            self.meter.forget_loss()  # it was of frames that will now be split
        if self.mtu.size != size:
            self._engine.set_link(self.link.hop, self.mtu.size, self.link.up)

    def _wanted_bytes(self) -> int:
        addresses = self._engine.link_addresses(self.link.hop)
        outer_bytes = wire.outer_bytes(addresses[0][0] if addresses else "")
        return mtu.wanted_bytes(self._owner.tunnel_mtu, outer_bytes)

    def _send_mtu_probe(self, size: int) -> None:
        body = _NODE + encode(MtuProbe(bytes(size - _PROBE_OVERHEAD)))
        self._engine.send_frame(self.link.hop, body, Priority.URGENT, True)

    def on_mtu_probe(self, probe: MtuProbe) -> None:
        self.send(MtuReply(len(probe.padding) + _PROBE_OVERHEAD))

    def on_mtu_reply(self, reply: MtuReply) -> None:
        self.mtu.on_reply(reply.size, self._timers.now)
        self._engine.set_link(self.link.hop, self.mtu.size, self.link.up)
