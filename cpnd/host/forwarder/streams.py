"""The engine's end of a link that a transport carries: batches, over a SOCK_SEQPACKET socket."""

import socket
import time

from cpnd.engine.batches import MAX_BATCH_BYTES
from cpnd.engine.interface import Address
from cpnd.engine.output import Ends
from cpnd.native.buffer import Buffer, allocate, buffer_of

FULL_BATCH_BYTES = 64 << 10
READS_PER_ROUND = 32
# The peer sees none of a batch until all has come. As with the kernel's own runs of segments, one
# holds about this much of the recent rate, or a slow line would stop and wait for each receipt.
BATCH_S = 0.001
RATE_INTERVAL_S = 0.02


class Stream(Ends):
    """`remote` is a made-up address, by which the node knows it."""

    def __init__(self, sock: socket.socket, remote: Address) -> None:
        super().__init__(remote, ("", 0))
        self.socket, self.datagram = sock, Buffer()
        self._batch: Buffer | None = None  # only during a turn, so an idle stream holds nothing
        self._count = self._dropped = self._at = 0
        self._received = allocate(0)
        self._most_bytes, self._sent_bytes, self._sent_since = 0, 0, time.monotonic()

    def add(self, datagram: Buffer) -> bool:
        """Returns whether it is the first since `flush`."""
        is_first = self._batch is None
        if self._batch is None:
            self._batch = allocate(FULL_BATCH_BYTES)
        elif self._batch.size + 2 + datagram.size > self._most_bytes:
            self._send(self._batch)
        self._batch.add16(datagram.size)
        self._batch.extend(datagram)
        self._count += 1
        return is_first

    def flush(self) -> int:
        """Returns how many datagrams found no room."""
        if self._batch is not None:
            self._send(self._batch)
        elapsed_s = time.monotonic() - self._sent_since
        if elapsed_s >= RATE_INTERVAL_S:
            self._most_bytes = min(int(self._sent_bytes * BATCH_S / elapsed_s), FULL_BATCH_BYTES)
            self._sent_bytes, self._sent_since = 0, self._sent_since + elapsed_s
        dropped, self._dropped, self._batch = self._dropped, 0, None
        return dropped

    def _send(self, batch: Buffer) -> None:
        try:
            self.socket.send(batch.to_bytes(), socket.MSG_NOSIGNAL)
        except OSError:
            self._dropped += self._count
        self._sent_bytes += batch.size
        batch.narrow(0, 0)
        self._count = 0

    def receive(self) -> bool:
        """Read a batch for `next_datagram`, if one has come."""
        try:
            self._received, self._at = buffer_of(self.socket.recv(MAX_BATCH_BYTES)), 0
        except OSError:
            return False
        return self._received.size > 0

    def next_datagram(self) -> bool:
        """As `batches.split`, with no copy."""
        start, size = self._at + 2, self._received.size
        if start > size:
            self._received, self._at = allocate(0), 0
            self.datagram.view(self._received, 0, 0)
            return False
        self._at = min(start + self._received.u16(self._at), size)
        self.datagram.view(self._received, start, self._at)
        return True
