"""Runs a daemon from a state folder: stores and applies each signed version that comes."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from functools import partial

from cpnd.config import Network, NodeConfig
from cpnd.daemon.background import in_thread
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.identity import load_own_network, load_private_key
from cpnd.daemon.membership.ledger import Ledger
from cpnd.daemon.service import NeedsRestartError, Service
from cpnd.daemon.state import Copy, State, leaves_out, read_copy, text_of
from cpnd.files import InputError
from cpnd.keys import encode_key
from cpnd.membership.letters import Correspondent, Letters
from cpnd.membership.member import Member
from cpnd.membership.rollcall import Row
from cpnd.membership.versions import NO_VERSION, Version

STORE_AGAIN_S = 5.0
PARTING_S = 1.0  # for a neighbour to fetch the version that ends its link
PARTING_STEP_S = 0.02
ROLL_CALLS = 6
ROLL_CALL_S = 0.35

log = logging.getLogger(__name__)


class Membership:
    """Making one reads the folder, or raises InputError. `attach` comes before `Service.run`."""

    def __init__(self, state: State) -> None:
        self.network_key, self.stored = state.read()
        self.state, self.key = state, load_private_key(state.key_file)
        self.lock = asyncio.Lock()  # held while a version is made, stored or applied
        self.on_join: Callable[[Correspondent], object] = lambda joiner: None
        self._checked: tuple[Version, Network, NodeConfig] | None = None
        self._loaded = 0
        self._is_following = False
        self._problem: str | None = None
        self.service: Service
        self._member: Member

    def read_at_start(self) -> tuple[Network, NodeConfig]:
        """A version that this host cannot run leaves it on the last one that it could."""
        try:
            return self._read()
        except InputError as error:
            if self.stored == NO_VERSION or (copy := self._copy()).number is None:
                raise
            self._loaded, self._problem = copy.number, f"{error}; version {copy.number} runs"
            log.error("%s", self._problem)
            return load_own_network(self.state.network_file, self.key)

    def read_at_reload(self) -> tuple[Network, NodeConfig]:
        if self._has_unpublished_edit():
            raise InputError(self._about_edit())
        loaded = self._read()
        self._member.loaded, self._problem = self._loaded, None
        return loaded

    def _read(self) -> tuple[Network, NodeConfig]:
        version, checked, self._checked = self.stored, self._checked, None
        if version == NO_VERSION:
            return load_own_network(self.state.network_file, self.key)
        number, text = version.head.number, text_of(version)
        loaded = checked[1:] if checked and checked[0] is version else self._check(version)
        if not self._has_unpublished_edit():
            self.state.show(text, number)
        self._loaded = number
        return loaded

    def _check(self, version: Version) -> tuple[Network, NodeConfig]:
        number, text = version.head.number, text_of(version)
        if leaves_out(text, self.key):
            raise InputError(f"version {number} has removed this host from the network")
        return self.state.check(text, number, self.key)

    def _copy(self) -> Copy:
        try:
            return read_copy(self.state.network_file)
        except InputError:
            return Copy("")

    def _has_unpublished_edit(self) -> bool:
        copy = self._copy()
        return copy.is_edited and copy.number == self.stored.head.number != 0

    def _about_edit(self) -> str:
        return (
            f"{self.state.network_file} has been edited, but only signed versions run; "
            "`cpnctl publish` it on the administrator's host, or delete it to undo the edit"
        )

    def attach(self, service: Service) -> None:
        self.service = service
        letters = Letters(self.key, os.urandom)
        with service.driver.entered() as (node, now):
            node.set_time(now)
            self._member = node.attach(
                Member,
                letters,
                self.network_key,
                self.stored,
                self._on_version,
                lambda joiner: self.on_join(joiner),
            )
        self._member.running = self._member.loaded = self._loaded

    @contextlib.contextmanager
    def entered(self) -> Iterator[Member]:
        with self.service.driver.entered() as (node, now):
            node.set_time(now)
            yield self._member

    def _on_version(self, _: Version) -> None:
        if not self._is_following:
            self._is_following = True
            self.service.spawn(self._follow())

    async def _follow(self) -> None:
        """Versions that come faster than they can be applied are skipped."""
        while (newest := self._member.version).head > self.stored.head:
            try:
                async with self.lock:
                    if newest.head > self.stored.head:
                        await self._store(newest)
                        with contextlib.suppress(InputError):  # the reload then reports it
                            self._checked = newest, *await in_thread(partial(self._check, newest))
                        with contextlib.suppress(InputError, DaemonError):  # the status has it
                            await self._apply()
            except InputError as error:
                if self._problem != (problem := f"cannot store a new version: {error}"):
                    log.error("%s", problem)
                self._problem = problem
                await asyncio.sleep(STORE_AGAIN_S)
        self._is_following = False

    async def issue(self, version: Version, network: Network, own: NodeConfig) -> None:
        """Store, spread and apply a version that this host has signed. The caller holds `lock`."""
        await self._store(version)
        with self.entered() as member:
            member.spread(version)
        self._checked = version, network, own
        try:
            await self._apply()
        except (InputError, DaemonError) as error:
            cause = f"version {version.head.number} has gone out, but cannot run here: {error}"
            raise DaemonError(cause) from None

    async def _store(self, version: Version) -> None:
        await in_thread(partial(self.state.store, self.network_key, version))
        self.stored = version
        self.service.events.add("new_version", {"number": version.head.number})

    async def _apply(self) -> None:
        if self._checked:
            kept = {node.public_key for node in self._checked[1].nodes}
            if gone := [n for n in self.service.network.nodes if n.public_key not in kept]:
                await self._part_from(gone)
        try:
            await self.service.reload()
        except NeedsRestartError:
            asyncio.get_running_loop().call_later(PARTING_S, self.service.restart)

    async def _part_from(self, gone: list[NodeConfig]) -> None:
        """A node that learns of its removal can say so, and tell the nodes that lie beyond it."""
        try:
            await in_thread(partial(self._note_removed, gone))
        except InputError as error:
            log.error("%s", error)
        ids = {node.id for node in gone}
        for _ in range(round(PARTING_S / PARTING_STEP_S)):
            if ids.isdisjoint(self._member.peers_behind()):
                return
            await asyncio.sleep(PARTING_STEP_S)

    def _note_removed(self, gone: list[NodeConfig]) -> None:
        """Every member does, as the administrator's key may move to any."""
        ledger = Ledger.read(self.state)
        ledger.note_removed(gone)
        ledger.write(self.state)

    async def roll_call(self, until_version: int = 0) -> dict[int, Row]:
        """By id, the nodes that answer. It ends early once all run at least this version."""
        rows: dict[int, Row] = {}
        awaited, all_here = {node.id for node in self.service.network.nodes}, asyncio.Event()
        known = frozenset(awaited)

        def on_row(row: Row) -> None:
            if row[0] in known:
                rows[row[0]] = row
                if row[1] >= until_version:
                    awaited.discard(row[0])
            if not awaited:
                all_here.set()

        for _ in range(ROLL_CALLS):
            with self.entered() as member:
                member.roll.call(on_row)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(all_here.wait(), ROLL_CALL_S)
                break
        return dict(rows)

    @property
    def running(self) -> int:
        return self._member.running

    def status(self) -> Json:
        return {
            "network_version": self.running,
            "network_key": encode_key(self.network_key),
            "is_administrator": self._is_administrator(),
        }

    def problems(self) -> list[str]:
        problems = [self._problem] if self._problem else []
        if self.stored == NO_VERSION:
            problems.append("no signed version has come yet; check the key given to `cpnctl adopt`")
        return problems

    def _is_administrator(self) -> bool:
        try:
            return self.state.admin_key(self.network_key) is not None
        except InputError:
            return False
