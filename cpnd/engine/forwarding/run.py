"""Gathers a run: protected packets that came together, and whose headers differ only in number.

What is decided for a run's first packet holds for the rest, as in TCP's header prediction.
"""

from cpnd.engine.wire import (
    CODED,
    DUMB,
    FLAGS_OFFSET,
    PAYLOAD_OVERHEAD,
    PROTECTED,
    RETURNED,
    ROUTE_OFFSET,
    TRAILER_BYTES,
    TRANSPORT,
)
from cpnd.native.buffer import Buffer, allocate

MAX_RUN = 64
MAX_HEADER_BYTES = 256  # above that of the longest route


class Run:
    """Its payloads stay where they were read. They have one size, or the last a smaller."""

    def __init__(self) -> None:
        self.count = self._number = self._payload_bytes = 0
        self._header = allocate(MAX_HEADER_BYTES)
        self._payloads: list[Buffer] = []

    def begin(self, header: Buffer, payload: Buffer) -> bool:
        """False for a frame that must be dealt with by itself."""
        if not ROUTE_OFFSET + TRAILER_BYTES < header.size <= MAX_HEADER_BYTES:
            return False
        if (
            header.u8(0) != DUMB
            or header.u8(FLAGS_OFFSET) & (PROTECTED | RETURNED | CODED) != PROTECTED
        ):
            return False
        self._header.narrow(0, 0)
        self._header.extend(header)
        self._number, self._payload_bytes = header.u16(header.size - TRAILER_BYTES), payload.size
        return self._add(payload)

    def extend(self, header: Buffer, payload: Buffer) -> bool:
        """False if this frame is not the next of the run."""
        if not 0 < self.count < MAX_RUN or payload.size > self._payload_bytes:
            return False
        return header.equals(self.header(self.count)) and self._add(payload)

    def _add(self, payload: Buffer) -> bool:
        if payload.size <= PAYLOAD_OVERHEAD or payload.u8(0) != TRANSPORT:
            return False
        if self.count == len(self._payloads):
            self._payloads.append(Buffer())
        self.payload(self.count).view(payload, 0, payload.size)
        self.count += 1
        if payload.size < self._payload_bytes:
            self._payload_bytes = 0  # so nothing can follow
        return True

    def header(self, index: int) -> Buffer:
        self._header.set16(self._header.size - TRAILER_BYTES, self._number + index)
        return self._header

    def payload(self, index: int) -> Buffer:
        return self._payloads[index]

    def joined(self, start: int) -> Buffer:
        """A copy of the payloads from this one on."""
        joined = allocate((self.count - start) * self.payload(start).size)
        for index in range(start, self.count):
            joined.extend(self.payload(index))
        return joined
