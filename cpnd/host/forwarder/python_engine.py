"""The reference engine, joined to a TUN device and sockets."""

import contextlib
import dataclasses
import os
import select
import socket
import time
from collections import deque
from collections.abc import Callable

from cpnd.engine import wire
from cpnd.engine.events import (
    Confirmed,
    Demand,
    Event,
    Frame,
    Handshake,
    LinkBusy,
    Sealed,
    Unroutable,
)
from cpnd.engine.interface import Address, Priority
from cpnd.host.forwarder.alarm import Alarm
from cpnd.host.forwarder.contract import (
    CAPTURE_RECORDS,
    CONTROL_LANE,
    EVENTS_PER_POLL,
    HOST_DROP_REASONS,
    LANE_BYTES,
    LANE_EVENTS,
    MAX_SOCKETS,
    PARCEL_LANE,
    STRANGER_LANE,
    Captured,
    Offloads,
)
from cpnd.host.forwarder.ports import Port
from cpnd.host.forwarder.sockets import MAPPED_PREFIX, unpack_host
from cpnd.host.forwarder.tun import GONE, VIRTIO_HEADER_BYTES, Tun
from cpnd.protocol import inner
from cpnd.protocol.ciphers import SUITES
from cpnd.protocol.reference import ReferenceEngine
from cpnd.protocol.reference.state import LinkEntry

READS_PER_POLL = 64
SHED_ABOVE_BYTES = 2 << 20  # in a receive buffer; about 20 ms of this engine's work
_LANE_FULL = ("control_queue_full", "parcel_queue_full", "stranger_queue_full")


def lane_of(event: Event) -> int:
    if isinstance(event, Handshake | Unroutable):
        return STRANGER_LANE
    if isinstance(event, Sealed) or (isinstance(event, Frame) and event.body[0] == wire.CARRIER):
        return PARCEL_LANE
    return CONTROL_LANE


