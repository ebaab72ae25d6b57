"""The table of open flows, in which no member can take another's room."""

import struct
from collections import OrderedDict, deque

MAX_FLOWS = 262_144
FREE_SHARE = 4  # an account grows only while this many times its size is still free
CACHE_BITS = 12
SWEPT = 3  # flows are looked at for each new one, so the expired go faster than they come
WORD = 0xFFFFFFFF

_KEY = struct.Struct("5Q")


class Ends:
    """What tells a flow from all others, as this node sees it."""

    def __init__(self) -> None:
        self.version = self.protocol = self.near_port = self.far_port = 0
        self.near_high = self.near_low = self.far_high = self.far_low = 0
        self.has_ports = False

    def near(self) -> int:
        return _address(self.near_high, self.near_low)

    def far(self) -> int:
        return _address(self.far_high, self.far_low)

    def rest(self) -> int:
        word = (self.version << 1 | self.has_ports) << 8 | self.protocol
        return (word << 16 | self.near_port) << 16 | self.far_port

    def slot(self) -> int:
        mixed = (self.near_low & WORD) + 31 * (self.far_low & WORD) & WORD
        mixed = (mixed ^ self.near_port ^ self.far_port << 15) * 0x61C88647 & WORD
        return mixed >> 32 - CACHE_BITS

    def key(self) -> bytes:
        """Python hashes bytes with a secret, so a peer cannot make keys collide."""
        return _KEY.pack(self.near_high, self.near_low, self.far_high, self.far_low, self.rest())


def _address(high: int, low: int) -> int:
    return high << 64 | low


class Flow:
    def start(self, ends: Ends, account: int, now: float) -> None:
        self.key, self.rest, self.account = ends.key(), ends.rest(), account
        self.near_high, self.near_low = ends.near_high, ends.near_low
        self.far_high, self.far_low = ends.far_high, ends.far_low
        self.peer = 0  # the node at its far end, which may change among gateways
        self.openers = 0  # the directions in which it may have been opened
        self.seen = self.closed = 0  # the directions that have carried a packet, and a FIN
        self.edition = 0  # of the rules that gave `is_allowed`
        self.is_allowed = self.is_removed = False
        self.expires_at = self.ranked_at = now

    def matches(self, ends: Ends) -> bool:
        return (
            self.far_low == ends.far_low
            and self.rest == ends.rest()
            and self.near_low == ends.near_low
            and self.far_high == ends.far_high
            and self.near_high == ends.near_high
        )


class FlowTable:
    """Each flow is charged to an account. One that has its share gives up its own idlest flow.

    The share shrinks as the table fills (Choudhury and Hahne), so room is always left for others.
    """

    def __init__(self, capacity: int = MAX_FLOWS) -> None:
        self._capacity = capacity
        self._flows: dict[bytes, Flow] = {}
        self._accounts: dict[int, OrderedDict[bytes, None]] = {}  # the idlest first
        self._unswept: deque[Flow] = deque()
        self._cache: list[Flow | None] = [None] * (1 << CACHE_BITS)  # a hit allocates nothing
        self.evicted = 0

    def size(self) -> int:
        return len(self._flows)

    def find(self, ends: Ends, now: float) -> Flow | None:
        slot = ends.slot()
        flow = self._cache[slot]
        if flow is None or flow.is_removed or not flow.matches(ends):
            flow = self._flows.get(ends.key())
            if flow is None:
                return None
            self._cache[slot] = flow
        if flow.expires_at <= now:
            self.remove(flow)
            return None
        if now - flow.ranked_at >= 1:
            flow.ranked_at = now
            self._accounts[flow.account].move_to_end(flow.key)
        return flow

    def add(self, ends: Ends, account: int, now: float) -> Flow | None:
        """For ends that `find` lacks. None if the table is full, and the account has nothing."""
        self._sweep(now)
        # Two go for one, so that an account above its share comes down to it.
        for _ in range(2):
            own = self._accounts.get(account)
            if own and FREE_SHARE * len(own) >= self._capacity - len(self._flows):
                self.remove(self._flows[next(iter(own))])
                self.evicted += 1
        if len(self._flows) >= self._capacity:
            return None
        flow = Flow()
        flow.start(ends, account, now)
        if account not in self._accounts:
            self._accounts[account] = OrderedDict()
        self._accounts[account][flow.key] = None
        self._flows[flow.key] = self._cache[ends.slot()] = flow
        self._unswept.append(flow)
        return flow

    def remove(self, flow: Flow) -> None:
        own = self._accounts[flow.account]
        del self._flows[flow.key], own[flow.key]
        flow.is_removed = True
        if not own:
            del self._accounts[flow.account]

    def _sweep(self, now: float) -> None:
        for _ in range(min(SWEPT, len(self._unswept))):
            flow = self._unswept.popleft()
            if not flow.is_removed:
                if flow.expires_at <= now:
                    self.remove(flow)
                else:
                    self._unswept.append(flow)
