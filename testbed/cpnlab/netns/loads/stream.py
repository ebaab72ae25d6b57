"""A steady stream of numbered datagrams between two namespaces, which are echoed."""

import contextlib
import select
import threading
import time
from collections.abc import Callable
from itertools import pairwise
from typing import Self

from cpnlab.netns.namespace import Namespace

INTERVAL_S = 0.01
LONGEST_S = 60
LAST_ECHO_S = 2.0


class Stream:
    """It runs from `with` to the end of the block. `sources` is where the far end saw it from."""

    def __init__(self, source: Namespace, destination: Namespace, address: str) -> None:
        self._near, self._far = source.socket(), destination.socket()
        self._far.bind((address, 0))
        self._stopping, self._thread = threading.Event(), threading.Thread(target=self._run)
        self.sent_at: list[float] = []
        self.echoed_at: dict[int, float] = {}
        self.sources: list[str] = []

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()
        self._thread.join()
        self._near.close()
        self._far.close()

    def _run(self) -> None:
        while not self._stopping.is_set() and len(self.sent_at) < LONGEST_S / INTERVAL_S:
            with contextlib.suppress(OSError):
                self._near.sendto(len(self.sent_at).to_bytes(4), self._far.getsockname())
            self.sent_at.append(time.monotonic())
            self._receive(INTERVAL_S, lambda: False)
        self._receive(LAST_ECHO_S, lambda: len(self.sent_at) - 1 in self.echoed_at)

    def _receive(self, seconds: float, is_done: Callable[[], bool]) -> None:
        end = time.monotonic() + seconds
        while not is_done() and (left := end - time.monotonic()) > 0:
            for sock in select.select([self._near, self._far], [], [], left)[0]:
                data, sender = sock.recvfrom(4)
                if sock is self._near:
                    self.echoed_at[int.from_bytes(data)] = time.monotonic()
                    continue
                self.sources += [sender[0]] * (self.sources[-1:] != [sender[0]])
                with contextlib.suppress(OSError):
                    sock.sendto(data, sender)

    @property
    def lost(self) -> int:
        return len(self.sent_at) - len(self.echoed_at)

    def flows_after(self, moment: float) -> bool:
        """Whether a datagram sent since then has been echoed."""
        return any(self.sent_at[n] > moment for n in list(self.echoed_at) if n < len(self.sent_at))

    def longest_gap_s(self, since: float) -> float:
        times = [since, *sorted(at for at in list(self.echoed_at.values()) if at > since)]
        return max(later - earlier for earlier, later in pairwise(times))
