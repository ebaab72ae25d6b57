"""The receiving end of a link: which numbers came, and when to say so."""

import math
import struct

from cpnd.engine import wire

RECEIPT = struct.Struct("!BI")  # kind, and the clock as the newest frame came
RANGE = struct.Struct("!HH")  # the last number, and how many came in a row up to it
MAX_RANGES = 32
MAX_RUN = 0x8000
REPORTS = 3  # of each range, in case receipts are lost
DELAY_S = 0.012  # the longest that a receipt waits for more frames
# It goes sooner after so many frames, or if asked, but this long after the last one.
PROMPT_FRAMES, PROMPT_SPACING_S = 4, 0.003
# And at once after a gap, or when the sender keeps many copies.
URGENT_FRAMES, URGENT_SPACING_S = 64, 0.0005


class Arrivals:
    def __init__(self) -> None:
        self.due_at = math.inf
        self._ranges: list[list[int]] = []  # last, count and reports left; the newest last
        self._owed = self._stamp = 0
        self._sent_at = -math.inf

    def add(self, number: int, now: float, is_prompt: bool) -> bool:
        """True if the receipt is full, and must go before the next frame."""
        ranges, is_gap = self._ranges, False
        if ranges and number == (ranges[-1][0] + 1) & 0xFFFF:
            ranges[-1][:] = number, min(ranges[-1][1] + 1, MAX_RUN), REPORTS
        else:
            is_gap = bool(ranges)
            ranges.append([number, 1, REPORTS])
            del ranges[:-MAX_RANGES]
        self._owed += 1
        self._stamp = wire.stamp_of(now)
        if is_gap or (self._owed >= URGENT_FRAMES and now >= self._sent_at + URGENT_SPACING_S):
            self.due_at = min(self.due_at, max(now, self._sent_at + URGENT_SPACING_S))
        elif is_prompt or self._owed >= PROMPT_FRAMES:
            self.due_at = min(self.due_at, max(now, self._sent_at + PROMPT_SPACING_S))
        elif self._owed == 1:
            self.due_at = now + DELAY_S
        return len(ranges) == MAX_RANGES and ranges[0][2] == REPORTS

    def receipt(self, now: float) -> bytes:
        body = RECEIPT.pack(wire.RECEIPT, self._stamp)
        for each in reversed(self._ranges):
            body += RANGE.pack(each[0], each[1])
            each[2] -= 1
        self._ranges[:-1] = [each for each in self._ranges[:-1] if each[2] > 0]
        self._owed, self._sent_at, self.due_at = 0, now, math.inf
        return body
