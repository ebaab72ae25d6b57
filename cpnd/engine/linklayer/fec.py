"""Forward error correction: a random linear code over a sliding window, after RFC 8681.

A *symbol* is a protected frame with its lengths in front. A parity frame is a weighted sum of the
latest symbols, so any n parity frames rebuild any n of them, or very nearly.
"""

import math
from collections import deque

from cpnd.engine.wire import PARITY
from cpnd.native.buffer import Buffer, allocate
from cpnd.native.galois import add_multiple, divide, multiply

MAX_WINDOW = 64  # symbols
MAX_SYMBOL_BYTES = 9400  # above a packet of the largest MTU
LENGTHS_BYTES = 3  # of a symbol's header (1) and payload (2)
PARITY_BYTES = 3  # kind, key, and the number of ranges
RUN_BYTES = 3  # the first number (2), and how many follow in a row (1)
DEVIATIONS = 3.5  # a window's parity exceeds its mean loss by so many, and by one frame
MAX_PARITY_SHARE = 0.5
LOSS_MEMORY_S = 10.0
MAX_COUNTED_RUN = 4  # a longer run of losses is an outage, which no window would mend
MAX_KEPT = 2 * MAX_WINDOW
MAX_UNKNOWNS = 16  # in a parity frame; and the most frames that wait for others
KEPT_S = 0.4  # several windows
INFINITY = math.inf


class Symbol:
    def fill(self, number: int, header: Buffer, payload: Buffer, now: float) -> None:
        self.number, self.at = number & 0xFFFF, now
        self.data = allocate(LENGTHS_BYTES + header.size + payload.size)
        self.data.add8(header.size)
        self.data.add16(payload.size)
        self.data.extend(header)
        self.data.extend(payload)


def _new_symbol(number: int, header: Buffer, payload: Buffer, now: float) -> Symbol:
    symbol = Symbol.__new__(Symbol)
    symbol.fill(number, header, payload, now)
    return symbol


def _weight(key: int, number: int) -> int:
    """Of a symbol in the parity frame with this key. Never 0."""
    mixed = (key << 16 | number) * 0x2C1B3C6D & 0x7FFFFFFF
    mixed = (mixed ^ mixed >> 15) * 0x297A2D39 & 0x7FFFFFFF
    return (mixed >> 15) % 255 + 1


class Encoder:
    """It measures the loss that no full queue caused, and sends as much parity as that needs."""

    def __init__(self) -> None:
        self.loss = 0.0  # a share
        self._lost = self._counted_at = 0.0
        self._sent = 0.0
        self._end = self._last_lost = self._run = self._key = 0
        self._window: deque[Symbol] = deque()
        self._span_s = 0.0
        self._owed = 0.0  # parity frames
        self._due_at = INFINITY

    def on_loss(self, number: int) -> None:
        self._run = self._run + 1 if number == self._last_lost + 1 else 1
        self._last_lost = number
        if self._run <= MAX_COUNTED_RUN:
            self._lost += 1

    def on_settled(self, end: int, now: float) -> None:
        """All numbers below `end` have arrived or were lost."""
        if end > self._end:
            kept = LOSS_MEMORY_S / (LOSS_MEMORY_S + now - self._counted_at)
            self._sent, self._lost = kept * self._sent + end - self._end, kept * self._lost
            self._end, self._counted_at = end, now
            self.loss = min(1.0, max(0.0, self._lost - 1) / self._sent)  # one loss is no rate

    def add(self, number: int, header: Buffer, payload: Buffer, span_s: float, now: float) -> None:
        self._span_s = span_s
        self._window.append(_new_symbol(number, header, payload, now))
        self._slide(now)
        count = len(self._window)
        mean = count * self.loss
        self._owed += min((mean + DEVIATIONS * math.sqrt(mean) + 1) / count, MAX_PARITY_SHARE)
        # The last packets of a burst must not wait for the next one.
        self._due_at = now if self._owed >= 1 else min(self._due_at, now + self._span_s / 2)

    def _slide(self, now: float) -> None:
        while self._window:
            oldest = self._window[0]
            if len(self._window) <= MAX_WINDOW and now - oldest.at <= self._span_s:
                return
            self._window.popleft()

    def next_deadline(self) -> float:
        if self._due_at < INFINITY or not self._window:
            return self._due_at
        newest = self._window[-1]
        return newest.at + KEPT_S  # to free the window

    def parity(self, now: float) -> Buffer | None:
        """The body of a parity frame, if one is due."""
        if self.next_deadline() > now:
            return None
        self._slide(now)
        self._owed, self._due_at = max(0.0, self._owed - 1), INFINITY
        if not self._window:
            return None
        longest = 0
        for symbol in self._window:
            longest = max(longest, symbol.data.size)
        self._key = self._key + 1 & 0xFF
        body = allocate(PARITY_BYTES + RUN_BYTES * len(self._window) + longest)
        body.add8(PARITY)
        body.add16(self._key << 8)
        following = -1
        for symbol in self._window:
            if symbol.number != following:
                body.add16(symbol.number)
                body.add8(0)
                body.set8(2, body.u8(2) + 1)
            body.set8(body.size - 1, body.u8(body.size - 1) + 1)
            following = symbol.number + 1
        start = body.size
        for symbol in self._window:
            add_multiple(body, start, symbol.data, _weight(self._key, symbol.number))
        return body


