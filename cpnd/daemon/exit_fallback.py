"""Sends Internet traffic by the host's own line while no exit answers, if the file says so."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable

from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.service import Service
from cpnd.files import InputError

LOOK_S = 1.0
MISSES = 2  # in a row. Each is a trace that timed out, so a change of route is no cause
LEASE_S = 30.0  # the pause ends by itself if the daemon dies

log = logging.getLogger(__name__)


class ExitFallback:
    def __init__(self, service: Service, trace: Callable[[Json], Awaitable[Json]]) -> None:
        self._service, self._keeper, self._trace = service, service.keeper, trace
        self._leased_until = 0.0
        self.is_active = False

    async def watch(self) -> None:
        misses = 0
        while True:
            if not (self._is_wanted() or self.is_active):
                await self._next_reload()
                continue
            misses = 0 if not self._is_wanted() or await self._any_exit_answers() else misses + 1
            try:
                await self._set(misses >= MISSES and self._is_wanted())
            except OSError as error:
                log.warning("cannot switch between the exit and the line: %s", error.strerror)
            await asyncio.sleep(LOOK_S)

    def _is_wanted(self) -> bool:
        return self._service.own.exit_fallback and bool(self._service.own.use_exit)

    async def _next_reload(self) -> None:
        async with contextlib.aclosing(self._service.events.follow(0)) as events:
            async for event in events:
                if event["event"] in ("reloaded", "events_missed"):
                    return

    async def _any_exit_answers(self) -> bool:
        async def answers(name: str) -> bool:
            try:
                return bool((await self._trace({"destination": name}))["reached"])
            except InputError:  # too many traces, which says nothing of the exit
                return not self.is_active
            except DaemonError:
                return False

        network, names = self._service.network, self._service.own.use_exit
        with self._service.driver.entered() as (node, _):
            linked = {link.peer for link in node.algorithm.router.links.values() if link.up}
        if any(network.node(name).id in linked for name in names):
            return True
        return any(await asyncio.gather(*map(answers, names)))

    async def _set(self, is_active: bool) -> None:
        """A pause that the host's owner asked for is neither shortened nor ended."""
        if is_active != self.is_active:
            self.is_active = is_active
            self._service.events.add("exit_fallback", {"active": is_active})
        if is_active and self._keeper.paused_until < time.monotonic() + LEASE_S / 2:
            await self._keeper.pause_exit(LEASE_S)
            self._leased_until = self._keeper.paused_until
        elif not is_active and 0 < self._leased_until == self._keeper.paused_until:
            await self._keeper.pause_exit(0)

    def problems(self) -> list[str]:
        return [
            "no exit answers, so Internet traffic leaves by this host's own line"
        ] * self.is_active
