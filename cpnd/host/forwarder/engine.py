"""An engine that forwards in a thread of its own, between a TUN device and sockets."""

import contextlib
import dataclasses
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Protocol

from cpnd import compiled
from cpnd.engine.core import Engine
from cpnd.engine.events import Event
from cpnd.engine.interface import Address
from cpnd.host.forwarder.events import LANE_FULL
from cpnd.host.forwarder.loop import Loop
from cpnd.host.forwarder.output import HostOutput, report_refusal
from cpnd.host.forwarder.ports import Port
from cpnd.host.forwarder.streams import Stream
from cpnd.host.forwarder.tun import GONE, Tun
from cpnd.host.offloads import Offloads
from cpnd.native.cipher import Cipher, OpenSsl

MAX_SOCKETS = 256
THREAD_NAME = "cpnd-forwarder"
# A round needs the GIL back after each of its few system calls. This is how long it waits for it
# while another thread is busy; Python's own 5 ms would add up to a gap in a call.
SWITCH_INTERVAL_S = 0.0002
HOST_DROP_REASONS = (
    "send_failed",
    "send_buffer_full",
    "over_interface_mtu",
    "tun_write_failed",
    *LANE_FULL,
    "out_of_memory",
    "internal_error",
)

_UDP_SEGMENT, _UDP_GRO = 103, 104  # from linux/udp.h


class CipherLibrary(Protocol):
    name: str

    def cipher(self, key: bytes, seals: bool) -> Cipher: ...


def cipher_library(cipher: str) -> CipherLibrary:
    """The quickest that works here. Raises OSError if none does."""
    if cipher == "aesgcm" and os.environ.get("CPND_CIPHER_LIBRARY", "").lower() != OpenSsl.name:
        with contextlib.suppress(ImportError, OSError):
            from cpnd.native.ipsec_mb import IpsecMb

            return IpsecMb()
    return OpenSsl(cipher)


class HostEngine(Engine):
    """Call it from one thread. With a `clock`, it has no thread, and reads only during `step`."""

    def __init__(
        self,
        node: int,
        cipher: str,
        tun: Tun,
        offloads: Offloads,
        clock: Callable[[], float] | None = None,
    ) -> None:
        """Raises OSError."""
        library = cipher_library(cipher)
        self.name = "compiled" if compiled.is_in_use() else "python"
        self.cipher_library = library.name
        output = self._output = HostOutput(tun, clock or time.monotonic)
        super().__init__(node, library.cipher, output)
        self.context.drops.update(dict.fromkeys(HOST_DROP_REASONS, 0))
        output.engine, self._loop = self, Loop(self, output, tun)
        self._granted, self._uses_gro = tun.enable(offloads), offloads.udp_gro
        output.writer.coalesces = offloads.coalesce and tun.has_header
        output.writer.coalesces_udp = "uso" in self._granted  # it takes such runs if it gives them
        output.outbox.uses_gso = offloads.udp_gso
        output.outbox.uses_mmsg = self._loop.inbox.uses_mmsg = offloads.mmsg
        self._thread = threading.Thread(target=self._run, name=THREAD_NAME, daemon=True)
        self._is_closed = False
        if clock is None:
            sys.setswitchinterval(SWITCH_INTERVAL_S)
            self._thread.start()

    def _run(self) -> None:
        with contextlib.suppress(OSError):
            Path("/proc/thread-self/comm").write_text(THREAD_NAME)
        self._loop.run()

    def step(self) -> bool:
        """Run one round, in place of the thread. False if there was nothing to do."""
        return self._loop.step(0)

    @contextlib.contextmanager
    def _paused(self) -> Iterator[None]:
        self._output.begin_turn()
        try:
            yield
        finally:
            self._output.end_turn()

    def add_socket(self, sock: socket.socket) -> None:
        """Take over a socket from `open_socket`. It serves every link with its local port."""
        output = self._output
        if len(output.ports) >= MAX_SOCKETS:
            raise OSError(f"a node may listen on at most {MAX_SOCKETS} ports")
        with self._paused():
            # A kernel without UDP_SEGMENT would ignore it in a send, and make one huge datagram.
            output.outbox.uses_gso = output.outbox.uses_gso and _set(
                sock, "udp_gso", _UDP_SEGMENT, 0
            )
            self._uses_gro = self._uses_gro and _set(sock, "udp_gro", _UDP_GRO, 1)
            port = Port(sock)
            self._loop.add_port(port)
            output.ports = {**output.ports, port.number: port}

    def remove_socket(self, number: int) -> None:
        """Close this port's socket."""
        with self._paused():
            ports = self._output.ports = dict(self._output.ports)
            if port := ports.pop(number, None):
                self._loop.remove_port(port)
                port.socket.close()

    def add_stream(self, sock: socket.socket, address: Address) -> None:
        """Take over a SOCK_SEQPACKET socket, whose batches are to and from this made-up address."""
        with self._paused():
            self._loop.add_stream(stream := Stream(sock, address))
            self._output.streams[address] = stream

    def remove_stream(self, address: Address) -> None:
        with self._paused():
            if stream := self._output.streams.pop(address, None):
                self._loop.remove_stream(stream)
                stream.socket.close()

    def fileno(self) -> int:
        """A descriptor that is readable for as long as `poll` has work."""
        return self._output.events.bell

    def poll(self) -> list[Event]:
        """A bounded number of the events that wait."""
        return self._output.events.take()

    def failure(self) -> str | None:
        """Why the engine cannot go on. `fileno` turns readable once when that happens."""
        return GONE if self._loop.is_tun_gone else None

    def offloads(self) -> dict[str, bool]:
        """Which fields of `Offloads` are at work now."""
        outbox = self._output.outbox
        at_work = {
            "coalesce": self._output.writer.coalesces,
            "udp_gso": outbox.uses_gso,
            "udp_gro": self._uses_gro,
            "mmsg": outbox.uses_mmsg and self._loop.inbox.uses_mmsg,
        }
        names = [field.name for field in dataclasses.fields(Offloads)]
        return {name: at_work.get(name, name in self._granted) for name in names}

    def drops(self) -> dict[str, int]:
        """Also for each of HOST_DROP_REASONS."""
        drops, output = super().drops(), self._output
        drops["malformed_packet"] += self._loop.reader.malformed
        drops["send_failed"] += output.outbox.failed + output.unsendable
        drops["send_buffer_full"] += output.outbox.buffer_full + output.stream_full
        drops["over_interface_mtu"] += output.outbox.over_mtu
        drops["tun_write_failed"] += output.writer.failed
        return drops | dict(zip(LANE_FULL, output.events.dropped, strict=True))

    def close(self) -> None:
        """Stop, and close the sockets. The TUN device stays open."""
        if self._is_closed:
            return
        self._is_closed = True
        self._loop.stop()
        if self._thread.is_alive():
            self._thread.join()
        for number in list(self._output.ports):
            self.remove_socket(number)
        for part in self._loop, self._output.alarm, self._output.events:
            part.close()


def _set(sock: socket.socket, offload: str, option: int, value: int) -> bool:
    try:
        sock.setsockopt(socket.IPPROTO_UDP, option, value)
    except OSError as error:
        report_refusal(offload, error.errno or 0)
        return False
    return True
