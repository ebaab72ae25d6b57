"""Runs a daemon from a state folder: stores and applies each signed version that comes."""

import asyncio
import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from functools import partial

from cpnd.common.background import in_thread
from cpnd.common.identity import load_private_key
from cpnd.config import Network, NodeConfig, parse_network
from cpnd.daemon.client import DaemonError, Json
from cpnd.daemon.service import NeedsRestartError, Service
from cpnd.files import InputError, some
from cpnd.keys import encode_key, public_key
from cpnd.membership.changes.document import File
from cpnd.membership.changes.editing import without_nodes
from cpnd.membership.daemon.ledger import Ledger
from cpnd.membership.daemon.lifeline import Lifeline
from cpnd.membership.daemon.presence import Presence
from cpnd.membership.daemon.storage import Storage
from cpnd.membership.protocol.member import Member
from cpnd.membership.protocol.messages import Join
from cpnd.membership.protocol.out_of_band import Correspondent, OutOfBand
from cpnd.membership.protocol.versions import NO_VERSION, Version
from cpnd.membership.state import Copy, State, lacks_keys, leaves_out, read_copy, text_of

PARTING_S = 1.0  # for a neighbour to fetch the version that ends its link
PARTING_STEP_S = 0.02

log = logging.getLogger(__name__)


