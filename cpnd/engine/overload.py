"""What to shed when the host cannot keep up: the classes that cause most of the work."""

from cpnd.native.buffer import Words

SLOTS = 128  # classes whose numbers differ by this count as one
HALF_LIFE_S = 0.1
PACKET_COST_BYTES = 512  # so that a flood of small packets counts as heavy too
TRICKLE_BYTES = 256 << 10  # what about 10 Mbit/s comes to
# The TUN device's queue has no gauge, so the sign of overload is that it never runs empty. From the
# first of these counts of reads to the second, a bulk class loses a rising share.
SHED_FROM_READS, SHED_ALL_READS = 256, 1024


class Shares:
    """How much of the engine's recent work each class has had."""

    def __init__(self) -> None:
        self._work = Words(SLOTS)
        self._total = self.active = 0
        self._halved_at = 0.0

    def is_bulk(self, class_id: int, now: float) -> bool:
        """Whether the class has had at least an equal share, and more than a trickle."""
        if now - self._halved_at >= HALF_LIFE_S:
            self._age(now)
        work = self._work.get(class_id & SLOTS - 1)
        return work > TRICKLE_BYTES and work * self.active >= self._total

    def charge(self, class_id: int, size: int) -> None:
        slot = class_id & SLOTS - 1
        work = self._work.get(slot)
        self._work.put(slot, work + size + PACKET_COST_BYTES)
        self._total += size + PACKET_COST_BYTES
        self.active += work == 0

    def _age(self, now: float) -> None:
        halvings = int(min((now - self._halved_at) / HALF_LIFE_S, 63.0))
        self._halved_at, self._total, self.active = now, 0, 0
        for slot in range(SLOTS):
            if work := self._work.get(slot):
                work >>= halvings
                self._work.put(slot, work)
                self._total += work
                self.active += work > 0


class Overload:
    def __init__(self) -> None:
        # The driver's gauges.
        self.is_socket_behind = False  # the kernel is close to dropping datagrams
        self.tun_backlog = 0  # reads since the device was last empty
        self.is_bulk = False  # the packet in hand
        self.sent, self._received = Shares(), Shares()
        self._credit = 0

    def admits_received(self, class_id: int, size: int, now: float) -> bool:
        self.is_bulk = self._received.is_bulk(class_id, now)
        if self.is_bulk and self.is_socket_behind:
            return False
        self._received.charge(class_id, size)
        return True

    def admits_sent(self, class_id: int, now: float) -> bool:
        """With one class there is nobody to protect, and the kernel drops the excess for free."""
        self.is_bulk = self.sent.is_bulk(class_id, now)
        if not self.is_bulk or self.sent.active < 2 or self.tun_backlog <= SHED_FROM_READS:
            return True
        span = SHED_ALL_READS - SHED_FROM_READS
        self._credit += min(self.tun_backlog - SHED_FROM_READS, span)
        if self._credit < span:
            return True
        self._credit -= span
        return False