class _Equation:
    """`data` is the sum of the missing symbols, each times its weight."""

    def __init__(self, weights: dict[int, int], data: Buffer, now: float) -> None:
        self.weights, self.at, self.pivot = weights, now, -1
        self.data = allocate(MAX_SYMBOL_BYTES)
        self.data.extend(data)

    def eliminate(self, other: "_Equation") -> None:
        """Take the other's pivot out of this one."""
        if other.pivot in self.weights:
            factor = divide(self.weights[other.pivot], other.weights[other.pivot])
            add_multiple(self.data, 0, other.data, factor)
            for number, weight in other.weights.items():
                if rest := self.weights.pop(number, 0) ^ multiply(weight, factor):
                    self.weights[number] = rest


class Decoder:
    """Rebuilt frames gather in `rebuilt`, each as a header and a payload."""

    def __init__(self) -> None:
        self.rebuilt: list[tuple[Buffer, Buffer]] = []
        self._known: dict[int, Symbol] = {}
        self._arrivals: deque[Symbol] = deque()
        self._equations: list[_Equation] = []  # reduced: each pivot is in no other

    def add(self, number: int, header: Buffer, payload: Buffer, now: float) -> None:
        size = LENGTHS_BYTES + header.size + payload.size
        if number in self._known or header.size > 255 or size > MAX_SYMBOL_BYTES:
            return
        symbol = _new_symbol(number, header, payload, now)
        self._keep(symbol, now)
        for equation in self._equations:
            if number in equation.weights:  # it was only late
                self._solve(_Equation({number: 1}, symbol.data, now), now)
                return

    def _keep(self, symbol: Symbol, now: float) -> None:
        self._known[symbol.number] = symbol
        self._arrivals.append(symbol)
        self.expire(now)

    def on_parity(self, body: Buffer, now: float) -> bool:
        """False if it is malformed."""
        if body.size < PARITY_BYTES:
            return False
        key, start = body.u8(1), PARITY_BYTES + RUN_BYTES * body.u8(2)
        if not LENGTHS_BYTES < body.size - start <= MAX_SYMBOL_BYTES:
            return False
        self.expire(now)
        known: list[Symbol] = []
        weights: dict[int, int] = {}
        count = 0
        for index in range(body.u8(2)):
            first, length = body.u16(PARITY_BYTES + RUN_BYTES * index), body.u8(5 + 3 * index)
            count += length
            if count > MAX_WINDOW:
                return False
            for step in range(length):
                number = first + step & 0xFFFF
                if number in self._known:
                    known.append(self._known[number])
                else:
                    weights[number] = _weight(key, number)
        if 0 < len(weights) <= MAX_UNKNOWNS:
            equation = _Equation(weights, body.copy(start, body.size), now)
            for symbol in known:
                add_multiple(equation.data, 0, symbol.data, _weight(key, symbol.number))
            self._solve(equation, now)
        return True

    def _solve(self, added: _Equation, now: float) -> None:
        """One step of Gauss-Jordan elimination."""
        for equation in self._equations:
            added.eliminate(equation)
        if not added.weights:
            return
        added.pivot = next(iter(added.weights))
        for equation in self._equations:
            equation.eliminate(added)
        equations, self._equations = [*self._equations[-MAX_UNKNOWNS:], added], []
        for equation in equations:
            if len(equation.weights) > 1:
                self._equations.append(equation)
        for equation in equations:
            if len(equation.weights) == 1 and equation.pivot not in self._known:
                self._rebuild(equation, now)

    def _rebuild(self, equation: _Equation, now: float) -> None:
        data = allocate(equation.data.size)
        add_multiple(data, 0, equation.data, divide(1, equation.weights[equation.pivot]))
        middle = LENGTHS_BYTES + data.u8(0)
        end = middle + data.u16(1)
        if end <= data.size:
            header, payload = data.copy(LENGTHS_BYTES, middle), data.copy(middle, end)
            self._keep(_new_symbol(equation.pivot, header, payload, now), now)
            self.rebuilt.append((header, payload))

    def next_deadline(self) -> float:
        """When it can forget all. While frames come, each of them makes it forget the oldest."""
        at = -INFINITY
        if self._arrivals:
            newest = self._arrivals[-1]
            at = newest.at
        for equation in self._equations:
            at = max(at, equation.at)
        return at + 2 * KEPT_S if at > -INFINITY else INFINITY

    def expire(self, now: float) -> None:
        """Numbers come round again, so nothing old may stay."""
        while self._arrivals:
            oldest = self._arrivals[0]
            if len(self._arrivals) <= MAX_KEPT and now - oldest.at < KEPT_S:
                break
            del self._known[oldest.number]
            self._arrivals.popleft()
        while self._equations:
            equation = self._equations[0]
            if now - equation.at < KEPT_S:
                break
            del self._equations[0]
