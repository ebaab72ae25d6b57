"""A daemon's connections: listens, calls, bounds them, and hands each to the engine."""

import asyncio
import errno
import itertools
import logging
import socket
from collections import Counter
from collections.abc import Awaitable, Callable, Collection, Coroutine
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from cpnd.config import Network, NodeConfig, endpoint_text
from cpnd.engine.interface import Address
from cpnd.host.forwarder import HostEngine
from cpnd.host.forwarder.sockets import set_mark
from cpnd.host.marks import Marks
from cpnd.protocol.node import Node
from cpnd.protocol.plan import LinkPlan
from cpnd.transports import tls
from cpnd.transports.fallback import TcpFallback

if TYPE_CHECKING:
    from cpnd.transports.bridge import Bridge
    from cpnd.transports.websocket import WebSocket

# No datagram comes from a link-local address that lacks an interface, or can be sent to one.
STREAM_HOST = "fe80::"
MAX_CONNECTIONS = 1024
MAX_STRANGERS = 64
STRANGER_S = 10.0  # from the connection to this node's first answer
SILENT_S = 60.0  # a link answers or asks at least once in each keepalive, of 25 s at most
ACCEPTS_PER_TURN = 16
PAUSE_S = 1.0  # after the kernel has refused to accept, as for lack of descriptors

_HINTS: dict[int | None, str] = {
    errno.EADDRINUSE: "; if a reverse proxy has it, set tcp_local_port",
    errno.EACCES: "; a port below 1024 needs CAP_NET_BIND_SERVICE",
}

log = logging.getLogger(__name__)


@dataclass(slots=True, eq=False)
class _Connection:
    remote: Address
    is_inbound: bool
    task: "asyncio.Task[None] | None" = None
    websocket: "WebSocket | None" = None
    bridge: "Bridge | None" = None

    @property
    def is_stranger(self) -> bool:
        return self.is_inbound and not (self.websocket and self.websocket.batches_sent)