class PythonEngine(ReferenceEngine):
    """A `HostEngine` that does all its work inside `poll`."""

    name = "python"
    cipher_library = "cryptography"

    def __init__(
        self, node: int, cipher: str, tun: Tun, clock: Callable[[], float] = time.monotonic
    ) -> None:
        super().__init__(node, SUITES[cipher], self, clock)
        self._drops.update(dict.fromkeys(HOST_DROP_REASONS, 0))
        self._tun = tun
        self._tun_header = bytes(VIRTIO_HEADER_BYTES if tun.has_header else 0)
        self._ports: dict[int, Port] = {}
        self._lanes: list[deque[tuple[Event, int]]] = [deque() for _ in LANE_EVENTS]
        self._lane_bytes = [0 for _ in LANE_EVENTS]
        self._captured: list[Captured] | None = None
        self._captured_bytes = self._capture_missed = 0
        self._failure: str | None = None
        self._bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._is_ringing = False
        self._poller = select.epoll()
        self._poller.register(self._bell, select.EPOLLIN)
        self._alarm = Alarm()
        self._poller.register(self._alarm.fd, select.EPOLLIN)
        self._poller.register(tun.fd, select.EPOLLIN)

    def add_socket(self, sock: socket.socket) -> None:
        if len(self._ports) >= MAX_SOCKETS:
            raise OSError(f"a node may listen on at most {MAX_SOCKETS} ports")
        port = Port(sock)
        self._ports[port.number] = port
        self._poller.register(sock, select.EPOLLIN)

    def remove_socket(self, port: int) -> None:
        if removed := self._ports.pop(port, None):
            self._poller.unregister(removed.socket)
            removed.socket.close()

    def fileno(self) -> int:
        return self._poller.fileno()

    def offloads(self) -> dict[str, bool]:
        return {field.name: False for field in dataclasses.fields(Offloads)}

    def failure(self) -> str | None:
        return self._failure

    def close(self) -> None:
        if not self._poller.closed:
            for port in list(self._ports):
                self.remove_socket(port)
            self._poller.close()
            os.close(self._bell)
            self._alarm.close()

    def poll(self) -> list[Event]:
        ready = dict(self._poller.poll(0))
        for port in self._ports.values():
            if port.socket.fileno() in ready:
                self._read_port(port)
        if self._tun.fd in ready:
            self._read_tun()
        if self._clock() >= self.deadline:
            self._alarm.clear()
            self.tick()
        elif self._alarm.fd in ready:
            self.wake_at(self.deadline)
        events = []
        for number, lane in enumerate(self._lanes):
            for _ in range(min(len(lane), EVENTS_PER_POLL)):
                event, size = lane.popleft()
                self._lane_bytes[number] -= size
                events.append(event)
        if self._is_ringing and not any(self._lanes):
            self._is_ringing = False
            os.eventfd_read(self._bell)
        return events

    def _read_port(self, port: Port) -> None:
        queued, size = port.fullness()
        # Far behind, skip data, or the kernel would soon drop control packets along with it.
        is_behind = queued > min(SHED_ABOVE_BYTES, size * 3 // 4)
        for data, remote, local, tos in port.receive(READS_PER_POLL * (4 if is_behind else 1)):
            if is_behind and _carries_payload(data):
                self._drops["overload"] += 1
            else:
                self.receive_datagram(data, remote, local, tos)

    def _read_tun(self) -> None:
        for _ in range(READS_PER_POLL):
            try:
                packet = os.read(self._tun.fd, 65600)[len(self._tun_header) :]
            except BlockingIOError:
                return
            except OSError:
                self._failure = GONE
                with contextlib.suppress(OSError):
                    self._poller.unregister(self._tun.fd)
                return
            self.receive_packet(packet)

    def receive_packet(self, packet: bytes) -> None:
        self._capture(0, True, packet)
        if self._is_own_datagram(inner.parse(packet)):
            self._drops["tunnel_loop"] += 1
        else:
            super().receive_packet(packet)

    def _is_own_datagram(self, packet: inner.InnerPacket | None) -> bool:
        """Whether the host's routes have led one of our links' datagrams into the tunnel."""
        if packet is None or packet.protocol != socket.IPPROTO_UDP or not packet.ports:
            return False
        if int.from_bytes(packet.ports[:2]) not in self._ports:
            return False
        host = unpack_host((MAPPED_PREFIX + packet.destination)[-16:])
        target = (host, int.from_bytes(packet.ports[2:]))
        return any(link.remote == target for link in self._links.values())

    # The reference engine's `Output`

    def datagram(
        self, data: bytes, remote: Address, local: Address, priority: Priority, tos: int = 0
    ) -> None:
        port = self._ports.get(local[1]) or next(iter(self._ports.values()), None)
        if reason := port.send(data, remote, local[0], priority, tos) if port else "send_failed":
            self._drops[reason] += 1

    def packet(self, packet: bytes) -> None:
        self._capture(0, False, packet)
        try:
            os.write(self._tun.fd, self._tun_header + packet)
        except OSError:
            self._drops["tun_write_failed"] += 1

    def wake_at(self, deadline: float) -> None:
        self._alarm.set(deadline - self._clock())

    def event(self, event: Event) -> None:
        number = lane_of(event)
        lane = self._lanes[number]
        size = sum(len(field) for field in event if isinstance(field, bytes))
        is_full = len(lane) >= LANE_EVENTS[number] or self._lane_bytes[number] + size > LANE_BYTES
        # These three are never repeated, and the tables that they come from bound them.
        if is_full and not isinstance(event, Confirmed | LinkBusy | Demand):
            self._drops[_LANE_FULL[number]] += 1
            return
        lane.append((event, size))
        self._lane_bytes[number] += size
        if not self._is_ringing:
            self._is_ringing = True
            os.eventfd_write(self._bell, 1)

    # The capture tap

    def start_capture(self) -> None:
        self._captured, self._captured_bytes, self._capture_missed = [], 0, 0

    def take_captured(self) -> list[Captured]:
        if self._captured is None:
            return []
        taken, self._captured, self._captured_bytes = self._captured, [], 0
        return taken

    def stop_capture(self) -> int:
        self._captured = None
        return self._capture_missed

    def _capture(self, hop: int, outgoing: bool, data: bytes, payload: bytes = b"") -> None:
        if self._captured is not None:
            total = self._captured_bytes + len(data) + len(payload)
            if len(self._captured) >= CAPTURE_RECORDS or total > LANE_BYTES:
                self._capture_missed += 1
            else:
                self._captured.append(Captured(self._clock(), hop, outgoing, data, payload))
                self._captured_bytes = total

    def _transmit(
        self,
        link: LinkEntry,
        body: bytes,
        payload: bytes,
        priority: Priority,
        whole: bool = False,
        tos: int = 0,
    ) -> None:
        if self._captured is not None and link.session and body[0] != wire.FRAGMENT:
            self._capture(link.hop, True, body, payload)
        super()._transmit(link, body, payload, priority, whole, tos)

    def _dispatch(self, link: LinkEntry, body: bytes, payload: bytes) -> None:
        self._capture(link.hop, False, body, payload)
        super()._dispatch(link, body, payload)


def _carries_payload(datagram: bytes) -> bool:
    end = wire.FRAME_HEADER.size + int.from_bytes(datagram[8:10])
    return datagram[end : end + 1] == datagram[:1] == bytes([wire.TRANSPORT])
