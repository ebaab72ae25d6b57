"""Fetches the newest version on offer, a window of blocks at a time."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from cpnd.membership.protocol.messages import MAX_WANTED, Piece, Want
from cpnd.membership.protocol.versions import (
    BLOCK_BYTES,
    CONTENT_BYTES,
    NO_HEAD,
    Head,
    Version,
    block_hash,
)
from cpnd.protocol.timers import Timer

LEAST_WINDOW = 6  # blocks
FIRST_WINDOW = MAX_WANTED // 2
FIRST_PATIENCE_S = 0.3  # it doubles while nothing comes
MAX_PATIENCE_S = 4.0

Source = TypeVar("Source", bound=Hashable)


class Fetcher(Generic[Source]):
    """It holds one unfinished version at most, and no more of it than its signed head promises."""

    def __init__(
        self,
        held: Head,
        ask: Callable[[Source, Want], object],
        after: Callable[[float, Callable[[], object]], Timer],
        on_version: Callable[[Version], object],
    ) -> None:
        self._held, self._ask, self._after, self._on_version = held, ask, after, on_version
        self.offers: dict[Source, Head] = {}  # the first with the target is the next to be asked
        self._timer: Timer | None = None
        self._source: Source | None = None
        self._begin(NO_HEAD)

    def _begin(self, target: Head) -> None:
        self.target = target
        self._chain, self._next_hash = bytearray(), target.root
        self._early: dict[int, bytes] = {}  # these cannot be checked until the gap before is filled
        self._window, self._patience_s = FIRST_WINDOW, FIRST_PATIENCE_S
        self._round = range(0)
        self._last_wanted = 0

    @property
    def checked(self) -> int:
        return len(self._chain) // BLOCK_BYTES

    def offer(self, source: Source, head: Head) -> None:
        """The caller has checked the signature."""
        if head > self._held:
            self.offers[source] = head
            if head > self.target:
                self._aim()

    def withdraw(self, source: Source) -> None:
        if self.offers.pop(source, None) and source == self._source:
            self._aim()

    def hold(self, head: Head) -> None:
        """The owner now has this version, and wants only newer ones."""
        self._held = head
        self.offers = {source: each for source, each in self.offers.items() if each > head}
        self._aim()

    def _aim(self) -> None:
        if self._timer:
            self._timer.cancel()
        if (newest := max(self.offers.values(), default=NO_HEAD)) != self.target:
            self._begin(newest)
        source = next((each for each, head in self.offers.items() if head == newest), None)
        if source != self._source:
            self._source, self._early = source, {}  # the former one may have sent rubbish
        if self._source is not None:
            self._round = range(self.checked, min(self.checked + self._window, newest.blocks))
            wanted = [index for index in self._round if index not in self._early]
            self._last_wanted = wanted[-1]
            self._timer = self._after(self._patience_s, self._on_timeout)
            self._ask(self._source, Want(newest.root, wanted))

    def on_piece(self, source: Source, piece: Piece) -> None:
        if self._source is None or piece.number != self.target.number:
            return
        indexes = range(piece.first, piece.first + len(piece.blocks) // BLOCK_BYTES)
        for position, index in enumerate(indexes):
            if index == self.checked or (source == self._source and index in self._round):
                start = position * BLOCK_BYTES
                self._take(index, piece.blocks[start : start + BLOCK_BYTES])
        if self.checked == self.target.blocks:
            version = Version(self.target, bytes(self._chain))
            self.hold(version.head)
            self._on_version(version)
        elif source == self._source and self._last_wanted in indexes:
            if self.checked >= self._round.stop:
                self._window = min(2 * self._window, MAX_WANTED)
            self._end_round()

    def _take(self, index: int, block: bytes) -> None:
        if index >= self.checked:
            self._early[index] = block
        while following := self._early.pop(self.checked, None):
            if block_hash(following) == self._next_hash and self.checked < self.target.blocks:
                self._chain += following
                self._next_hash = following[CONTENT_BYTES:]

    def _on_timeout(self) -> None:
        self._window = max(self._window // 2, LEAST_WINDOW)
        is_silent = self.checked == self._round.start
        longer_s = min(2 * self._patience_s, MAX_PATIENCE_S)
        self._patience_s = longer_s if is_silent else FIRST_PATIENCE_S
        self._end_round()

    def _end_round(self) -> None:
        """A source that gave little goes to the back, so that none can hold a version up."""
        if self._source is not None and 2 * (self.checked - self._round.start) < len(self._round):
            self.offers[self._source] = self.offers.pop(self._source)
        self._aim()
