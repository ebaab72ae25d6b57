"""Joins a WebSocket to the engine, which runs in another thread."""

import asyncio
import contextlib
import socket
from collections import deque
from collections.abc import Callable

from cpnd.engine.batches import MAX_BATCH_BYTES, split
from cpnd.host.forwarder.sockets import set_buffers
from cpnd.transports.websocket import WebSocket

BATCHES_PER_TURN = 64
WRITE_BYTES = 64 << 10
# The link layer's window keeps what waits here short. These bound it where that is off.
MAX_WAITING_BYTES = 4 << 20
MAX_WAIT_S = 0.75


class Bridge:
    """`far_end` is the engine's socket. `on_drop` gets a count of datagrams."""

    def __init__(self, websocket: WebSocket, on_drop: Callable[[int], None]) -> None:
        kind = socket.SOCK_SEQPACKET | socket.SOCK_NONBLOCK
        self._socket, self.far_end = socket.socketpair(socket.AF_UNIX, kind)
        for sock in self._socket, self.far_end:
            set_buffers(sock, MAX_WAITING_BYTES // 4)
        self._websocket, self._on_drop = websocket, on_drop
        self._loop = asyncio.get_running_loop()
        self._outgoing: deque[tuple[float, bytes]] = deque()
        self._incoming: deque[bytes] = deque()  # at most what one read of the connection brought
        self._outgoing_bytes, self._is_writable = 0, True
        websocket.on_batch, websocket.on_writable = self._to_engine, self._on_writable
        self._loop.add_reader(self._socket.fileno(), self._from_engine)

    def _from_engine(self) -> None:
        with contextlib.suppress(BlockingIOError):
            for _ in range(BATCHES_PER_TURN):
                if not (batch := self._socket.recv(MAX_BATCH_BYTES)):
                    self._websocket.close("the engine ended it")
                    break
                self._outgoing.append((self._loop.time(), batch))
                self._outgoing_bytes += len(batch)
        self._send()

    def _on_writable(self, is_writable: bool) -> None:
        self._is_writable = is_writable
        if is_writable:
            self._loop.call_soon(self._send)

    def _send(self) -> None:
        outgoing, oldest = self._outgoing, self._loop.time() - MAX_WAIT_S
        while outgoing and (outgoing[0][0] < oldest or self._outgoing_bytes > MAX_WAITING_BYTES):
            self._on_drop(len(split(self._take())))
        while outgoing and self._is_writable:
            batches, rest = [], max(0, self._outgoing_bytes - WRITE_BYTES)
            while self._outgoing_bytes > rest:
                batches.append(self._take())
            self._websocket.send(*batches)

    def _take(self) -> bytes:
        _, batch = self._outgoing.popleft()
        self._outgoing_bytes -= len(batch)
        return batch

    def _to_engine(self, batch: bytes) -> None:
        if self._incoming or not self._offer(batch):
            self._incoming.append(batch)
            if len(self._incoming) == 1:
                self._websocket.transport.pause_reading()
                self._loop.add_writer(self._socket.fileno(), self._on_room)

    def _on_room(self) -> None:
        while self._incoming and self._offer(self._incoming[0]):
            self._incoming.popleft()
        if not self._incoming:
            self._loop.remove_writer(self._socket.fileno())
            if not self._websocket.ended.done():
                self._websocket.transport.resume_reading()

    def _offer(self, batch: bytes) -> bool:
        try:
            self._socket.send(batch)
        except BlockingIOError:
            return False
        except OSError as error:
            self._websocket.close(str(error))
        return True

    def close(self) -> None:
        self._websocket.on_batch, self._websocket.on_writable = lambda _: None, lambda _: None
        self._loop.remove_reader(self._socket.fileno())
        self._loop.remove_writer(self._socket.fileno())
        self._socket.close()
