"""Copies of what passes through the engine, until their reader takes them."""

from cpnd.engine.interface import CAPTURE_BYTES, CAPTURE_RECORDS, Captured


class Capture:
    def __init__(self) -> None:
        self._records: list[Captured] = []
        self._bytes = self.missed = 0

    def add(self, record: Captured) -> None:
        total = self._bytes + len(record.data) + len(record.payload)
        if len(self._records) >= CAPTURE_RECORDS or total > CAPTURE_BYTES:
            self.missed += 1
        else:
            self._records.append(record)
            self._bytes = total

    def take(self) -> list[Captured]:
        taken, self._records, self._bytes = self._records, [], 0
        return taken