class TcpTransport:
    """`entered` gives the node and the time. `marks` lead sockets past the tunnel."""

    def __init__(
        self,
        engine: HostEngine,
        entered: Callable[[], AbstractContextManager[tuple[Node, float]]],
        look_up: Callable[[str], Awaitable[list[str]]],
        marks: Marks,
    ) -> None:
        self._engine, self._entered, self._look_up, self._marks = engine, entered, look_up, marks
        self._call_marks = [marks.outside]
        self._loop = asyncio.get_running_loop()
        self.listeners: dict[int, socket.socket] = {}
        self.problems: list[str] = []
        self.refused = 0
        self._connections: dict[Address, _Connection] = {}
        self._numbers = itertools.cycle(range(1, 65536))
        with entered() as (node, _):
            self._fallback = node.attach(TcpFallback, self)

    def adopt(
        self, network: Network, own: NodeConfig, plans: list[LinkPlan], ports: Collection[int]
    ) -> None:
        """`ports` are those of this node's endpoints."""
        uplinks = map(self._marks.uplink, range(len(own.uplinks)))  # never a backup: it is metered
        self._call_marks = list(uplinks) or [self._marks.outside]
        is_on = network.tcp_links and own.tcp_links
        wanted = {own.tcp_local_port} if own.tcp_local_port else {*ports, own.tcp_port}
        self._listen({port for port in wanted if port and is_on})
        self._tell(lambda: self._fallback.configure(network, plans if is_on else []))

    def on_moved(self) -> None:
        self._tell(self._fallback.on_moved)

    def describe(self, row: dict[str, Any], peer: int) -> None:
        """Complete a link's row, which has only a made-up address if the link is over TCP."""
        host, _, number = (row["remote"] or "").rpartition(":")
        is_tcp = host == f"[{STREAM_HOST}]" or self._fallback.owns(peer, row["number"])
        row["transport"] = "tcp" if is_tcp else "udp"
        row["tcp_failure"] = self._fallback.cause(peer)
        if is_tcp:
            connection = self._connections.get((STREAM_HOST, int(number or 0)))
            row |= {"remote": connection and endpoint_text(connection.remote), "local": None}

    def stop(self) -> None:
        self._listen(set())
        for stream in list(self._connections):
            self.close(stream)

    def _tell(self, action: Callable[[], None]) -> None:
        with self._entered() as (node, now):
            node.set_time(now)
            action()

    # Being called

    def _listen(self, ports: set[int]) -> None:
        """A port that is taken stops nothing else, as UDP may well work."""
        for port in self.listeners.keys() - ports:
            self._loop.remove_reader(self.listeners[port].fileno())
            self.listeners.pop(port).close()
        known, self.problems = self.problems, []
        for port in sorted(ports - self.listeners.keys()):
            try:
                self.listeners[port] = _open_listener(port, self._marks.outside)
                self._watch(port)
            except OSError as error:
                cause = f"{error.strerror}{_HINTS.get(error.errno, '')}"
                self.problems.append(f"cannot listen on TCP port {port}: {cause}")
                if self.problems[-1] not in known:
                    log.warning("%s", self.problems[-1])

    def _watch(self, port: int) -> None:
        if port in self.listeners:
            self._loop.add_reader(self.listeners[port].fileno(), self._accept, port)

    def _accept(self, port: int) -> None:
        for _ in range(ACCEPTS_PER_TURN):
            try:
                sock, remote = self.listeners[port].accept()
            except (BlockingIOError, ConnectionError):
                return
            except OSError:
                self._loop.remove_reader(self.listeners[port].fileno())
                self._loop.call_later(PAUSE_S, self._watch, port)
                return
            if self._make_room():
                connection = _Connection((remote[0].removeprefix("::ffff:"), remote[1]), True)
                self._begin(connection, self._answer(sock, port))
            else:
                sock.close()

    def _make_room(self) -> bool:
        """The host with the most strangers loses its oldest, so a flood ousts only its own."""
        strangers = {s: c.remote[0] for s, c in self._connections.items() if c.is_stranger}
        if len(strangers) < MAX_STRANGERS and len(self._connections) < MAX_CONNECTIONS:
            return True
        self.refused += 1
        for worst, _ in Counter(strangers.values()).most_common(1):
            self.close(next(stream for stream, host in strangers.items() if host == worst))
        return bool(strangers)

    def _answer(self, sock: socket.socket, port: int) -> "Opening":
        async def opening(stream: Address, connection: _Connection) -> "WebSocket":
            from cpnd.transports.websocket import WebSocket, start

            def on_first_batch(batch: bytes) -> None:
                self._bridge(stream, connection, websocket)
                websocket.on_batch(batch)

            websocket = connection.websocket = WebSocket()
            websocket.on_batch = on_first_batch
            await start(sock, websocket, tls.server_context() if port == tls.PORT else None)
            return websocket

        return opening

    # The fallback's `Streams`

    def call(self, target: Address) -> Address:
        async def opening(stream: Address, connection: _Connection) -> "WebSocket":
            from cpnd.transports.calling import call

            websocket = connection.websocket = await call(target, self._look_up, self._call_marks)
            self._bridge(stream, connection, websocket)
            self._tell(lambda: self._fallback.on_open(stream))
            return websocket

        return self._begin(_Connection(target, False), opening)

    def is_stream(self, address: Address) -> bool:
        return address[0] == STREAM_HOST

    def close(self, stream: Address) -> None:
        if connection := self._connections.pop(stream, None):
            if connection.bridge:
                self._engine.remove_stream(stream)
                connection.bridge.close()
            if connection.websocket:
                connection.websocket.close()
            if connection.task:
                connection.task.cancel()

    # A connection's life

    def _begin(self, connection: _Connection, opening: "Opening") -> Address:
        streams = ((STREAM_HOST, number) for number in self._numbers)
        stream = next(each for each in streams if each not in self._connections)
        self._connections[stream] = connection
        connection.task = asyncio.create_task(self._run(stream, connection, opening))
        return stream

    async def _run(self, stream: Address, connection: _Connection, opening: "Opening") -> None:
        cause, sent = "this node has had nothing to say on it", 0
        try:
            async with asyncio.timeout(STRANGER_S) as patience:
                websocket = await opening(stream, connection)
            limit_s = (patience.when() or 0) - self._loop.time()
            while not (await asyncio.wait([websocket.ended], timeout=limit_s))[0]:
                if sent == websocket.batches_sent:
                    break
                sent, limit_s = websocket.batches_sent, SILENT_S
            else:
                cause = websocket.ended.result()
        except (OSError, ValueError) as error:
            cause = str(error) or "no answer"
        self.refused += connection.is_stranger
        connection.task = None
        self.close(stream)
        self._tell(lambda: self._fallback.on_closed(stream, cause))

    def _bridge(self, stream: Address, connection: _Connection, websocket: "WebSocket") -> None:
        from cpnd.transports.bridge import Bridge

        try:
            connection.bridge = Bridge(websocket, partial(self._fallback.port.drop, "stale"))
            self._engine.add_stream(connection.bridge.far_end, stream)
        except OSError as error:
            websocket.on_batch = lambda batch: None
            websocket.close(str(error))


Opening = Callable[[Address, _Connection], Coroutine[Any, Any, "WebSocket"]]


def _open_listener(port: int, mark: int) -> socket.socket:
    has_ipv6 = socket.has_dualstack_ipv6()
    sock = socket.socket(socket.AF_INET6 if has_ipv6 else socket.AF_INET)
    try:
        sock.setblocking(False)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        if has_ipv6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_V6ONLY, 0)
        set_mark(sock, mark)
        sock.bind(("", port))
        sock.listen()
    except OSError:
        sock.close()
        raise
    return sock
