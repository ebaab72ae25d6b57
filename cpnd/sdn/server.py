"""Joins the engine to sockets and the clock."""

import asyncio
import contextlib
import logging
import math
import os
import secrets
import signal
import ssl
import time
from collections.abc import Mapping
from pathlib import Path
from random import Random
from typing import Any, cast

from cpnd.common.control import ControlServer
from cpnd.daemon.client import DaemonError
from cpnd.host.systemd import Notifier
from cpnd.sdn.channel import Channel
from cpnd.sdn.engine import Engine
from cpnd.sdn.fabric.switch import Switch
from cpnd.sdn.gate import Gate
from cpnd.sdn.openflow.codec import ProtocolError
from cpnd.sdn.openflow.messages import Request
from cpnd.sdn.settings import MAX_SWITCHES, Settings

HANDSHAKE_TIMEOUT_S = 10
MAX_UNSENT_BYTES = 8 << 20  # to one switch
READ_BYTES = 32 << 10  # from one switch in one turn, so that none can hold up the others
SECRET_BYTES = 32

log = logging.getLogger(__name__)


class _Controller:
    def __init__(self, settings: Settings, tls: ssl.SSLContext | None, gate: Gate) -> None:
        self.engine = Engine(
            settings,
            clock=time.monotonic,
            random=Random(),
            secret=secrets.token_bytes(SECRET_BYTES),
            log=lambda line: log.info("%s", line),
        )
        self.tls, self.gate = tls, gate
        self.connections: set[_Connection] = set()
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = math.inf
        self.rearm()

    def rearm(self) -> None:
        """Call this after anything that may have set a timer in the engine."""
        if (deadline := self.engine.next_deadline()) < self._deadline:
            if self._timer:
                self._timer.cancel()
            self._deadline = deadline
            delay_s = max(0.0, deadline - time.monotonic())
            self._timer = asyncio.get_running_loop().call_later(delay_s, self._handle_timers)

    def _handle_timers(self) -> None:
        self._deadline = math.inf
        try:
            self.engine.handle_timers()
        finally:
            self.rearm()

    def answer(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        try:
            return self.engine.query(topic, arguments)
        finally:
            self.rearm()


class _Connection(asyncio.BufferedProtocol):
    def __init__(self, controller: _Controller) -> None:
        self._controller, self._engine = controller, controller.engine
        self._buffer = memoryview(bytearray(READ_BYTES))
        self._switch: Switch | None = None
        self._is_closed = False

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._address = ":".join(map(str, (transport.get_extra_info("peername") or "?")[:2]))
        self._timeout = asyncio.get_running_loop().call_later(
            HANDSHAKE_TIMEOUT_S, self.close, "it did not finish the handshake"
        )
        self._controller.connections.add(self)
        if refusal := self._refusal():
            self._engine.counters["refused_connections"] += 1
            self.close(refusal)
        self._channel = Channel(self._write, self._ready)

    def _refusal(self) -> str | None:
        peer, own = (self._transport.get_extra_info(each) for each in ("peername", "sockname"))
        if len(self._controller.connections) > MAX_SWITCHES:
            return f"{MAX_SWITCHES} switches are connected already"
        if not peer:
            return "it has gone"
        return None if self._controller.tls else self._controller.gate.refusal(peer[:2], own[:2])

    def _ready(self, datapath_id: int) -> None:
        self._timeout.cancel()
        self._switch = self._engine.connect(datapath_id, self)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self._is_closed:
            return
        try:
            for xid, report in self._channel.receive(bytes(self._buffer[:nbytes])):
                assert self._switch is not None
                self._engine.handle_report(self._switch, xid, report)
        except ProtocolError as error:
            self._engine.counters["protocol_errors"] += 1
            self.close(str(error))
        except Exception:
            log.exception("a message from %s could not be handled", self._name)
            self.close("of a fault in the engine")
        self._controller.rearm()

    def send(self, xid: int, request: Request) -> None:
        self._channel.send(xid, request)

    def _write(self, data: bytes) -> None:
        if not self._is_closed and not self._transport.is_closing():
            self._transport.write(data)
            if self._transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
                self.close("it does not read what it is sent")

    def close(self, reason: str) -> None:
        if not self._is_closed:
            self._is_closed = True
            log.warning("dropping %s because %s", self._name, reason)
            self._transport.abort()

    def connection_lost(self, error: Exception | None) -> None:
        if not self._is_closed and self._switch:
            log.info("%s has disconnected", self._name)
        self._is_closed = True
        self._timeout.cancel()
        self._controller.connections.discard(self)
        if self._switch:
            self._engine.disconnect(self._switch)
            self._controller.rearm()

    @property
    def _name(self) -> str:
        return f"{self._switch.name} ({self._address})" if self._switch else self._address


async def serve(
    settings: Settings,
    listen: tuple[str, int],
    tls: ssl.SSLContext | None,
    gate: Gate,
    socket: Path,
) -> None:
    """Run until SIGTERM or SIGINT. The switches keep their rules."""
    loop, notifier, stop = asyncio.get_running_loop(), Notifier(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    loop.add_signal_handler(signal.SIGHUP, log.warning, "to apply a changed file, restart")
    controller = _Controller(settings, tls, gate)
    control = ControlServer(socket, controller.answer)
    try:
        server = await _listen(controller, *listen)
        await control.start()
        status = f"listening on {listen[0]} port {listen[1]}, {'with' if tls else 'without'} TLS"
        log.info("%s", status)
        notifier.ready(status)
        while not stop.is_set():
            notifier.watchdog()
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(stop.wait(), notifier.watchdog_interval_s)
        notifier.stopping()
        server.close()
    finally:
        control.close()


async def _listen(controller: _Controller, host: str, port: int) -> asyncio.Server:
    try:
        return await asyncio.get_running_loop().create_server(
            lambda: _Connection(controller),
            host,
            port,
            backlog=MAX_SWITCHES,
            ssl=controller.tls,
            ssl_handshake_timeout=HANDSHAKE_TIMEOUT_S if controller.tls else None,
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error
        raise DaemonError(f"cannot listen on {host} port {port}: {cause}") from None
