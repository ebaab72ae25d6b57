"""A pair of keys, with the counters that keep each nonce and each packet from being used twice."""

from cpnd.engine.bits import BitRing
from cpnd.engine.wire import MAX_COUNTER, TRANSPORT
from cpnd.native.cipher import Cipher


class ReplayWindow:
    """Accepts each counter once, if it is less than `size` behind the highest so far."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._seen: BitRing | None = None  # a session with no gaps never needs it
        self.next = self._run_start = 0  # all from the second to the first came in order

    def accept(self, counter: int) -> bool:
        if counter == self.next:
            self.next += 1
            return True
        if self._seen is None:
            self._seen = BitRing(self._size)
        if counter > self.next:
            oldest = counter + 1 - self._size
            self._seen.fill(max(self._run_start, oldest), self.next, True)
            self._seen.fill(max(self.next, oldest), counter, False)
            self._run_start, self.next = counter, counter + 1
            return True
        if (
            counter >= self._run_start
            or self.next - counter > self._size
            or self._seen.get(counter)
        ):
            return False
        self._seen.put(counter, True)
        return True


class Session:
    """Its `peer` is a hop for a link's session, and a node for one that is end to end."""

    def __init__(
        self, index: int, peer: int, remote_index: int, sealer: Cipher, opener: Cipher, window: int
    ) -> None:
        self.index, self.peer, self.sealer, self.opener = index, peer, sealer, opener
        self.first_word = TRANSPORT << 24 | remote_index  # of what it sends
        self.window = ReplayWindow(window)
        self.counter = 0  # the next
        self.skipped = 0  # counters that it never used, to follow on from the session before it

    def take_counter(self) -> int:
        """Below 0 once they are used up."""
        if self.counter >= MAX_COUNTER:
            return -2
        self.counter += 1
        return self.counter - 1

    def follow(self, before: "Session") -> None:
        """Counters go on across a change of keys, as the far end orders packets by them."""
        if self.counter < before.counter < MAX_COUNTER // 2:
            self.skipped += before.counter - self.counter
            self.counter = before.counter
