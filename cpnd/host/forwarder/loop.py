"""Feeds the engine from the sockets and the TUN device, a round at a time."""

import logging
import math
import os
import select
import time

from cpnd.engine.core import Engine
from cpnd.host.forwarder.output import HostOutput, report_refusal
from cpnd.host.forwarder.ports import ROUND_BYTES, Port
from cpnd.host.forwarder.streams import READS_PER_ROUND, Stream
from cpnd.host.forwarder.tun import Tun
from cpnd.native.buffer import release_spare_memory
from cpnd.native.tun import Reader
from cpnd.native.udp import Inbox
from cpnd.native.waiting import Poller

ROUND_READS = 64
READ_BYTES = 32 << 10  # of the TUN device at a time, so that it is sealed while still in the cache
PAUSE_AFTER_FAULT_S = 0.05
NAP_S, LEAST_READS_PER_NAP, NAPS_PER_COUNT = 0.0001, 4, 10

log = logging.getLogger(__name__)


class Loop:
    def __init__(self, engine: Engine, output: HostOutput, tun: Tun) -> None:
        self._engine, self._output, self._tun_fd = engine, output, tun.fd
        self.inbox = Inbox(report_refusal)
        self.reader = Reader(tun.fd, tun.has_header, READ_BYTES)
        self.is_tun_gone = self._is_stopping = self._is_flooded = False
        self._counted_reads, self._counted_since = 0, 0.0
        self._ports: dict[int, Port] = {}  # by descriptor
        self._streams: dict[int, Stream] = {}  # likewise
        self._stop_bell = os.eventfd(0, os.EFD_CLOEXEC)
        self._epoll = select.epoll()
        self._poller = Poller(self._epoll.fileno())
        self._epoll.register(self._stop_bell, select.EPOLLIN)
        self._epoll.register(tun.fd, select.EPOLLIN)
        # Each ring of the alarm is an edge, so it need never be read.
        self._epoll.register(output.alarm.fd, select.EPOLLIN | select.EPOLLET)

    def add_port(self, port: Port) -> None:
        self._epoll.register(port.socket, select.EPOLLIN)
        self._ports[port.socket.fileno()] = port

    def remove_port(self, port: Port) -> None:
        self._epoll.unregister(port.socket)
        del self._ports[port.socket.fileno()]

    def add_stream(self, stream: Stream) -> None:
        self._epoll.register(stream.socket, select.EPOLLIN)
        self._streams[stream.socket.fileno()] = stream

    def remove_stream(self, stream: Stream) -> None:
        self._epoll.unregister(stream.socket)
        del self._streams[stream.socket.fileno()]

    def run(self) -> None:
        """Until `stop`."""
        while not self._is_stopping:
            try:
                self.step(-1)
                self._moderate()
            except Exception:
                log.exception("internal error; please report it")
                time.sleep(PAUSE_AFTER_FAULT_S)

    def step(self, timeout_ms: int) -> bool:
        """One round. Returns whether there was any work."""
        self._poller.wait(timeout_ms)
        self._output.begin_turn()
        try:
            return self._round(self._output.clock())
        finally:
            self._output.end_turn()

    def _round(self, now: float) -> bool:
        """Sockets come first: they bring the control packets."""
        engine, output = self._engine, self._output
        has_read = is_tun_ready = False
        while (fd := self._poller.next_ready()) >= 0:
            if fd == self._tun_fd:
                is_tun_ready = True
            elif (port := self._ports.get(fd)) is not None:
                self._read_port(port, now)
                has_read = True
            elif fd in self._streams:
                self._read_stream(self._streams[fd], now)
            else:
                output.alarm_at = math.inf
        if not is_tun_ready:
            engine.context.overload.tun_backlog = 0
        # The kernel often answers during a write, with an ACK or an echo.
        if (output.writer.flush() or is_tun_ready) and not self.is_tun_gone:
            self._read_tun(now)
        if engine.next_deadline() > now:
            return has_read or is_tun_ready
        engine.handle_timers(now)
        if engine.next_deadline() == math.inf:
            release_spare_memory()
        return True

    def _read_port(self, port: Port, now: float) -> None:
        engine, inbox = self._engine, self.inbox
        engine.context.overload.is_socket_behind = port.is_behind()
        port.count_read(inbox.receive(port.native, port.receives), inbox.size)
        addresses, ends = None, None
        while inbox.next_message():
            if ends is None or inbox.addresses is not addresses:
                addresses, ends = inbox.addresses, port.ends_of(inbox.addresses)
            try:
                engine.handle_datagrams(inbox.message, inbox.datagram_bytes, ends, inbox.tos, now)
            except Exception as error:
                self._note_fault(error)
        engine.context.overload.is_socket_behind = False

    def _read_stream(self, stream: Stream, now: float) -> None:
        for _ in range(READS_PER_ROUND):
            if not stream.receive():
                return
            while stream.next_datagram():
                try:
                    self._engine.handle_datagram(stream.datagram, stream, 0, now)
                except Exception as error:
                    self._note_fault(error)

    def _read_tun(self, now: float) -> None:
        engine, reader, overload = self._engine, self.reader, self._engine.context.overload
        reads = size = 0
        while reads < ROUND_READS and size < ROUND_BYTES:
            if not reader.read():
                self._epoll.unregister(self._tun_fd)
                self.is_tun_gone = True
                self._output.events.ring()
                return
            reads, size = reads + reader.reads, size + reader.size
            overload.tun_backlog = 0 if reader.is_empty else overload.tun_backlog + reader.reads
            self._counted_reads += reader.reads
            while reader.next_run():
                try:
                    engine.handle_packets(reader.run, now)
                except Exception as error:
                    self._note_fault(error)
            if reader.is_empty:
                return

    def _note_fault(self, error: Exception) -> None:
        """A bug that one packet brings out must not end every other flow."""
        if isinstance(error, MemoryError):
            self._engine.context.drop("out_of_memory")
        else:
            self._engine.context.drop("internal_error")
            log.error("internal error; please report it", exc_info=error)

    def _moderate(self) -> None:
        """Interrupt moderation, as network cards do it. A wake-up for each packet costs its sender
        and us more than the packet does. Traffic that waits for answers is slowed by a nap, and so
        ends them."""
        context = self._engine.context
        naps = (context.now - self._counted_since) / NAP_S
        if naps >= NAPS_PER_COUNT:
            self._is_flooded = self._counted_reads >= LEAST_READS_PER_NAP * naps
            self._counted_reads, self._counted_since = 0, context.now
        if self._is_flooded and not context.overload.tun_backlog:
            time.sleep(NAP_S)

    def stop(self) -> None:
        self._is_stopping = True
        os.eventfd_write(self._stop_bell, 1)

    def close(self) -> None:
        self._epoll.close()
        os.close(self._stop_bell)
