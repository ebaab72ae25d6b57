"""The server of a control socket.

Each line is one JSON object. A request is {"topic", "arguments"}, and its answer {"result"} or
{"error", "bad_input"}. A request with "stream": true may first get any number of {"item"}.
"""

import asyncio
import contextlib
import contextvars
import errno
import inspect
import logging
import os
import socket
import stat
import struct
from collections.abc import AsyncGenerator, Awaitable, Callable
from pathlib import Path
from typing import Any

import msgspec

from cpnd.daemon.client import DaemonError, Json
from cpnd.files import InputError

MAX_CLIENTS = 64
MAX_REQUEST_BYTES = 256 << 10
STALLED_READER_S = 10.0
SOCKET_MODE = 0o660

Answer = Json | Awaitable[Json] | AsyncGenerator[Json, None]
Handler = Callable[[str, Json], Answer]
"""Answers a topic and its arguments. It may raise InputError or DaemonError."""

caller: contextvars.ContextVar[int | None] = contextvars.ContextVar("caller", default=None)
"""For a handler: the user id of the client, as the kernel vouches for it."""

_CREDENTIALS = struct.Struct("iII")  # process, user, group

log = logging.getLogger(__name__)


def require_root(deed: str) -> None:
    """For a handler. The daemon's own user passes too, as it could read the keys anyway."""
    if caller.get() not in (0, os.geteuid()):
        raise DaemonError(f"permission denied; only root may {deed}")


class _Request(msgspec.Struct):
    topic: str
    arguments: dict[str, Any] = {}
    stream: bool = False


class ControlServer:
    """Making one claims the path, or raises DaemonError. Clients wait until `start`."""

    def __init__(self, path: str | Path, handler: Handler) -> None:
        self._path, self._handler = Path(path), handler
        self._clients: set[asyncio.Task[Any]] = set()
        self._server: asyncio.Server | None = None
        try:
            self._socket = _listen(self._path)
            self._inode = self._path.stat().st_ino
        except OSError as error:
            cause = error.strerror or error
            raise DaemonError(f"{path}: cannot make the control socket: {cause}") from None

    async def start(self) -> None:
        self._server = await asyncio.start_unix_server(
            self._serve, sock=self._socket, limit=MAX_REQUEST_BYTES
        )

    def close(self) -> None:
        with contextlib.suppress(OSError):
            if self._path.stat().st_ino == self._inode:
                self._path.unlink()
        (self._server or self._socket).close()
        for client in self._clients:
            client.cancel()

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.current_task()
        assert task is not None
        self._clients.add(task)
        try:
            caller.set(_user_of(writer.get_extra_info("socket")))
            if len(self._clients) > MAX_CLIENTS:
                await _refuse(writer, f"the daemon already serves {MAX_CLIENTS} clients")
                return
            while await self._answer_next(reader, writer):
                await asyncio.sleep(0)  # queued requests must not hold up routing
        except (OSError, asyncio.CancelledError):
            writer.transport.abort()
        finally:
            self._clients.discard(task)
            writer.close()

    async def _answer_next(
        self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
    ) -> bool:
        """Returns whether the connection can take another request."""
        try:
            line = await reader.readline()
        except ValueError:
            await _refuse(writer, f"a request holds at most {MAX_REQUEST_BYTES} bytes", True)
            return False
        if not line.strip():
            return bool(line)
        try:
            request = _decode(line)
            answer = self._handler(request.topic, request.arguments)
            if isinstance(answer, AsyncGenerator):
                if not request.stream:
                    raise InputError(f"{request.topic!r} is a stream, with no single answer")
                await _stream(answer, reader, writer)
                return False
            await _send(writer, {"result": await answer if inspect.isawaitable(answer) else answer})
        except (InputError, DaemonError) as error:
            await _refuse(writer, str(error), isinstance(error, InputError))
        except (ConnectionError, TimeoutError):
            raise
        except Exception:
            log.exception("a control request failed")
            await _refuse(writer, "the daemon failed to answer; its log has the cause")
        return True


def _user_of(client: socket.socket) -> int:
    credentials = client.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size)
    return int(_CREDENTIALS.unpack(credentials)[1])


def _decode(line: bytes) -> _Request:
    try:
        return msgspec.json.decode(line, type=_Request)
    except (ValueError, RecursionError) as error:
        raise InputError(f"not a request: {error}") from None


async def _stream(
    items: AsyncGenerator[Json, None], reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    """Send items until they end, or the client leaves."""

    async def send_items() -> None:
        async with contextlib.aclosing(items):
            async for item in items:
                await _send(writer, {"item": item})
        await _send(writer, {"result": {}})

    tasks = asyncio.create_task(send_items()), asyncio.create_task(reader.read(1))
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
    for error in [task.exception() for task in done]:
        if error:
            raise error


async def _refuse(writer: asyncio.StreamWriter, message: str, bad_input: bool = False) -> None:
    await _send(writer, {"error": message, "bad_input": bad_input})


async def _send(writer: asyncio.StreamWriter, message: Json) -> None:
    if writer.is_closing():
        raise ConnectionResetError
    writer.write(msgspec.json.encode(message) + b"\n")
    async with asyncio.timeout(STALLED_READER_S):
        await writer.drain()


def _listen(path: Path) -> socket.socket:
    path.parent.mkdir(mode=0o750, parents=True, exist_ok=True)
    _remove_stale(path)
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.bind(str(path))
        os.chmod(path, SOCKET_MODE)  # nobody can connect before `listen`
        sock.listen(MAX_CLIENTS)
    except OSError:
        sock.close()
        raise
    return sock


def _remove_stale(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if not stat.S_ISSOCK(path.lstat().st_mode):
        raise DaemonError(f"{path}: this exists and is not a socket; choose another --socket")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        outcome = probe.connect_ex(str(path))
    if outcome in (0, errno.EAGAIN):
        raise DaemonError(f"{path}: a daemon is already running here; stop it, or use --socket")
    if outcome != errno.ECONNREFUSED:
        raise OSError(outcome, os.strerror(outcome))
    path.unlink()
