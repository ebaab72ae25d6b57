"""Watches one link: sends its pings, reads its answers and its engine, and tells its owner."""

import math

from cpnd.engine import wire
from cpnd.engine.interface import LinkModel, Priority
from cpnd.engine.wire import signed32
from cpnd.protocol.context import Context
from cpnd.protocol.messages import WORD, HearingPing, MtuProbe, MtuReply, Ping, Pong, encode
from cpnd.protocol.monitor import constants as k
from cpnd.protocol.monitor.capacity import CapacityMeter
from cpnd.protocol.monitor.liveness import Liveness
from cpnd.protocol.monitor.load import Load
from cpnd.protocol.monitor.meter import LinkMeter, differs_sharply
from cpnd.protocol.monitor.mtu import MtuSearch, wanted_bytes
from cpnd.protocol.monitor.outages import Outages
from cpnd.protocol.monitor.pace import Owner, Pace
from cpnd.protocol.timers import Timer
from cpnd.routing.base import Link, Message

_NODE = bytes([wire.NODE])
_PROBE_OVERHEAD = wire.FRAME_OVERHEAD + 1 + len(encode(MtuProbe(bytes(256)))) - 256
_NO_MODEL = LinkModel()


class LinkMonitor:
    def __init__(self, context: Context, link: Link, owner: Owner) -> None:
        self._engine, self._timers, self._random = context.engine, context.timers, context.random
        self._owner, self.link, now = owner, link, context.timers.now
        self.meter, self.liveness, self.outages = LinkMeter(), Liveness(), Outages()
        self.pace, self.mtu = Pace(link, owner, self.liveness), MtuSearch(self._send_mtu_probe)
        self._load, self._capacity, self._model = Load(now), CapacityMeter(), _NO_MODEL
        self.is_alive = False  # it answers. `link.up` differs only while it is held down
        self.failures = self._probe_bytes = 0
        self.changed_at, self._failed_at = now, -math.inf
        self._is_outage = False  # it has failed since its peer started
        self._told = link.quality, link.doubt
        self._timer: Timer | None = None  # there is one while the link has a session
        self._look_at = math.inf
        self._set_link()
        self._engine.watch_link(link.hop)

    def send(self, message: Message, priority: Priority = Priority.URGENT) -> None:
        self._engine.send_frame(self.link.hop, _NODE + encode(message), priority)

    def _set_link(self) -> None:
        self._engine.set_link(self.link.hop, self.mtu.size, self.link.up)

    def on_session(self, peer_restarted: bool) -> None:
        if peer_restarted:
            # What it knew is gone, which algorithms learn from the link's going down.
            self.fail()
            self.meter, self.outages, self._is_outage = LinkMeter(), Outages(), False
        self._look(ask=True)
        if not self.is_alive and self._has_rival():
            self._engine.gauge_link(self.link.hop)

    def _has_rival(self) -> bool:
        """Whether bulk must choose between this and another link to its peer."""
        link = self.link
        peers = [each.peer for each in self._owner.links.values() if not each.backup]
        return not link.backup and peers.count(link.peer) > 1

    def on_busy(self) -> None:
        if self._timer:
            self._look()

    def on_suspicion(self, is_suspect: bool) -> None:
        """Ping when receipts say the opposite of what pings last did."""
        if self._timer and is_suspect == self.is_alive:
            self._look(ask=not (is_suspect and self.liveness.is_waiting))

    def wake(self) -> None:
        now = self._timers.now
        self.pace.want(now)
        if now - self.pace.asked_at >= k.WAKE_S:
            self.check()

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
        is_late = self.is_alive and now >= liveness.late_at(now) + self.pace.retry_s(now)
        is_dead = is_late and liveness.is_dead(self.link.quality.loss, now)
        if ask or now >= self._ping_at(now):
            self._ping(is_late, now)
        if is_dead:
            self.fail()
        self._publish(now)
        self._arm(self._next_look_at(now))

    def _ping(self, is_late: bool, now: float) -> None:
        self.pace.on_asked(now)
        self.liveness.ask(now, self._load.queued_s())
        is_urgent = is_late or (self._is_outage and not self.is_alive)
        is_hearing = is_late and self.liveness.is_hearing(now)
        kind = HearingPing if is_hearing else Ping
        ping = kind(wire.stamp_of(now), is_urgent, self._owner.policy.relays)
        self.send(ping, Priority.URGENT if is_urgent else Priority.CONTROL)

    def _ping_at(self, now: float) -> float:
        if not self.is_alive:
            return self.pace.due_while_dead(max(self._failed_at, self.changed_at), now)
        interval_s = self.pace.interval_s(self._model, now)
        if self.mtu.searching and not self.liveness.is_waiting:
            interval_s = min(interval_s, k.ALERT_S)  # each pong is a step of the search
        return self.pace.due_while_alive(interval_s, now)

    def _next_look_at(self, now: float) -> float:
        if self.link.hop in self._owner.busy:
            return min(self._ping_at(now), now + self.pace.busy_s)
        return min(self._ping_at(now), now + k.LONE_S if self._is_load_fading(now) else math.inf)

    def _is_load_fading(self, now: float) -> bool:
        return now - self.pace.data_at < 2 * k.FRESH_S

    def _rearm(self, now: float) -> None:
        self._arm(min(self._ping_at(now), self._look_at if self._is_load_fading(now) else math.inf))

    def _arm(self, at: float) -> None:
        if at != self._look_at:
            if self._timer:
                self._timer.cancel()
            self._timer, self._look_at = self._timers.at(at, self._on_timer), at

    # What the engine knows

    def _read_engine(self, now: float) -> None:
        link, load, busy = self.link, self._load, self._owner.busy
        old, new = load.counts, self._engine.link_counts(link.hop)
        was_busy = link.hop in busy
        if load.update(new, self._probe_bytes, math.inf if was_busy else 0.0, now):
            self.mtu.large_at = now
        link.load_bps, self._probe_bytes = load.bps, 0
        if new.received > old.received:
            self.liveness.heard_at = now
        if new.data_packets > old.data_packets:
            self.pace.on_data(new.data_packets - old.data_packets, was_busy, now)
            busy.add(link.hop)
        else:
            busy.discard(link.hop)
            self._engine.watch_link(link.hop)
        lost_before = self._model.lost
        self._model = self._engine.link_model(link.hop) if link.layered else _NO_MODEL
        if link.layered and self.is_alive:
            self._read_model(self._model, new.data_packets + new.control_packets, now)
            self._suspect_mtu(self._model.lost - lost_before, now)  # TCP's losses count here

    def _read_model(self, model: LinkModel, frames: int, now: float) -> None:
        link = self.link
        self.liveness.on_proof(model.answered_at)
        self._capacity.observe_backlog(link, model, self._load, now)
        self._load.on_shed(model.dropped, now)
        link.load_bps += self._load.shed_bps
        link.carries_bulk = model.has_bulk
        link.queue_ms, link.repeats = 1000 * model.waiting_s, model.repeats
        self.meter.add_receipts(model, frames, now)
        link.quality = self.meter.quality()
        if self.meter.has_round_trip_moved(model):
            self.pace.be_curious(now)  # only pings tell in which direction

    # Up and down

    def fail(self) -> None:
        if self.is_alive:
            now = self._failed_at = self._timers.now
            self.is_alive, self._is_outage = False, True
            self.failures += 1
            self._publish(now)
            if self._timer:
                self._arm(self._next_look_at(now))

    def _recover(self, asked_at: float, now: float) -> None:
        # If a ping from before the silence is answered, nothing was lost: a stall is no outage.
        if self._is_outage and asked_at > self._failed_at - k.SILENCE_S:
            self.outages.add(now - self._failed_at + k.SILENCE_S, now)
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
            self._set_link()
            owner.on_state(link)
        elif up and (differs_sharply(quality, link.quality) or link.doubt < doubt / 2):
            self._told = link.quality, link.doubt
            owner.on_quality(link)

    # Answering, and hearing answers

    def on_ping(self, ping: Ping, at: float) -> None:
        now = self.liveness.heard_at = self._timers.now
        counts, liveness, pace = self._engine.link_counts(self.link.hop), self.liveness, self.pace
        held_us = min(WORD, max(0, int((now - at) * 1e6)))
        figures = wire.stamp_of(at), held_us, counts.expected & WORD, counts.received & WORD
        self.send(Pong(ping.stamp, ping.urgent, *figures, self._owner.policy.relays))
        self._on_relays(ping.relays)
        if isinstance(ping, HearingPing) and self.is_alive:
            liveness.on_proof(now)
        elif ping.urgent:
            liveness.complained_at = now
        if pace.may_rest:
            pace.take_turn(self._random.random(), now)
        # The peer may know better: it misses our answers, or it has reached a link that is down.
        is_news = not self.is_alive or (liveness.complained_at == now and not liveness.is_waiting)
        if is_news and now - pace.asked_at >= 2 * k.ALERT_S:
            self.check()
        elif self._timer and pace.may_rest:
            self._rearm(now)

    def on_pong(self, pong: Pong, at: float) -> None:
        now, link, meter, pace = self._timers.now, self.link, self.meter, self.pace
        elapsed_us = signed32(wire.stamp_of(at) - pong.echo)
        if not 0 <= pong.held_us <= elapsed_us + 1 or not self._timer:
            return
        round_trip_us, asked_at = max(0, elapsed_us - pong.held_us), at - elapsed_us / 1e6
        self.liveness.on_pong(asked_at, round_trip_us / 1e6, now)
        self._load.on_answer(pong.received, now)
        reading, own_queue_ms = signed32(pong.arrived - pong.echo), 1000 * self._model.line_queue_s
        meter.add_round_trip(round_trip_us, reading, own_queue_ms, pong.urgent, now)
        link.base_delay_ms, link.quality = meter.base_delay_ms, meter.quality()
        link.base_reading = meter.base_reading
        link.measured_at, frame_bits = now, self._load.frame_bits
        if not link.layered and self._capacity.observe(link, pong.received, frame_bits, now):
            meter.forget_loss()
        self._take_counts(pong.expected, pong.received, now)
        self._on_relays(pong.relays)
        if not self.is_alive:
            self._recover(asked_at, now)
        self._check_mtu(asked_at, now)
        self._publish(now)
        matters = not pace.may_rest or now - max(pace.wanted_at, self.changed_at) < k.FRESH_S
        if matters and meter.delay.unsure and pace.interval_s(self._model, now) > k.BUSY_S:
            pace.be_curious(now)
        self._rearm(now)

    def _on_relays(self, relays: int) -> None:
        if relays != self.link.peer_relays:
            self.link.peer_relays = relays
            if self.link.up:
                self._owner.on_quality(self.link)

    def on_counts(self, expected: int, received: int) -> None:
        self._take_counts(expected, received, self._timers.now)
        self._publish(self._timers.now)

    def _take_counts(self, expected: int, received: int, now: float) -> None:
        if not self.is_alive:
            self.meter.skip_counts()
        if self._model.has_bulk:
            self.meter.skip_frames()
        lost = expected - received - self.mtu.unanswered
        self._suspect_mtu(self.meter.add_counts(expected, lost, now), now)
        self.link.quality = self.meter.quality()

    # The MTU

    def _suspect_mtu(self, lost_frames: int, now: float) -> None:
        if lost_frames and now - self.mtu.large_at < k.FRESH_S + self.liveness.round_trip_s:
            self.mtu.suspect()

    def _check_mtu(self, asked_at: float, now: float) -> None:
        size = self.mtu.size
        self.mtu.step(asked_at, now, self._wanted_bytes)
        if self.mtu.size < size:
            self.meter.forget_loss()  # it was of frames that will now be split
            self._set_link()

    def _wanted_bytes(self) -> int:
        addresses = self._engine.link_addresses(self.link.hop)
        outer_bytes = wire.outer_bytes(addresses[0][0] if addresses else "")
        return wanted_bytes(self._owner.policy.tunnel_mtu, outer_bytes)

    def _send_mtu_probe(self, size: int) -> None:
        self._probe_bytes += size
        body = _NODE + encode(MtuProbe(bytes(size - _PROBE_OVERHEAD)))
        self._engine.send_frame(self.link.hop, body, Priority.URGENT, True)

    def on_mtu_probe(self, probe: MtuProbe) -> None:
        size = len(probe.padding) + _PROBE_OVERHEAD
        self.send(MtuReply(size))
        # The peer is searching below our size. What narrows one direction often narrows both.
        if wire.MIN_DATAGRAM_BYTES < size < self.mtu.size - k.RESOLUTION_BYTES and self._timer:
            self.mtu.suspect()
            self._look(ask=not self.liveness.is_waiting)

    def on_mtu_reply(self, reply: MtuReply) -> None:
        self.mtu.on_reply(reply.size, self._timers.now)
        self._set_link()
        if self._timer:
            self._rearm(self._timers.now)
