"""One WebSocket, each of whose messages is a batch of datagrams."""

import asyncio
import logging
import socket
from collections.abc import Callable
from http import HTTPStatus
from ssl import SSLContext
from typing import Any, cast

from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.http11 import Request, Response
from websockets.protocol import State
from websockets.server import ServerProtocol
from websockets.uri import WebSocketURI

from cpnd.engine.batches import MAX_BATCH_BYTES

PATH = "/cpnd"  # for a reverse proxy to tell by; the listener takes any
MAX_STRANGER_BYTES = 1 << 15  # an HTTP request and many handshakes
MAX_BUFFERED_BYTES = 1 << 20  # only a peer that pings and never reads gets there
UNSENT_BYTES = 1 << 14  # in the kernel. The rest waits in the link's fair queue

_quiet = logging.Logger("websockets", logging.CRITICAL)  # or strangers could fill the journal


class WebSocket(asyncio.Protocol):
    """With a `target` it is the caller. `ended` gives the cause.

    Nothing answers a datagram that fails authentication, so a peer is a stranger until `send`.
    """

    def __init__(self, target: tuple[str, int] | None = None, is_secure: bool = False) -> None:
        self._protocol: ClientProtocol | ServerProtocol
        if target:
            uri = WebSocketURI(is_secure, *target, PATH, "")
            self._protocol = ClientProtocol(uri, max_size=MAX_BATCH_BYTES, logger=_quiet)
            self._protocol.send_request(self._protocol.connect())
        else:
            self._protocol = ServerProtocol(max_size=MAX_BATCH_BYTES, logger=_quiet)
        self._loop = asyncio.get_running_loop()
        self.opened: asyncio.Future[None] = self._loop.create_future()
        self.ended: asyncio.Future[str] = self._loop.create_future()
        self.on_batch: Callable[[bytes], object] = lambda batch: None
        self.on_writable: Callable[[bool], object] = lambda is_writable: None
        self.transport: asyncio.Transport
        self.batches_sent = self._stranger_bytes = 0
        self._parts: list[bytes] = []

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._flush()

    def data_received(self, data: bytes) -> None:
        if not self.batches_sent:
            self._stranger_bytes += len(data)
        if self._stranger_bytes > MAX_STRANGER_BYTES:
            self.close("it sent too much before a handshake")
        if self.ended.done():
            return
        self._protocol.receive_data(data)
        for event in self._protocol.events_received():
            if isinstance(event, Frame):
                self._on_frame(event)
            else:
                self._on_upgrade(event)
        self._flush()
        if error := self._protocol.handshake_exc or self._protocol.parser_exc:
            self.close(f"{error!s:.100}")
        elif self._protocol.close_expected():
            self.close("the other end closed it")
        elif self.transport.get_write_buffer_size() > MAX_BUFFERED_BYTES:
            self.close("the other end does not read")

    def _on_upgrade(self, message: Request | Response) -> None:
        protocol = self._protocol
        if isinstance(protocol, ServerProtocol) and isinstance(message, Request):
            response = protocol.accept(message)
            if response.status_code != HTTPStatus.SWITCHING_PROTOCOLS:
                response = protocol.reject(HTTPStatus.NOT_FOUND, "")
            protocol.send_response(response)
        if not protocol.handshake_exc and not self.opened.done():
            self.opened.set_result(None)

    def _on_frame(self, frame: Frame) -> None:
        if frame.opcode in (Opcode.BINARY, Opcode.CONT):
            self._parts += [bytes(frame.data)] if frame.data else []
            if frame.fin and self._parts and not self.ended.done():
                batch, self._parts = b"".join(self._parts), []
                self.on_batch(batch)

    def send(self, *batches: bytes) -> None:
        """In one write, so that they fill TCP's segments."""
        if self._protocol.state is State.OPEN:
            self.batches_sent += len(batches)
            for batch in batches:
                self._protocol.send_binary(batch)
            self._flush()

    def _flush(self) -> None:
        if (data := b"".join(self._protocol.data_to_send())) and not self.transport.is_closing():
            self.transport.write(data)

    def pause_writing(self) -> None:
        self.on_writable(False)

    def resume_writing(self) -> None:
        self.on_writable(True)

    def connection_lost(self, error: Exception | None) -> None:
        self.close(getattr(error, "strerror", None) or "the other end closed it")

    def close(self, cause: str = "closed") -> None:
        if not self.ended.done():
            self.ended.set_result(cause)
            if hasattr(self, "transport"):
                self.transport.abort()


async def start(
    sock: socket.socket, websocket: WebSocket, tls: SSLContext | None, host: str | None = None
) -> None:
    """Take over a connected socket, and wait for the upgrade. Raises OSError."""
    loop = asyncio.get_running_loop()
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, UNSENT_BYTES)
    try:
        if host:
            name = host if tls else None
            await loop.create_connection(
                lambda: websocket, sock=sock, ssl=tls, server_hostname=name
            )
        else:
            await loop.connect_accepted_socket(lambda: websocket, sock, ssl=tls)
        outcomes: list[asyncio.Future[Any]] = [websocket.opened, websocket.ended]
        await asyncio.wait(outcomes, return_when=asyncio.FIRST_COMPLETED)
    except BaseException:
        websocket.close()
        raise
    if websocket.ended.done():
        raise OSError(websocket.ended.result())
    websocket.transport.set_write_buffer_limits(UNSENT_BYTES)
