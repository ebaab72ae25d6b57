"""Keeps one flow on a good path, with few probes (section V of the paper).

A round measures the path in use, tries other paths, and moves to the best of the recent ones.
"""

from collections.abc import Awaitable, Callable

from cpnd.routing.goals import Quality, in_series
from cpnd.routing.tables import LruTable, TokenBucket
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.monitor import SUDDEN_SHARE, Monitor, Needs
from cpnd.sdn.fabric.topology import Link, LinkFilter, Path, Topology
from cpnd.sdn.flows.explorer import Explorer
from cpnd.sdn.flows.flow import Flow
from cpnd.sdn.tasks import Signal

FASTEST_PACE, SLOWEST_PACE = 0.5, 4.0  # in intervals
CALM_TRIALS, ALARM_TRIALS = 2, 32  # of other paths, in one round
ROUNDS_PER_S = 100  # of all flows together; beyond it, rounds are put off
# What an unknown link's delay is hoped to be, as a share of the median known link's.
HOPE, HOPE_DECAY, LEAST_HOPE = 0.5, 0.5, 0.1


class Search:
    def __init__(
        self,
        context: Context,
        topology: Topology,
        monitor: Monitor,
        flow: Flow,
        move: Callable[[Flow, Path], Awaitable[bool]],
    ) -> None:
        self._context, self._topology, self._monitor = context, topology, monitor
        self._flow, self._move, self._goal = flow, move, flow.traffic_class.goal
        self._parameters = context.parameters
        self.explorer = Explorer(topology, context.random, *flow.ends)
        self.recent: LruTable[Path, None] = LruTable(self._parameters.recent_paths)
        self._pace = SLOWEST_PACE if self._parameters.search == "guided" else 1.0
        self._hope = HOPE
        self._is_alarmed = False
        self._pause: Signal[None] = Signal()

    @property
    def interval_s(self) -> float:
        return self._pace * self._parameters.interval_s

    def alarm(self) -> None:
        """Something has changed suddenly: look now, and look widely."""
        if self._parameters.search == "guided":
            self._is_alarmed, self._pace, self._hope = True, FASTEST_PACE, HOPE
            pause = self._pause
            self._context.timers.after(0, lambda: pause.set(None))

    def quality(self, path: Path) -> Quality:
        return in_series(self._monitor.gauge(link).quality for link in path)

    async def run(self, allowance: TokenBucket) -> None:
        context, flow = self._context, self._flow
        while not flow.ended:
            started_at = context.now
            if self._topology.is_intact(flow.path) and allowance.take(started_at):
                await self._round()
            pause_s = max(0.0, started_at + self.interval_s - context.now)
            if self._parameters.search == "guided":
                self._pace = min(SLOWEST_PACE, 2 * self._pace)
                pause_s *= context.random.uniform(0.9, 1)  # or the same flows always come last
            self._pause = context.timers.sleep(pause_s)
            await self._pause

    async def _round(self) -> None:
        monitor, path, mode = self._monitor, self._flow.path, self._parameters.search
        was_known = all(monitor.gauge(link).is_known for link in path)
        before = self.quality(path)
        await monitor.measure(self._topology.links() if mode == "exhaustive" else path, self._needs)
        await self._try(path)
        if was_known and self._beats(before, self.quality(path), SUDDEN_SHARE):
            self.alarm()
        if mode == "guided":
            await self._explore()
        elif mode == "published" and (walk := self._walk()):
            await self._try(walk)
        if all(monitor.is_fresh(link, self._needs) for link in self._topology.links()):
            await self._try(self.likely_best() or path)
        await self._choose()

    async def _explore(self) -> None:
        """Probe only paths that could win, and of those first the links that nobody knows.

        Hopes of unknown links are modest at first, so that the likeliest paths come first. They
        grow whenever no path can win, until an unknown link can hardly hide a better one.
        """
        allowed = ALARM_TRIALS if self._is_alarmed else CALM_TRIALS
        self._is_alarmed, trials = False, 0
        walk = self._walk() or ()
        while trials < allowed and not self._flow.ended:
            if path := self._most_hopeful(walk):
                trials += 1
                if unknown := [link for link in path if self._monitor.guess(link) is None]:
                    await self._monitor.survey(unknown[0], self._needs)
                else:
                    await self._try(path)
            elif self._hope > LEAST_HOPE:
                await self._choose()
                self._hope *= HOPE_DECAY
            else:
                break
        if not trials:  # guesses can be wrong, so the networks choose one link to check regardless
            stale = [link for link in walk if not self._monitor.is_trusted(link)]
            await self._monitor.measure(stale[:1], self._needs)
        if self._topology.is_intact(walk):
            self.explorer.learn(walk, self._guesser(), self._goal)

    def _most_hopeful(self, walk: Path) -> Path | None:
        guess, best = self._guesser(), self.quality(self._best_recent())
        paths = [path for path in (self.likely_best(), walk) if path and self._is_open(path)]
        hopes = {path: in_series(map(guess, path)) for path in paths}
        hopeful = [path for path in paths if self._beats(hopes[path], best)]
        return min(hopeful, key=lambda path: self._goal(hopes[path]), default=None)

    def likely_best(self) -> Path | None:
        """The best path by what is known or guessed: the optimum, if every link is measured."""
        return self._topology.best_path(
            *self._flow.ends, self._usable(), self._guesser(), self._goal
        )

    async def _try(self, path: Path) -> None:
        await self._monitor.measure(path, self._needs)
        if self._topology.is_intact(path):
            parameters, explorer = self._parameters, self.explorer
            is_published = parameters.search == "published" and not parameters.relative_rewards
            learn = explorer.learn_as_published if is_published else explorer.learn
            learn(path, lambda link: self._monitor.gauge(link).quality, self._goal)
            self.recent[path] = None

    async def _choose(self) -> None:
        flow, best = self._flow, self._best_recent()
        if not self._beats(self.quality(best), self.quality(flow.path)):
            return
        held_s = flow.moved_at + self._parameters.hold_s - self._context.now
        if 0 < held_s <= self._parameters.interval_s:
            await self._context.timers.sleep(held_s)
        elif held_s > 0 or not flow.is_settled:
            self._pace = min(self._pace, 1.0)
            return
        await self._monitor.measure((*best, *flow.path), self._needs)
        still_wins = self._beats(self.quality(best), self.quality(flow.path))
        if still_wins and flow.is_settled and not flow.ended and self._is_open(best):
            await self._move(flow, best)

    def _best_recent(self) -> Path:
        paths = (self._flow.path, *filter(self._is_open, self.recent))
        return min(paths, key=lambda path: self._goal(self.quality(path)))

    def _beats(self, one: Quality, other: Quality, margin: float | None = None) -> bool:
        noise_ms = self._parameters.noise_ms
        margin = self._parameters.margin_percent / 100 if margin is None else margin
        with_noise = one._replace(
            delay_ms=one.delay_ms + noise_ms, jitter_ms=one.jitter_ms + noise_ms
        )
        return self._goal(with_noise) < (1 - margin) * self._goal(other)

    def _walk(self) -> Path | None:
        return self.explorer.walk(self._usable(), self._parameters.explore_percent / 100)

    def _guesser(self) -> Callable[[Link], Quality]:
        unknown = Quality(self._hope * self._monitor.typical_delay_ms())
        return lambda link: self._monitor.guess(link) or unknown

    def _is_open(self, path: Path) -> bool:
        return self._topology.is_intact(path) and all(map(self._usable(), path))

    def _usable(self) -> LinkFilter:
        """The flow keeps its own links. It joins none that is full, or whose switch is."""
        permitted, own = self._flow.link_filter(), set(self._flow.path)
        now, busy = self._context.now, self._parameters.busy_percent / 100

        def usable(link: Link) -> bool:
            used = self._monitor.gauge(link).utilisation or 0
            is_busy = used > busy and self._monitor.is_trusted(link)
            is_full = self._topology.switches[link.target.switch].refusing_until > now
            return permitted(link) and (link in own or not (is_busy or is_full))

        return usable

    @property
    def _needs(self) -> Needs:
        max_age_s, wanted = self._parameters.max_age_s, self._flow.traffic_class
        if max_age_s is None:
            max_age_s = min(self._parameters.interval_s, self.interval_s) / 2
        return Needs(max_age_s, wanted.needs_loss, wanted.needs_jitter)
