"""Sets up the TUN device, and repairs it when another program has changed it, or the host moves."""

import asyncio
import contextlib
import dataclasses
import logging
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from cpnd.common.background import in_thread
from cpnd.daemon.client import DaemonError
from cpnd.files import some
from cpnd.host.guard import Outcome, Settings, saved
from cpnd.host.guard.nft import TableWatch
from cpnd.host.interface import Interface
from cpnd.host.rtnetlink import Change, ChangeWatch

SHORTEST_PAUSE_S = 0.02
FIRST_REPAIR_PAUSE_S = 0.1
LONGEST_PAUSE_S = 5.0  # for a program that undoes each repair
RETRY_S = 30.0  # for what the kernel refused
POLL_S = 1.0  # for what changes unannounced
MAX_BUSY_SHARE = 0.1
MAX_NAMED_IN_LOG = 4

log = logging.getLogger(__name__)


class InterfaceKeeper:
    def __init__(self, name: str, lans_file: Path) -> None:
        try:
            self._interface = Interface(name, lans_file)
        except OSError as error:
            raise DaemonError(f"cannot set up {name}: {error.strerror or error}") from None
        self._watch = ChangeWatch(self._interface.index)
        self.guard = self._interface.guard
        self._sockets = [self._watch.socket]
        self._table_watch: TableWatch | None = None
        with contextlib.suppress(OSError):  # the guard says what it lacks
            self._table_watch = TableWatch(self.guard.table)
            self._sockets.append(self._table_watch.socket)
        self.paused_until = 0.0
        self.lifts_block = False  # when it closes
        self._lock = asyncio.Lock()
        self._wake = asyncio.Event()
        self._wanted: Settings | None = None
        self._applied: Settings | None = None
        self.outcome = Outcome()
        self.repairs = 0
        self.numbers = self.guard.marks
        self.on_move: Callable[[], None] = lambda: None  # the host's ways out have changed
        self.applied = asyncio.Event()  # for one waiter, who clears it
        self._has_new_default = False
        self._cost_s = 0.0

    def want(self, settings: Settings) -> None:
        """`keep` applies these soon, and `apply` at once."""
        if settings != self._wanted:
            self._wanted = settings
            self._wake.set()

    async def pause_exit(self, seconds: float) -> None:
        """Raises OSError."""
        self.paused_until = time.monotonic() + seconds if seconds else 0.0
        await self.apply()

    async def apply(self) -> None:
        """Raises OSError."""
        async with self._lock:
            assert self._wanted is not None
            self.paused_until *= self.paused_until > time.monotonic()
            settings = dataclasses.replace(self._wanted, paused_until=self.paused_until)
            has_moved, self._has_new_default = self._has_new_default, False
            outcome = await in_thread(partial(self._apply_and_time, settings))
            for problem in sorted(outcome.problems - self.outcome.problems):
                log.warning("%s: %s", self._interface.name, problem)
            if outcome.added and settings == self._applied:
                self.repairs += 1
                named = some(outcome.added, MAX_NAMED_IN_LOG)
                log.warning("%s: restored %s", self._interface.name, named)
            old, self.outcome, self._applied = self.outcome, outcome, settings
            self.applied.set()
            if has_moved or (old.hosts, old.ways_out) != (outcome.hosts, outcome.ways_out):
                self.on_move()

    def _apply_and_time(self, settings: Settings) -> Outcome:
        started = time.thread_time()
        self._hear_firewall()
        outcome = self._interface.apply(settings)
        self._hear_firewall(has_written=True)
        outcome.problems.update(saved.keep(self._interface.name, settings.tunnel))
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
        loop, retry_at = asyncio.get_running_loop(), time.monotonic() + RETRY_S
        loop.add_reader(self._watch.socket.fileno(), self._on_host_change)
        if self._table_watch:
            loop.add_reader(self._table_watch.socket.fileno(), self._on_firewall_change)
        try:
            while not self._wake.is_set() and not self._is_due(retry_at):
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(POLL_S if self._is_polled() else RETRY_S):
                        await self._wake.wait()
        finally:
            self._stop_watching()
            self._wake.clear()

    def _is_polled(self) -> bool:
        tunnel = self._wanted and self._wanted.tunnel
        return bool(tunnel and (tunnel.is_exit or tunnel.uses_exit or tunnel.own_subnets))

    def _is_due(self, retry_at: float) -> bool:
        now = time.monotonic()
        return (
            self.guard.is_table_damaged
            or 0 < self.paused_until <= now
            or bool(self.outcome.problems and now >= retry_at)
            or bool(self._wanted and self._is_polled() and self.guard.is_stale(self._wanted.tunnel))
        )

    def _stop_watching(self) -> None:
        for sock in self._sockets:
            if sock.fileno() >= 0:
                asyncio.get_running_loop().remove_reader(sock.fileno())

    def _hear_firewall(self, has_written: bool = False) -> None:
        if self._table_watch and self._table_watch.drain(has_written):
            self.guard.is_table_damaged = True

    def _on_firewall_change(self) -> None:
        if self._lock.locked():  # `apply` hears it, once it knows which changes were its own
            self._stop_watching()
            self._wake.set()
            return
        self._hear_firewall()
        if self.guard.is_table_damaged:
            self._wake.set()

    def _on_host_change(self) -> None:
        changes = self._watch.drain()
        self._has_new_default |= Change.DEFAULT_ROUTE in changes
        if changes and (changes != Change.ROUTE or self.outcome.follows_routes):
            self._wake.set()

    def close(self) -> None:
        self._stop_watching()
        try:
            self._interface.close(self.lifts_block)
        except OSError as error:
            log.warning("%s: cannot put the host in order: %s", self._interface.name, error)
        for sock in self._sockets:
            sock.close()
