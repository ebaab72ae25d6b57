"""Keeps a node in reach of corrections, whatever a version says of its uplinks, links or endpoints.

Such a change is on trial until a link has worked under it. While none does, the node takes turns
between the change and the settings that last worked. All else of the version applies throughout.
"""

import asyncio
import contextlib
import logging
import math
import socket
import time
from collections.abc import Awaitable, Callable

from cpnd.config import Network
from cpnd.daemon.service import Service
from cpnd.files import InputError, some
from cpnd.keys import encode_key, public_key
from cpnd.membership.changes.reach import Retreat, retreat
from cpnd.membership.protocol.versions import NO_VERSION, Version
from cpnd.membership.state import State, text_of
from cpnd.protocol.extensions import Port

STEP_S = 0.5
SETTLING_S = 2.0  # what a link measured before this may be of the former settings
# Both grow with each turn, so that two nodes that take turns cannot miss each other for ever.
FIRST_TRIAL_S, LONGEST_TRIAL_S = 5.0, 80.0  # without a link
FIRST_RESPITE_S, LONGEST_RESPITE_S = 120.0, 6 * 3600.0  # with a link, on the former settings
FALLBACK_TRIAL_S = 10.0

_MISSING = "does not exist here"

log = logging.getLogger(__name__)


class Lifeline:
    def __init__(self, state: State, network_key: bytes, key: bytes) -> None:
        self._state, self._network_key = state, network_key
        self._own_key = encode_key(public_key(key))
        self._proven: tuple[Network, Version] | None = None
        with contextlib.suppress(InputError):
            signer, version = state.read(state.fallback_file)
            if signer == network_key:
                self._proven = state.check(text_of(version), version.head.number, key)[0], version
        self._wanted: tuple[Network, Version]
        self._retreat: Retreat | None = None
        self._cause: str | None = None  # of falling back
        self._turns, self._linked_at = 0, 0.0
        self._turned_at: float | None = None
        self._port: Port | None = None
        self._wake = asyncio.Event()

    @property
    def is_on_trial(self) -> bool:
        return self._retreat is not None

    @property
    def network(self) -> Network:
        """What to run."""
        return self._retreat.network if self._retreat and self._cause else self._wanted[0]

    @property
    def fault(self) -> str | None:
        if not (self._retreat and self._cause and self._proven):
            return None
        undone, number = some(self._retreat.undone), self._proven[1].head.number
        return f"{self._cause}; this host stays in reach as in version {number}, without {undone}"

    def follow(self, network: Network, version: Version, is_safe: bool = False) -> None:
        """Take a new version. It blocks."""
        former = self._retreat.undone if self._retreat else None
        self._wanted = network, version
        way_back = retreat(network, self._proven[0], self._own_key) if self._proven else None
        if way_back is None or (is_safe and former is None):
            self._accept()
            return
        self._retreat = way_back
        if way_back.undone != former:
            self._turns = 0
            self._turn(self._missing_uplinks())
            if self._proven and self._proven[1] != NO_VERSION:
                with contextlib.suppress(InputError):
                    self._state.store(self._network_key, self._proven[1], self._state.fallback_file)

    def _accept(self) -> None:
        self._proven, self._retreat, self._cause = self._wanted, None, None
        with contextlib.suppress(OSError):
            self._state.fallback_file.unlink(missing_ok=True)

    def fall_back(self, cause: str | None) -> bool:
        """For a version that cannot even be applied. Returns whether `network` has changed."""
        if not self._retreat or self._cause:
            return False
        self._turn(cause)
        return True

    def try_again(self) -> None:
        if self._cause:
            self._turns, self._turned_at = 0, -math.inf

    def on_applied(self) -> None:
        """A turn begins only now, however long the reload took."""
        if self._turned_at is None:
            self._turned_at = self._linked_at = time.monotonic()
        self._wake.set()

    def _turn(self, cause: str | None) -> None:
        self._cause, self._turned_at = cause, None
        if cause:
            log.warning("%s", self.fault)

    def _missing_uplinks(self) -> str | None:
        own = next(node for node in self._wanted[0].nodes if node.public_key == self._own_key)
        named = (*own.uplinks, *own.backup_uplinks)
        for name in named:
            with contextlib.suppress(OSError):
                socket.if_nametoindex(name)
                return None
        return f"uplink {', '.join(named)} {_MISSING}" if named else None

    def has_link(self) -> bool:
        return self._port is not None and any(link.up for link in self._port.links.values())

    async def watch(
        self,
        service: Service,
        port: Port,
        lock: asyncio.Lock,
        reload: Callable[[], Awaitable[None]],
    ) -> None:
        self._port = port
        self.on_applied()
        while True:
            await self._wake.wait() if self._retreat is None else await asyncio.sleep(STEP_S)
            self._wake.clear()
            async with lock:
                if self._retreat and self._judge(service, port, time.monotonic()):
                    await reload()
                    with service.driver.entered() as (node, now):
                        for hop in list(port.links):
                            node.rebind_link(hop, now)

    def _judge(self, service: Service, port: Port, now: float) -> bool:
        """Returns whether `network` has changed."""
        self._linked_at = now if self.has_link() else self._linked_at
        turned_at, unlinked_s = self._turned_at or now, now - self._linked_at
        if self._cause is None:
            if _has_worked(service, port, turned_at + SETTLING_S):
                self._accept()
            elif unlinked_s > min(FIRST_TRIAL_S * 2**self._turns, LONGEST_TRIAL_S):
                return self.fall_back("no link came up under the newest version")
            return False
        respite_s = min(FIRST_RESPITE_S * 4**self._turns, LONGEST_RESPITE_S)
        is_due = now - turned_at > respite_s or unlinked_s > FALLBACK_TRIAL_S
        if self._missing_uplinks() or not (is_due or self._cause.endswith(_MISSING)):
            return False
        self._turns = min(self._turns + 1, 8)
        self._turn(None)
        return True


def _has_worked(service: Service, port: Port, since: float) -> bool:
    """A link that lives on at its peer's former address would not come up again."""
    for plan in service.endpoints.plans:
        link = port.links.get(plan.hop)
        if link and link.up and link.measured_at > since:
            listed, used = port.listed_addresses(plan.hop), port.engine.link_addresses(plan.hop)
            if plan.remote is None or (listed and used and listed[0] == used[0]):
                return True
    return False
