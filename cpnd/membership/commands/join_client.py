"""Runs a joiner on sockets of its own."""

import asyncio
import contextlib
import os
import socket
import time
from functools import partial

from cpnd.common.background import in_thread
from cpnd.common.resolver import look_up
from cpnd.config import split_endpoint
from cpnd.daemon.client import DaemonError
from cpnd.engine.batches import batch_of, split
from cpnd.engine.interface import Address
from cpnd.host import dns
from cpnd.host.forwarder.sockets import set_mark
from cpnd.host.marks import standing_mark
from cpnd.membership.protocol.joiner import Joiner
from cpnd.membership.protocol.messages import Join
from cpnd.membership.protocol.out_of_band import OutOfBand
from cpnd.membership.protocol.tokens import Token
from cpnd.membership.state import Stored

MAX_ADDRESSES = 8
MAX_DATAGRAM_BYTES = 2048
UDP_PATIENCE_S = 0.9  # two requests

_BY_TCP = ("", 0)


def call_inviter(token: Token, key: bytes, timeout_s: float, request: Join) -> Stored:
    """The version that admits this key. Raises DaemonError."""
    return asyncio.run(_Call(token, key).run(timeout_s, request))


class _Call:
    def __init__(self, token: Token, key: bytes) -> None:
        self._token, (self._host, self._port) = token, split_endpoint(token.endpoint)
        self._addresses = [(host, self._port) for host in token.hosts]
        self._sockets: dict[int, socket.socket] = {}
        self._failures: dict[str, str] = {}
        self._has_news = asyncio.Event()
        self._key = key

    async def run(self, timeout_s: float, request: Join) -> Stored:
        out_of_band = OutOfBand(self._key, os.urandom)
        self._joiner = Joiner(
            self._token, out_of_band, self._addresses, self._send, time.monotonic(), request
        )
        helpers = [asyncio.create_task(each) for each in (self._find_endpoint(), self._fall_back())]
        try:
            return await self._drive(timeout_s)
        finally:
            for task in helpers:
                task.cancel()
            for sock in self._sockets.values():
                asyncio.get_running_loop().remove_reader(sock)
                sock.close()

    async def _drive(self, timeout_s: float) -> Stored:
        joiner, endpoint = self._joiner, self._token.endpoint
        while joiner.version is None:
            if joiner.refusal is not None:
                raise DaemonError(f"{endpoint} refused: {joiner.refusal}")
            if time.monotonic() >= joiner.heard_at + timeout_s:
                causes = "".join(f" ({cause})" for cause in self._failures.values())
                raise DaemonError(
                    f"no answer from {endpoint}{causes}. Check that cpnd runs there, that its "
                    "port is open, and that the token is from that host"
                )
            deadline = min(joiner.heard_at + timeout_s, joiner.timers.next_deadline())
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._has_news.wait(), deadline - time.monotonic())
            self._has_news.clear()
            joiner.timers.now = time.monotonic()
            joiner.timers.run()
        return Stored(joiner.network_key, joiner.version)

    def _receive(self, datagram: bytes, sender: Address) -> None:
        self._joiner.on_datagram(datagram, sender, time.monotonic())
        self._has_news.set()

    async def _find_endpoint(self) -> None:
        try:
            for host in (await _look_up(self._host))[:MAX_ADDRESSES]:
                self._joiner.add_address((host, self._port))
        except OSError as error:
            self._failures["name"] = f"cannot resolve {self._host}: {error.strerror or error}"

    async def _fall_back(self) -> None:
        """Where UDP gets no answer, or has stopped getting any, go on over TCP."""
        while True:
            await asyncio.sleep(UDP_PATIENCE_S)
            if time.monotonic() - self._joiner.heard_at >= UDP_PATIENCE_S:
                try:
                    self._failures["tcp"] = f"TCP: {await self._call_by_tcp()}"
                except OSError as error:
                    self._failures["tcp"] = f"TCP: {error}"

    async def _call_by_tcp(self) -> str:
        """Returns why the connection ended."""
        from cpnd.transports.calling import call

        target = self._host, self._token.tcp_port or self._port
        websocket = self._websocket = await call(target, _look_up, [standing_mark()])
        with contextlib.closing(websocket):
            websocket.on_batch = self._on_batch
            self._failures["tcp"] = "TCP: it connects"
            self._joiner.add_address(_BY_TCP)
            return await websocket.ended

    def _on_batch(self, batch: bytes) -> None:
        for datagram in split(batch):
            self._receive(datagram, _BY_TCP)

    def _send(self, datagram: bytes, address: Address) -> None:
        if address == _BY_TCP:
            self._websocket.send(batch_of([datagram]))
            return
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
        try:
            if family not in self._sockets:
                sock = self._sockets[family] = socket.socket(family, socket.SOCK_DGRAM)
                sock.setblocking(False)
                set_mark(sock, standing_mark())
                asyncio.get_running_loop().add_reader(sock, self._read, sock)
            self._sockets[family].sendto(datagram, address)
        except OSError as error:
            self._failures["udp"] = f"UDP: {error.strerror}"

    def _read(self, sock: socket.socket) -> None:
        with contextlib.suppress(OSError):
            datagram, sender = sock.recvfrom(MAX_DATAGRAM_BYTES)
            self._receive(datagram, sender[:2])


async def _look_up(name: str) -> list[str]:
    try:
        return await in_thread(partial(look_up, name))
    except OSError as error:
        with contextlib.suppress(OSError):
            return await in_thread(
                partial(dns.look_up, name, dns.resolver_settings(), [standing_mark()])
            )
        raise error from None
