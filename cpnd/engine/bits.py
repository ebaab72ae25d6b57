"""A bit for each of the latest numbers in a rising sequence."""


class BitRing:
    """Numbers that differ by `size`, a power of two, share their bit."""

    def __init__(self, size: int) -> None:
        self._bytes, self._mask = bytearray(size >> 3), size - 1

    def get(self, number: int) -> bool:
        return self._bytes[(number & self._mask) >> 3] >> (number & 7) & 1 == 1

    def put(self, number: int, value: bool) -> None:
        at, bit = (number & self._mask) >> 3, 1 << (number & 7)
        self._bytes[at] = self._bytes[at] | bit if value else self._bytes[at] & ~bit

    def fill(self, start: int, end: int, value: bool) -> None:
        while start < end:
            if start & 7 or end - start < 8:
                self.put(start, value)
                start += 1
            else:
                self._bytes[(start & self._mask) >> 3] = 255 if value else 0
                start += 8
