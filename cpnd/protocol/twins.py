"""Notices two hosts that run with one key: a life that another replaced comes back."""

import math

from cpnd.routing.tables import LruTable

REMEMBERED_LIVES = 8
REPORT_FOR_S = 120.0  # two idle twins displace each other once in a keepalive or two


class Lives:
    """Those of the peer on one link."""

    def __init__(self) -> None:
        self._hosts: LruTable[int, str] = LruTable(REMEMBERED_LIVES)  # the latest is last
        self.restarts = self.returns = 0
        self._sign: tuple[str, list[str]] | None = None
        self._sign_at = -math.inf

    def add(self, life: int, host: str) -> tuple[bool, list[str]]:
        """Whether this is another life than the last and, if it has returned, where both are."""
        last = next(reversed(self._hosts), life)
        hosts = [self._hosts[last], host] if life != last and life in self._hosts else []
        self._hosts[life] = host
        self.restarts += life != last
        self.returns += bool(hosts)
        return life != last, hosts

    def note_shared_key(self, name: str, hosts: list[str], now: float) -> None:
        self._sign, self._sign_at = (name, sorted(hosts)), now

    def shared_key(self, now: float) -> tuple[str, list[str]] | None:
        """Whose key two hosts have lately used, and their endpoints."""
        return self._sign if now - self._sign_at < REPORT_FOR_S else None
