"""Measures links on demand, and shares the results (section VI of the paper)."""

import hmac
import itertools
import statistics
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cpnd.routing.goals import Quality
from cpnd.routing.tables import LruTable
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.gauges import Gauge, Reading
from cpnd.sdn.fabric.switch import Switch
from cpnd.sdn.fabric.topology import Link, Port, Topology
from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow.messages import Counters, PacketOut, ReadCounters
from cpnd.sdn.tasks import Signal, spawn

PROBE_TRIES = 4  # unanswered in a row, before a link counts as failed
LEAST_PATIENCE_S = 0.25
FIRST_PATIENCE_S = 1.0  # on a link of unknown delay
TRAIN_PROBES = 4  # for jitter
MAX_PROBES_KEPT = 16_384
MAX_GAUGES = 65_536
# A rise of this much is checked by a second probe: the controller may have been slow, not the link.
RECHECK_SHARE, RECHECK_MS = 0.05, 1.0
SUDDEN_SHARE, SUDDEN_MS = 0.2, 2.0
# In intervals. Old bad news gives way to the best that a link has shown, and later to nothing.
STALE_AFTER, FORGET_AFTER = 25, 250


class Needs(NamedTuple):
    max_age_s: float
    loss: bool = False
    jitter: bool = False


class _Probe(NamedTuple):
    link: Link
    sent_at: float
    control_s: float
    delay_ms: Signal[float | None]


