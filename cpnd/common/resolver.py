"""Looks up the names in endpoints, in the background and for as long as they are in use."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import Callable, Collection, Sequence
from functools import partial
from ipaddress import ip_network
from pathlib import Path

from cpnd.common.background import in_thread
from cpnd.host import dns
from cpnd.host.dns import literal
from cpnd.host.kept import Kept
from cpnd.host.netlink import Netlink
from cpnd.host.routes import Tunnel, within

FIRST_RETRY_S = 0.5
CHECK_S = 3.0  # between lookups while a name fails or its link is down, at first
MAX_RETRY_S = 15.0
REFRESH_S = 60.0
MAX_LOOKUPS = 16  # at once

log = logging.getLogger(__name__)


def look_up(name: str) -> list[str]:
    """The name's addresses, with the likeliest to work first. Raises OSError."""
    try:
        answers = socket.getaddrinfo(name, None, type=socket.SOCK_DGRAM)
    except UnicodeError:
        raise OSError("not a valid host name") from None
    return list(dict.fromkeys(str(answer[4][0]) for answer in answers))


def look_up_outside(name: str, tunnel: Tunnel, marks: Sequence[int]) -> list[str]:
    """As `look_up`, but not through the tunnel, which may be waiting for this very answer.

    `marks` lead outside: the first by the host's own routes, and the others by one uplink each.
    """
    settings = dns.resolver_settings()
    servers = [host for each in settings.servers if (host := literal(each))]
    if name.lower().rstrip(".").endswith(".local") or not (servers or tunnel.uses_exit):
        return look_up(name)
    if not servers:  # a local resolver, whose own questions wait for the exit
        with contextlib.suppress(OSError):
            return look_up(name)
        with contextlib.closing(Netlink()) as netlink:
            routers = [str(each) for each in netlink.routers()][: dns.MAX_SERVERS]
        return dns.look_up(name, settings._replace(servers=routers), marks)
    is_covered = bool(within(map(ip_network, servers), tunnel.prefixes))
    if is_covered or tunnel.uses_exit:
        try:
            return dns.look_up(name, settings, marks)
        except dns.NoAnswerError:
            if not is_covered:
                raise
        return look_up(name)  # its server exists only inside the overlay
    try:
        return look_up(name)
    except OSError:
        if len(marks) == 1:
            raise
    return dns.look_up(name, settings, marks[1:])


class Resolver:
    """Keeps one address for each name. `is_working(name)` tells whether that one reaches a peer.

    The answers outlast a restart in `path`, since the name server may wait for the tunnel.
    """

    def __init__(
        self,
        on_change: Callable[[], None],
        is_working: Callable[[str], bool],
        path: Path | None = None,
    ) -> None:
        self._on_change, self._is_working = on_change, is_working
        self._followers: dict[str, asyncio.Task[None]] = {}
        self._kept, self._storing = Kept(path, dict[str, str], {}), asyncio.Lock()
        self._addresses: dict[str, str] = {}
        self._unusable: Collection[str] = ()
        self._slots = asyncio.Semaphore(MAX_LOOKUPS)
        self.errors: dict[str, str] = {}
        self.look_up: Callable[[str], list[str]] = look_up

    def follow(self, hosts: Collection[str], overlay_addresses: Collection[str] = ()) -> None:
        """Follow these hosts from now on, and no others."""
        names = {host for host in hosts if not literal(host)}
        self._unusable = overlay_addresses
        for name in self._followers.keys() - names:
            self._followers.pop(name).cancel()
            self._addresses.pop(name, None)
            self.errors.pop(name, None)
        for name in names - self._followers.keys():
            if literal(last := self._kept.value.get(name, "")) and last not in self._unusable:
                self._addresses[name] = last
            self._followers[name] = asyncio.create_task(self._follow(name))

    def address(self, host: str) -> str | None:
        """The last good answer, or the host itself if it is an address."""
        if (address := literal(host)) is None:
            return self._addresses.get(host)
        return host if "%" in host else str(address)

    async def _follow(self, name: str) -> None:
        retry_s = FIRST_RETRY_S
        while True:
            if await self._refresh(name):
                retry_s = max(retry_s, CHECK_S)  # time for a handshake with this answer
                await self._store()
            refresh_at = time.monotonic() + REFRESH_S
            await asyncio.sleep(retry_s)
            retry_s = min(2 * retry_s, MAX_RETRY_S)
            while self._is_working(name) and time.monotonic() < refresh_at:
                retry_s = FIRST_RETRY_S
                await asyncio.sleep(CHECK_S)

    async def _refresh(self, name: str) -> bool:
        try:
            async with self._slots:
                answers = await in_thread(partial(self.look_up, name))
            if not (answers := [each for each in answers if each not in self._unusable]):
                raise OSError("its only address is inside the overlay")
        except OSError as error:
            if name not in self.errors:
                log.warning("cannot resolve %s: %s; retrying", name, error.strerror or error)
            self.errors[name] = error.strerror or str(error)
            return False
        self.errors.pop(name, None)
        self._choose(name, answers)
        return True

    async def _store(self) -> None:
        async with self._storing:
            if not self._kept.is_stored(self._addresses):
                await in_thread(partial(self._kept.store, dict(self._addresses)))

    def _choose(self, name: str, answers: list[str]) -> None:
        current = self._addresses.get(name)
        if current in answers and self._is_working(name):
            return
        # Take the answers in turn, in an order that a server's shuffling does not change.
        turns = sorted(answers)
        chosen = turns[turns.index(current) - 1] if current in turns else answers[0]
        if chosen != current:
            if current not in turns:
                log.info("%s is at %s", name, chosen)
            self._addresses[name] = chosen
            self._on_change()
