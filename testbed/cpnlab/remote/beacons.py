"""Datagrams that carry a host's time to its neighbours, for `clocks`.

They take the real links, which are mostly far shorter than the way by the controller.
"""

import itertools
import socket
import struct
import time
from collections.abc import Mapping
from contextlib import suppress

from cpnlab.netns.loads.stamps import arrivals, stamp_ahead_s, stamp_arrivals

MAX_READ = 4096  # at a time
_BEACON = struct.Struct("!16sHd")  # the run's token, the sender's id, and its time


class Beacons:
    """`neighbours` has the name and the socket address of each, by its id."""

    def __init__(
        self,
        sock: socket.socket,
        token: bytes,
        own_id: int,
        neighbours: Mapping[int, tuple[str, tuple[str, int]]],
    ) -> None:
        self._socket, self._token, self._id, self._neighbours = sock, token, own_id, neighbours
        stamp_arrivals(sock)

    def send(self) -> None:
        for _, address in self._neighbours.values():
            with suppress(OSError):
                self._socket.sendto(_BEACON.pack(self._token, self._id, time.monotonic()), address)

    def heard(self) -> list[tuple[str, float, float]]:
        """Of each since the last call: who sent it, when by that one's clock, and when it came."""
        found = []
        waiting = arrivals(self._socket, _BEACON.size, stamp_ahead_s())
        for data, arrived_at in itertools.islice(waiting, MAX_READ):
            if len(data) == _BEACON.size:
                token, sender, sent_at = _BEACON.unpack(data)
                if token == self._token and sender in self._neighbours:
                    found.append((self._neighbours[sender][0], sent_at, arrived_at))
        return found
