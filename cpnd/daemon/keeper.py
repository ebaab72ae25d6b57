"""Sets up the TUN device, and repairs it when another program has changed it, or the host moves."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Callable
from functools import partial

from cpnd.daemon.background import in_thread
from cpnd.host.interface import Interface, Outcome, Settings
from cpnd.host.rtnetlink import Change, ChangeWatch

SHORTEST_PAUSE_S = 0.02
FIRST_REPAIR_PAUSE_S = 0.1
LONGEST_PAUSE_S = 5.0  # for a program that undoes each repair
RETRY_S = 30.0  # for what the kernel refused
MAX_BUSY_SHARE = 0.1
MAX_NAMED_IN_LOG = 4

log = logging.getLogger(__name__)


class InterfaceKeeper:
    def __init__(self, name: str) -> None:
        self._interface = Interface(name)
        self._watch = ChangeWatch(self._interface.index)
        self._lock = asyncio.Lock()
        self._wake = asyncio.Event()
        self._wanted: Settings | None = None
        self._applied: Settings | None = None
        self.outcome = Outcome()
        self.repairs = 0
        self.numbers = self._interface.numbers
        self.on_move: Callable[[], None] = lambda: None  # the host's ways out have changed
        self._has_new_default = False
        self._cost_s = 0.0

    def want(self, settings: Settings) -> None:
        """`keep` applies these soon, and `apply` at once."""
        if settings != self._wanted:
            self._wanted = settings
            self._wake.set()

    async def apply(self) -> None:
        """Raises OSError."""
        async with self._lock:
            settings = self._wanted
            assert settings is not None
            has_moved, self._has_new_default = self._has_new_default, False
            outcome = await in_thread(partial(self._apply_and_time, settings))
            for problem in sorted(outcome.problems - self.outcome.problems):
                log.warning("%s: %s", self._interface.name, problem)
            for host in set(outcome.covered) - set(self.outcome.covered):
                log.info("a subnet covers %s, which stays outside the tunnel", host)
            if outcome.added and settings is self._applied:
                self.repairs += 1
                named = ", ".join(outcome.added[:MAX_NAMED_IN_LOG])
                more = " and more" if len(outcome.added) > MAX_NAMED_IN_LOG else ""
                log.warning("%s: restored %s%s", self._interface.name, named, more)
            old, self.outcome, self._applied = self.outcome, outcome, settings
            if has_moved or (old.hosts, old.ways_out) != (outcome.hosts, outcome.ways_out):
                self.on_move()

    def _apply_and_time(self, settings: Settings) -> Outcome:
        started = time.thread_time()
        outcome = self._interface.apply(settings)
        self._cost_s = time.thread_time() - started
        return outcome

    async def keep(self) -> None:
        pause_s, repaired_at = SHORTEST_PAUSE_S, 0.0
        while True:
            await asyncio.sleep(pause_s)
            await self._wait_for_change()
            started, repairs = time.monotonic(), self.repairs
            try:
                await self.apply()
            except OSError as error:
                log.warning(
                    "%s: cannot set it up: %s", self._interface.name, error.strerror or error
                )
                self._wake.set()
                repairs = -1
            if started - repaired_at > 2 * LONGEST_PAUSE_S:
                pause_s = max(SHORTEST_PAUSE_S, self._cost_s / MAX_BUSY_SHARE)
            if self.repairs != repairs:
                pause_s = max(FIRST_REPAIR_PAUSE_S, 2 * pause_s)
            pause_s = min(pause_s, LONGEST_PAUSE_S)
            repaired_at = started if self.repairs != repairs else repaired_at

    async def _wait_for_change(self) -> None:
        loop, descriptor = asyncio.get_running_loop(), self._watch.socket.fileno()
        loop.add_reader(descriptor, self._on_host_change)
        try:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(RETRY_S if self.outcome.problems else None):
                    await self._wake.wait()
        finally:
            loop.remove_reader(descriptor)
            self._wake.clear()

    def _on_host_change(self) -> None:
        changes = self._watch.drain()
        self._has_new_default |= Change.DEFAULT_ROUTE in changes
        if changes and (changes != Change.ROUTE or self.outcome.follows_routes):
            self._wake.set()

    def close(self) -> None:
        asyncio.get_running_loop().remove_reader(self._watch.socket.fileno())
        self._watch.socket.close()
        self._interface.close()
