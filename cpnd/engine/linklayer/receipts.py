"""The receiving end of a link: which numbers came, and when to acknowledge them."""

import math

from cpnd.engine.linklayer.constants import MAX_RECEIPT_DELAY_S
from cpnd.engine.wire import MAX_RANGES, RANGE_BYTES, RECEIPT, RECEIPT_BYTES, stamp_of
from cpnd.native.buffer import Buffer

MAX_RUN = 0x8000
REPORTS = 3  # of each range, in case receipts are lost
# A receipt goes sooner after so many frames, a gap or a prompt, but this long after the last one.
PROMPT_FRAMES, PROMPT_SPACING_S = 16, 0.003
# And at once when the sender keeps many copies.
URGENT_FRAMES, URGENT_SPACING_S = 64, 0.0005
INFINITY = math.inf


class _Range:
    def __init__(self, last: int, count: int) -> None:
        self.last, self.count, self.reports_left = last, count, REPORTS


class Arrivals:
    def __init__(self) -> None:
        self.due_at, self._sent_at, self._newest_at = INFINITY, -INFINITY, 0.0
        self._ranges: list[_Range] = []  # the newest last
        self._owed = 0

    def add(self, number: int, count: int, now: float, is_prompt: bool) -> bool:
        """For so many from this number on. True if the receipt is full, and must go now."""
        newest = self._ranges[-1] if self._ranges else None
        last = number + count - 1 & 0xFFFF
        is_gap = self.is_gap(number)
        if newest is None or is_gap:
            self._ranges.append(_Range(last, count))
            del self._ranges[:-MAX_RANGES]
        else:
            newest.last, newest.count = last, min(newest.count + count, MAX_RUN)
            newest.reports_left = REPORTS
        self._owed, self._newest_at = self._owed + count, now
        if self._owed >= URGENT_FRAMES and now >= self._sent_at + URGENT_SPACING_S:
            self.due_at = min(self.due_at, max(now, self._sent_at + URGENT_SPACING_S))
        elif is_gap or is_prompt or self._owed >= PROMPT_FRAMES:
            self.due_at = min(self.due_at, max(now, self._sent_at + PROMPT_SPACING_S))
        else:
            self.due_at = min(self.due_at, now + MAX_RECEIPT_DELAY_S)
        if len(self._ranges) < MAX_RANGES:
            return False
        oldest = self._ranges[0]
        return oldest.reports_left == REPORTS

    def is_gap(self, number: int) -> bool:
        newest = self._ranges[-1] if self._ranges else None
        return newest is not None and number != (newest.last + 1) & 0xFFFF

    def owed_bytes(self, now: float) -> int:
        """The size of a receipt that could go now, a little early, or 0."""
        is_owed = self._owed > 0 and now >= self._sent_at + PROMPT_SPACING_S
        return RECEIPT_BYTES + RANGE_BYTES * len(self._ranges) if is_owed else 0

    def write_receipt(self, body: Buffer, now: float) -> None:
        kept: list[_Range] = []
        body.add8(RECEIPT)
        body.add32(stamp_of(self._newest_at))
        for each in reversed(self._ranges):
            body.add16(each.last)
            body.add16(each.count)
            each.reports_left -= 1
            if each.reports_left > 0 or not kept:
                kept.append(each)
        kept.reverse()
        self._ranges, self._owed, self._sent_at, self.due_at = kept, 0, now, INFINITY