class Membership:
    """Making one reads the folder, or raises InputError. `attach` comes before `Service.run`.

    `held` is the newest version, and `file` the newest that loads here. Both live in memory, so a
    full disk delays only their storing.
    """

    def __init__(self, state: State) -> None:
        self.network_key, self.held = state.read()
        self.state, self.key = state, load_private_key(state.key_file)
        self.own_key = encode_key(public_key(self.key))
        self.storage = Storage(state, self.network_key, self.held)
        self.lock = asyncio.Lock()  # held while a version is made, stored or applied
        self.on_join: Callable[[Correspondent, Join], object] = lambda joiner, request: None
        self.on_version: Callable[[], object] = lambda: None
        self.notice: str | None = None  # about a version of ours that another host passed over
        self.is_removed = False
        self.rival = self.storage.archive.get(*self.ledger.rival) if self.ledger.rival else None
        self._unloadable: str | None = None
        self._is_following = False
        self.file, self.file_number = self._first_file()
        self.ledger.note_joined(self.file.network)  # a crash may have come before that was written
        self.lifeline = Lifeline(state, self.network_key, self.key)
        self.lifeline.follow(self._without_barred(), self.held)
        self.service: Service
        self.presence: Presence
        self._member: Member

    @property
    def ledger(self) -> Ledger:
        return self.storage.ledger

    @property
    def own(self) -> NodeConfig:
        return next(node for node in self.file.network.nodes if node.public_key == self.own_key)

    def _first_file(self) -> tuple[File, int]:
        """A version that this host cannot run leaves it on the last one that it could."""
        if self.held != NO_VERSION and (file := self._load(self.held)):
            return file, self.held.head.number
        copy = self._copy()
        if self._unloadable and copy.number is None:
            raise InputError(self._unloadable)
        copy = read_copy(self.state.network_file)
        network, _ = self.state.check(copy.text, copy.number or 0, self.key)
        return File(copy.text, network), copy.number or 0

    def _load(self, version: Version) -> File | None:
        number = version.head.number
        try:
            self.is_removed = leaves_out(text := text_of(version), self.key)
            if self.is_removed:
                raise InputError(f"version {number} has removed this host from the network")
            file = File(text, self.state.check(text, number, self.key)[0])
        except InputError as error:
            self._unloadable = str(error)
            log.error("%s", error)
            return None
        self._unloadable = None
        return file

    def barred(self) -> list[NodeConfig]:
        """The nodes of `file` that were removed all the same."""
        keys = set(self.ledger.barred)
        if self._unloadable and not self.is_removed:
            with contextlib.suppress(InputError):
                keys |= lacks_keys(text_of(self.held), self._other_keys())
        return [node for node in self.file.network.nodes if node.public_key in keys]

    def _other_keys(self) -> set[str]:
        keys = {node.public_key or "" for node in self.file.network.nodes if not node.is_stand_in}
        return keys - {self.own_key}

    def _without_barred(self) -> Network:
        if not (barred := self.barred()):
            return self.file.network
        return parse_network(without_nodes(self.file, barred), self.state.network_file)

    def read_at_start(self) -> tuple[Network, NodeConfig]:
        network = self.lifeline.network
        return network, next(node for node in network.nodes if node.public_key == self.own_key)

    def read_at_reload(self) -> tuple[Network, NodeConfig]:
        """For a reload that the host's owner asks for, perhaps after mending the host."""
        copy = self._copy()
        if copy.is_edited and copy.number == self.held.head.number != 0:
            raise InputError(
                f"{self.state.network_file} has been edited, but only signed versions run; "
                "`cpnctl publish` it on the administrator's host, or delete it to undo the edit"
            )
        if self._unloadable and not self._load(self.held):
            raise InputError(self._unloadable)
        if self.held == NO_VERSION:
            self.file, self.file_number = self._first_file()
            self.lifeline.follow(self.file.network, self.held)
        elif self.file_number == self.held.head.number:
            with contextlib.suppress(InputError):
                self.state.show(self.file.text, self.file_number)
        self._loop.call_soon_threadsafe(lambda: self.service.spawn(self._retake()))
        return self.read_at_start()

    async def _retake(self) -> None:
        async with self.lock:
            if self.file_number != self.held.head.number and not self._unloadable:
                await self._take(self.held, await in_thread(partial(self._load, self.held)))
            self.lifeline.try_again()
        self.on_version()

    def _copy(self) -> Copy:
        try:
            return read_copy(self.state.network_file)
        except InputError:
            return Copy("")

    def attach(self, service: Service) -> None:
        self.service, self._loop, self._is_following = service, asyncio.get_running_loop(), False
        with service.driver.entered() as (node, now):
            node.set_time(now)
            self._member = node.attach(
                Member,
                OutOfBand(self.key, os.urandom),
                self.network_key,
                self.held,
                self._on_version,
                lambda *request: self.on_join(*request),
            )
        self._member.running = self._member.loaded = self.file_number
        self._member.on_rival = lambda rival: service.spawn(self._heed(rival))
        self.presence = Presence(self.state, service, self.entered, self.faults)

    async def start(self) -> None:
        """Called once the service runs."""
        copy = self._copy()
        if self.held != NO_VERSION and not (copy.is_edited and copy.number == self.file_number):
            self.storage.note(self.held, self.file.text, self.file_number)
        await self.storage.save()
        self.service.spawn(self.storage.keep_trying())
        self.service.spawn(self.presence.watch())
        self.service.spawn(
            self.lifeline.watch(self.service, self._member.port, self.lock, self._switch)
        )
        self._settled()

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
        while self._member.version.head > self.held.head:
            async with self.lock:
                if (newest := self._member.version).head > self.held.head:
                    await self._take(newest, await in_thread(partial(self._load, newest)))
        self._is_following = False

    async def issue(self, version: Version, file: File) -> None:
        """Store, spread and apply a version that this host has signed. The caller holds `lock`."""
        self._unloadable, self.ledger.barred = None, []
        self.note_rival(None)
        await self._take(version, file, is_own=True)

    async def _take(self, version: Version, file: File | None, is_own: bool = False) -> None:
        previous, before, self.held = self.held, self.file, version
        is_fork = previous != NO_VERSION and version.passes_over(previous.head)
        if file:
            self.file, self.file_number = file, version.head.number
            self._note_members(before.network, is_fork)
        if is_fork or (self.rival and not version.passes_over(self.rival.head)):
            self.note_rival(previous if is_fork else None)
        self.storage.note(version, self.file.text, self.file_number)
        await self.storage.save()
        self.service.events.add("new_version", {"number": version.head.number})
        if is_own:
            with self.entered() as member:
                member.spread(version)
        if file or self.barred():
            await self._apply(is_own)
        self._settled()

    async def _heed(self, rival: Version) -> None:
        """A neighbour has shown a signed removal that the newest version was made without."""

        def removed_keys() -> set[str]:
            base, keys = self.storage.archive.fork_of(rival, self.held), self._other_keys()
            return (
                lacks_keys(text_of(rival), keys) - lacks_keys(text_of(base), keys)
                if base
                else set()
            )

        async with self.lock:
            with contextlib.suppress(InputError):
                is_open = self.held.passes_over(rival.head)
                if is_open and (keys := await in_thread(removed_keys) - set(self.ledger.barred)):
                    self.ledger.barred += sorted(keys)
                    self.note_rival(rival)
                    await self.storage.save()
                    await self._apply(is_own=False)
                    self._settled()

    def note_rival(self, rival: Version | None) -> None:
        self.rival, self.ledger.rival = rival, rival and (rival.head.number, rival.head.mark)
        if rival:
            self.storage.keep(rival)

    def _settled(self) -> None:
        with self.entered() as member:
            member.spread_rival(self.rival if self.ledger.barred else None)
        self.on_version()

    def _note_members(self, old: Network, is_fork: bool) -> None:
        ledger, keys = self.ledger, self._other_keys()
        back = set(ledger.removed) - {node.public_key for node in old.nodes} if is_fork else set()
        ledger.barred = sorted(key for key in {*ledger.barred, *back} if key in keys)
        ledger.note_change(old, self.file.network)

    async def _apply(self, is_own: bool) -> None:
        network, has_links = await in_thread(self._without_barred), self.lifeline.has_link()
        # An administrator that is alone has no link to lose.
        await in_thread(partial(self.lifeline.follow, network, self.held, is_own and not has_links))
        kept = {node.public_key for node in network.nodes}
        leaving = {n.id for n in self.service.network.nodes if n.public_key not in kept}
        for _ in range(round(PARTING_S / PARTING_STEP_S)):
            # A node that learns of its removal can say so, and tell the nodes that lie beyond it.
            if not (behind := self._member.peers_behind()):
                break
            if not self.lifeline.is_on_trial and leaving.isdisjoint(behind):
                break
            await asyncio.sleep(PARTING_STEP_S)
        await self._switch()

    async def _switch(self) -> None:
        if not await self._reload() and self.lifeline.fall_back(self.service.reload_error):
            await self._reload()
        self.lifeline.on_applied()

    async def _reload(self) -> bool:
        self._member.loaded = self.file_number
        try:
            await self.service.reload(self.read_at_start)
        except NeedsRestartError:
            self._loop.call_later(PARTING_S, self.service.restart)
        except (InputError, DaemonError):  # the status has it
            return False
        return True

    @property
    def running(self) -> int:
        return self._member.running

    def status(self) -> Json:
        return {
            "network_version": self.running,
            "network_key": encode_key(self.network_key),
            "is_administrator": self.admin_key() is not None,
            "is_removed": self.is_removed,
        }

    def faults(self) -> list[str]:
        """Why this host does not run the newest version as it is written, or would not keep it."""
        faults = [self._unloadable, self.lifeline.fault, self.storage.fault]
        if self._unloadable and not self.is_removed:
            faults[0] = f"{self._unloadable}; version {self.file_number} runs"
        if self.ledger.barred:
            names = some(node.name for node in self.barred())
            faults.append(f"two hosts signed at once; {names} stays removed, but is in the file")
        if self.held == NO_VERSION:
            faults.append("no signed version has come yet; check the key given to `cpnctl adopt`")
        return [each for each in faults if each]

    def problems(self) -> list[str]:
        return self.faults() + ([self.notice] if self.notice else [])

    def admin_key(self) -> bytes | None:
        try:
            return self.state.admin_key(self.network_key)
        except InputError:
            return None