class Monitor:
    """`on_dead` is told of a link that carries no probe; `on_jump` of one that is much slower."""

    def __init__(
        self,
        context: Context,
        topology: Topology,
        on_dead: Callable[[Link], None],
        on_jump: Callable[[Link], None],
    ) -> None:
        self._context, self._topology = context, topology
        self._on_dead, self._on_jump = on_dead, on_jump
        self._gauges: LruTable[Link, Gauge] = LruTable(MAX_GAUGES)
        self._running: dict[Link, Signal[None]] = {}
        self._probes: LruTable[bytes, _Probe] = LruTable(MAX_PROBES_KEPT)
        self._serial = itertools.count()

    def gauge(self, link: Link) -> Gauge:
        if link not in self._gauges:
            self._gauges[link] = Gauge()
        return self._gauges[link]

    def is_fresh(self, link: Link, needs: Needs) -> bool:
        gauge, oldest = self.gauge(link), self._context.now - needs.max_age_s
        return (
            gauge.probed_at >= oldest
            and (not needs.loss or gauge.counted_at >= oldest)
            and (not needs.jitter or gauge.jitter_at >= oldest)
        )

    def is_trusted(self, link: Link) -> bool:
        age_s = self._context.now - self.gauge(link).probed_at
        return age_s < STALE_AFTER * self._context.parameters.interval_s

    def guess(self, link: Link) -> Quality | None:
        """What a probe would probably find, from the link's past or from its reverse."""
        memory_s = FORGET_AFTER * self._context.parameters.interval_s
        for each in (link, link.reverse):
            gauge = self.gauge(each)
            if self.is_trusted(each):
                return gauge.quality
            if self._context.now - gauge.probed_at < memory_s:
                return Quality(gauge.least_delay_ms, 0, gauge.loss)
        return None

    def typical_delay_ms(self) -> float:
        known = [gauge.least_delay_ms for gauge in self._gauges.values() if gauge.is_known]
        return statistics.median(known) if known else 0.0

    async def survey(self, link: Link, needs: Needs) -> None:
        """Make `guess` possible, without a probe if the reverse is being measured anyway."""
        if running := self._running.get(link.reverse):
            await running
        if self.guess(link) is None:
            await self.measure([link], needs)

    async def measure(self, links: Iterable[Link], needs: Needs) -> None:
        """Bring the links' gauges up to date. A link may fail meanwhile."""
        for task in [spawn(self._refresh(link, needs)) for link in links]:
            await task

    async def _refresh(self, link: Link, needs: Needs) -> None:
        started_at = self._context.now
        while running := self._running.get(link):
            await running
        if self.is_fresh(
            link, needs._replace(max_age_s=needs.max_age_s + self._context.now - started_at)
        ):
            self._context.counters["cache_hits"] += 1
        elif self._topology.has(link):
            running = self._running[link] = Signal()
            try:
                await self._measure(link, needs)
            finally:
                del self._running[link]
            running.set(None)

    async def _measure(self, link: Link, needs: Needs) -> None:
        context, gauge = self._context, self.gauge(link)
        source, target = (self._topology.switches[end.switch] for end in link)
        for echo in [switch.time_echo(needs.max_age_s) for switch in (source, target)]:
            await echo
        sent = await self._read_counters(source, link.source) if needs.loss else None
        # Links keep order, so once the probe has crossed, all that `sent` counts has arrived.
        first_ms = await self._cross(link, source, target)
        if first_ms is None:
            return
        if needs.loss:
            await self._count(link, source, target, sent)
        before_ms, samples_ms = gauge.delay_ms if gauge.is_known else first_ms, [first_ms]
        needs_recheck = first_ms > before_ms + max(RECHECK_MS, RECHECK_SHARE * before_ms)
        needs_recheck &= context.parameters.search == "guided"
        for _ in range(TRAIN_PROBES - 1 if needs.jitter else needs_recheck):
            if (next_ms := await self._cross(link, source, target, first_ms)) is None:
                return
            samples_ms.append(next_ms)
        gauge.add_delays(samples_ms, context.now, is_train=needs.jitter)
        if gauge.delay_ms > before_ms * (1 + SUDDEN_SHARE) + SUDDEN_MS:
            self._on_jump(link)

    async def _count(
        self, link: Link, source: Switch, target: Switch, sent: Counters | None
    ) -> None:
        gauge, received = self.gauge(link), await self._read_counters(target, link.target)
        gauge.counted_at = now = self._context.now
        if not (sent and received and (port := source.ports.get(link.source.number))):
            return
        reading = Reading(now, sent.offered, sent.sent_bytes, received.received)
        if not gauge.needs_baseline:
            gauge.add_counters(reading, port.rate_bps)
        elif since := await self._read_counters(source, link.source):
            gauge.start_counters(reading, since.offered)

    async def _read_counters(self, switch: Switch, port: Port) -> Counters | None:
        self._context.counters["counter_polls"] += 1
        reply = await switch.ask(ReadCounters(port.number))
        return reply if isinstance(reply, Counters) else None

    async def _cross(
        self, link: Link, source: Switch, target: Switch, expected_ms: float = 0
    ) -> float | None:
        """The delay of the first probe to arrive, however late it is; None if the link failed."""
        context, gauge = self._context, self.gauge(link)
        control_s = (source.echo_s + target.echo_s) / 2
        least_s = LEAST_PATIENCE_S if gauge.is_known else FIRST_PATIENCE_S
        patience_s = least_s + 2 * (control_s + max(expected_ms, gauge.delay_ms) / 1e3)
        delay_ms: Signal[float | None] = Signal()

        def send(tries_left: int) -> None:
            if delay_ms.is_set:
                return
            if not (source.connected and target.connected and self._topology.has(link)):
                delay_ms.set(None)
            elif not tries_left:
                self._on_dead(link)
                delay_ms.set(None)
            else:
                serial = next(self._serial).to_bytes(8)
                token = hmac.digest(context.secret, serial, "sha256")[: frames.TOKEN_BYTES]
                macs = source.ports[link.source.number].mac, target.ports[link.target.number].mac
                context.counters["probes"] += 1
                gauge.probes += 1
                self._probes[token] = _Probe(link, context.now, control_s, delay_ms)
                source.send(PacketOut(frames.probe(*macs, token), (link.source.number,)))
                context.timers.after(patience_s, lambda: send(tries_left - 1))

        send(PROBE_TRIES)
        return await delay_ms

    def handle_probe(self, port: Port, frame: frames.Frame) -> None:
        probe = self._probes.pop(frame.payload[: frames.TOKEN_BYTES], None)
        if probe is None or probe.link.target != port:
            self._context.drop("foreign_probe")
            return
        now = self._context.now
        delay_ms = 1e3 * max(0.0, now - probe.sent_at - probe.control_s)
        if not self._topology.has(probe.link):  # slow rather than dead: be more patient next time
            self.gauge(probe.link).add_delays([delay_ms], now, is_train=False)
        probe.delay_ms.set(delay_ms)
