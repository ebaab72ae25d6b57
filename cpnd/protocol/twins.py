"""Notices two hosts that run with one key: a replaced incarnation comes back."""

import math

from cpnd.routing.tables import LruTable

REMEMBERED_INCARNATIONS = 8
REPORT_FOR_S = 120.0  # two idle twins displace each other once in a keepalive or two


class Incarnations:
    """Those of the peer on one link."""

    def __init__(self) -> None:
        self._hosts: LruTable[int, str] = LruTable(REMEMBERED_INCARNATIONS)  # the latest is last
        self.restarts = self.returns = 0
        self._sign: tuple[str, list[str]] | None = None
        self._sign_at = -math.inf

    def add(self, incarnation: int, host: str) -> tuple[bool, list[str]]:
        """Whether it differs from the last and, if it has returned, where both hosts are."""
        last = next(reversed(self._hosts), incarnation)
        hosts = (
            [self._hosts[last], host] if incarnation != last and incarnation in self._hosts else []
        )
        self._hosts[incarnation] = host
        self.restarts += incarnation != last
        self.returns += bool(hosts)
        return incarnation != last, hosts

    def note_shared_key(self, name: str, hosts: list[str], now: float) -> None:
        self._sign, self._sign_at = (name, sorted(hosts)), now

    def shared_key(self, now: float) -> tuple[str, list[str]] | None:
        """Whose key two hosts have lately used, and their endpoints."""
        return self._sign if now - self._sign_at < REPORT_FOR_S else None
