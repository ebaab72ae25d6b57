"""Brings the state folder up to what a member holds in memory, as soon as the disk allows."""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from functools import partial

from cpnd.common.background import in_thread
from cpnd.daemon.client import DaemonError
from cpnd.files import InputError
from cpnd.membership.daemon.archive import Archive
from cpnd.membership.daemon.ledger import Ledger
from cpnd.membership.protocol.versions import Version
from cpnd.membership.state import State

RETRY_S = 2.0
MAX_UNARCHIVED = 16

log = logging.getLogger(__name__)


class Storage:
    def __init__(self, state: State, network_key: bytes, stored: Version) -> None:
        self._state, self._network_key, self._stored = state, network_key, stored
        self.archive = Archive(state, network_key)
        self.fault: str | None = None
        try:
            self.ledger = Ledger.read(state)
        except InputError as error:
            log.error("%s; this host's tokens are void", error)
            self.ledger = Ledger()
            with contextlib.suppress(OSError):
                state.ledger_file.replace(state.ledger_file.with_suffix(".damaged"))
        self._recorded = self.ledger.encode()
        self._writes: dict[str, Callable[[], None]] = {}  # in the order of their importance
        self._lock, self._has_failed = asyncio.Lock(), asyncio.Event()

    def note(self, version: Version, text: str, number: int) -> None:
        """The newest version, and the newest text that loads here."""
        writes = {
            "copy": partial(self._state.show, text, number),
            f"version {version.head}": partial(self.archive.add, version),
        }
        if version is not self._stored:
            writes = {"newest": partial(self._state.store, self._network_key, version)} | writes
        earlier = [each for each in self._writes.items() if each[0] not in writes]
        self._writes = writes | dict(earlier[:MAX_UNARCHIVED])

    def keep(self, version: Version) -> None:
        self._writes[f"version {version.head}"] = partial(self.archive.add, version)

    async def record(self) -> None:
        """Write the ledger. Raises DaemonError."""
        async with self._lock:
            try:
                await self._record()
            except InputError as error:
                self._fail(error)
                raise DaemonError(str(error)) from None

    async def _record(self) -> None:
        if (data := self.ledger.encode()) != self._recorded:
            await in_thread(partial(self._state.write, self._state.ledger_file, data))
            self._recorded = data

    async def save(self) -> None:
        """What fails is tried again later."""
        async with self._lock:
            try:
                while self._writes:
                    name, write = next(iter(self._writes.items()))
                    await in_thread(write)
                    if self._writes.get(name) is write:
                        del self._writes[name]
                    await self._record()
                await self._record()
            except InputError as error:
                self._fail(error)
            else:
                self.fault = None

    def _fail(self, error: InputError) -> None:
        if self.fault is None:
            log.error("cannot store: %s", error)
        self.fault = f"a change runs from memory, until it can be stored: {error}"
        self._has_failed.set()

    async def keep_trying(self) -> None:
        while await self._has_failed.wait():
            await asyncio.sleep(RETRY_S)
            self._has_failed.clear()
            await self.save()
