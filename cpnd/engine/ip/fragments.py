"""Gives each IP fragment the ports of its datagram's first, so that all of it is treated alike."""

from collections import deque

from cpnd.engine.ip.header import Header

MAX_DATAGRAMS = 1024  # whose first fragment is remembered
MAX_EARLY_FRAGMENTS = 256  # that came before their first
MEMORY_S = 2.0  # ids come round, and another flow's datagram may have this one next

_Key = tuple[int, ...]


class Fragments:
    def __init__(self) -> None:
        self._firsts: dict[_Key, tuple[float, int, bool, int, int]] = {}
        self._early: deque[tuple[_Key, float, bytes]] = deque()
        self._admitted: set[_Key] = set()  # of the firsts

    def complete(self, header: Header, now: float) -> bool:
        """False for a later fragment whose first has not come."""
        key = _key_of(header)
        if not header.fragment_offset:
            self._forget(key)
            ports = header.has_ports, header.source_port, header.destination_port
            self._firsts[key] = now, header.protocol, *ports
            if len(self._firsts) > MAX_DATAGRAMS:
                self._forget(next(iter(self._firsts)))
            return True
        first = self._firsts.get(key)
        if first is None or now - first[0] > MEMORY_S:
            return False
        _, header.protocol, header.has_ports, header.source_port, header.destination_port = first
        return True

    def _forget(self, key: _Key) -> None:
        self._firsts.pop(key, None)
        self._admitted.discard(key)

    def admit(self, first: Header) -> None:
        """The access rules have let this first fragment pass."""
        self._admitted.add(_key_of(first))

    def is_admitted(self, later: Header) -> bool:
        return _key_of(later) in self._admitted

    def hold(self, header: Header, packet: bytes, now: float) -> int:
        """Keep such a fragment for `release`. Returns how many older ones were given up."""
        self._early.append((_key_of(header), now, packet))
        before = len(self._early)
        while len(self._early) > MAX_EARLY_FRAGMENTS or now - self._early[0][1] > MEMORY_S:
            self._early.popleft()
        return before - len(self._early)

    def release(self, first: Header, now: float) -> list[bytes]:
        """Those that came before this first fragment."""
        if not self._early:
            return []
        key, released, kept = _key_of(first), [], deque[tuple[_Key, float, bytes]]()
        for each in self._early:
            if each[0] == key and now - each[1] <= MEMORY_S:
                released.append(each[2])
            else:
                kept.append(each)
        self._early = kept
        return released


def _key_of(header: Header) -> _Key:
    """As RFC 791 and RFC 8200 tell datagrams apart."""
    ends = header.source_high, header.source_low, header.destination_high, header.destination_low
    return header.protocol if header.version == 4 else -1, header.fragment_id, *ends
