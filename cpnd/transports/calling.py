"""Opens a WebSocket to a node: directly, or through the HTTP proxy that the environment names."""

import asyncio
import base64
import itertools
import os
import re
import socket
import urllib.request
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple
from urllib.parse import unquote, urlsplit

from cpnd.config import endpoint_text
from cpnd.engine.interface import Address
from cpnd.host.forwarder.sockets import set_mark
from cpnd.transports import tls
from cpnd.transports.websocket import WebSocket, start

CALL_S = 8.0
HEAD_START_S = 0.25  # of each address over the next, as in RFC 8305
MAX_ADDRESSES = 4
MAX_PROXY_ANSWER_BYTES = 8192

LookUp = Callable[[str], Awaitable[list[str]]]


class Proxy(NamedTuple):
    address: Address
    credentials: str | None


def proxy_for(target: Address) -> Proxy | None:
    """As curl reads `https_proxy`, `http_proxy`, `all_proxy` and `no_proxy`. Raises OSError."""
    proxies = urllib.request.getproxies()
    text = proxies.get("https") or proxies.get("http") or proxies.get("all")
    if not text or urllib.request.proxy_bypass(endpoint_text(target)):
        return None
    try:
        url = urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        if url.scheme == "http" and url.hostname:
            credentials = url.username and unquote(f"{url.username}:{url.password or ''}")
            return Proxy((url.hostname, url.port or 80), credentials)
    except ValueError:
        pass
    raise OSError("the environment's proxy is not of the form http://HOST:PORT")


async def call(target: Address, look_up: LookUp, marks: Sequence[int] = (0,)) -> WebSocket:
    """The first way that leads to an open WebSocket. Raises OSError, with each way's cause."""

    async def direct() -> WebSocket:
        return await to_any(target, None)

    async def proxied() -> WebSocket:
        if (proxy := proxy_for(target)) is None:
            raise OSError("")
        try:
            return await to_any(proxy.address, proxy)
        except OSError as error:
            raise OSError(f"by the proxy {endpoint_text(proxy.address)}: {_why(error)}") from None

    async def to_any(first: Address, proxy: Proxy | None) -> WebSocket:
        async with asyncio.timeout(CALL_S):
            hosts = (await look_up(first[0]))[:MAX_ADDRESSES]
            ways = itertools.product([(host, first[1]) for host in hosts], marks)
            return await _race([partial(_open, at, target, proxy, mark) for at, mark in ways])

    return await _race([proxied, direct])


async def _race(ways: list[Callable[[], Awaitable[WebSocket]]]) -> WebSocket:
    tasks: list[asyncio.Future[WebSocket]] = []
    winner = None
    try:
        while ways or not all(task.done() for task in tasks):
            if ways:
                tasks.append(asyncio.ensure_future(ways.pop(0)()))
            await asyncio.wait(
                [task for task in tasks if not task.done()],
                timeout=HEAD_START_S if ways else None,
                return_when=asyncio.FIRST_COMPLETED,
            )
            if winner := next((t for t in tasks if t.done() and not t.exception()), None):
                return winner.result()
        causes = dict.fromkeys(_why(task.exception()) for task in tasks)
        raise OSError("; ".join(filter(None, causes)))
    finally:
        for task in tasks:
            if task is not winner:
                task.cancel()
                task.add_done_callback(_discard)


def _discard(task: asyncio.Future[WebSocket]) -> None:
    if not task.cancelled() and not task.exception():
        task.result().close()


def _why(error: BaseException | None) -> str:
    if isinstance(error, TimeoutError):
        return "no answer"
    if isinstance(error, ConnectionError) and error.errno:
        return os.strerror(error.errno).lower()
    return getattr(error, "strerror", None) or str(error)


async def _open(first: Address, target: Address, proxy: Proxy | None, mark: int) -> WebSocket:
    is_secure = target[1] == tls.PORT
    websocket = WebSocket(target, is_secure)
    family = socket.AF_INET6 if ":" in first[0] else socket.AF_INET
    sock = socket.socket(family, socket.SOCK_STREAM | socket.SOCK_NONBLOCK)
    try:
        set_mark(sock, mark)
        await asyncio.get_running_loop().sock_connect(sock, first)
        if proxy:
            await _tunnel(sock, target, proxy)
    except BaseException:
        sock.close()
        raise
    await start(sock, websocket, tls.client_context() if is_secure else None, target[0])
    return websocket


async def _tunnel(sock: socket.socket, target: Address, proxy: Proxy) -> None:
    """RFC 9110, 9.3.6. The proxy resolves the name, which this host may be unable to."""
    loop, authority, answer = asyncio.get_running_loop(), endpoint_text(target), b""
    request = f"CONNECT {authority} HTTP/1.1\r\nHost: {authority}\r\n"
    if proxy.credentials:
        token = base64.b64encode(os.fsencode(proxy.credentials)).decode()
        request += f"Proxy-Authorization: Basic {token}\r\n"
    await loop.sock_sendall(sock, f"{request}\r\n".encode())
    while not re.search(rb"\n\r?\n", answer) and len(answer) < MAX_PROXY_ANSWER_BYTES:
        if not (more := await loop.sock_recv(sock, MAX_PROXY_ANSWER_BYTES)):
            break
        answer += more
    check_proxy_answer(answer)


def check_proxy_answer(answer: bytes) -> None:
    status = re.match(rb"HTTP/1\.\d (\d{3})", answer)
    if status is None:
        raise OSError("it does not speak HTTP")
    if not status[1].startswith(b"2"):
        raise OSError(f"it refused with HTTP {status[1].decode()}")
