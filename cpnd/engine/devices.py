"""The packets of a gateway's WireGuard devices. To the rest of the engine, each is the host.

cpnd/devices has their handshakes and timers.
"""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

from cpnd.engine.context import Context
from cpnd.engine.events import DeviceDemand, DeviceQuery, Handshake
from cpnd.engine.interface import DATA, LINK_WINDOW, Address, WirePrefix
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.prefixes import PrefixTable
from cpnd.engine.links.session import Session
from cpnd.engine.output import Ends
from cpnd.engine.table import Table
from cpnd.engine.wire import MAX_FRAME_BYTES, MAX_HANDSHAKE_BYTES, TAG_BYTES, UDP
from cpnd.native.buffer import Buffer, allocate, buffer_of
from cpnd.native.cipher import OpenSsl

TRANSPORT = 4  # the first byte of a packet. Those of the handshake are lower, and cpnd's own higher
HEADER_BYTES = 16  # the type and three zeros, the receiver's index, and a little-endian counter
PADDING = 16
DNS_PORT = 53
ZONE = b"\x03cpn\x08internal\0"  # the gateway answers for it, whichever server is asked
MAX_WAITING = 32  # packets for each device, while it has no session
MAX_WAIT_S = 5.0
NEVER = math.inf


class DeviceState(NamedTuple):
    ends: tuple[Address, Address] | None
    session: int  # the index of the one in use, or 0
    sent_at: float
    heard_at: float
    owes_since: float  # data came, and nothing has gone back
    owed_since: float  # data went, and nothing has come back
    sent_bytes: int
    received_bytes: int


class Device:
    def __init__(self, id_: int) -> None:
        self.id = id_
        self.prefixes = PrefixTable()  # who owns what, as this device and its exit have it
        self.session: Session | None = None
        self.ends: Ends | None = None
        self.waiting: list[tuple[float, bytes]] = []
        self.sent_at = self.heard_at = self.demanded_at = -NEVER
        self.owes_since = self.owed_since = NEVER
        self.sent_bytes = self.received_bytes = 0


class Devices:
    """The node calls the methods down to `state`, which raise KeyError for an unknown device."""

    def __init__(self, context: Context, turn: AbstractContextManager[None]) -> None:
        self._context, self._turn, self._header = context, turn, Header()
        self._devices, self._sessions = Table(), Table()
        self._addresses = self._own_addresses = _NOTHING
        self._plain = self._sealed = self._context.nothing
        self.exist = False

    def configure(
        self,
        devices: Sequence[tuple[int, Sequence[WirePrefix], PrefixTable]],
        own_addresses: Sequence[WirePrefix],
        kept: Sequence[int],
    ) -> None:
        """Each is its id, its addresses, and its table. Only the `kept` may have sessions."""
        addresses = PrefixTable([(each, id_) for id_, prefixes, _ in devices for each in prefixes])
        old = {id_: self._known(id_) for id_ in kept}
        with self._turn:
            self._devices = Table()
            for id_, _, table in devices:
                device = old.get(id_) or Device(id_)
                device.prefixes = table
                self._devices.put(id_, device)
            self._addresses, self.exist = addresses, bool(devices)
            self._own_addresses = PrefixTable([(each, 1) for each in own_addresses])
            room = (MAX_FRAME_BYTES + PADDING + TAG_BYTES) * self.exist
            self._plain, self._sealed = allocate(room), allocate(room)

    def move(self, id_: int, remote: Address, local: Address) -> None:
        with self._turn:
            self._known(id_).ends = self._context.output.ends_of(remote, local)

    def add_session(
        self, index: int, id_: int, remote_index: int, keys: Sequence[bytes], is_initiator: bool
    ) -> None:
        """A responder's is used once a packet has come under it. `keys` send, and receive."""
        library, device = OpenSsl("chachapoly"), self._known(id_)
        sealer, opener = library.cipher(keys[0], True), library.cipher(keys[1], False)
        session = Session(index, id_, 0, sealer, opener, LINK_WINDOW)
        session.first_word = remote_index
        with self._turn:
            self._sessions.put(index, session)
            if is_initiator:
                self._use(device, session)
                self._send(device, self._context.nothing)  # it waits for a first packet

    def remove_session(self, index: int) -> None:
        with self._turn:
            session = self._sessions.by_key[index]
            device = self._known(session.peer)
            if device.session is session:
                device.session = None
            self._sessions.remove(index)

    def keep_alive(self, id_: int) -> None:
        with self._turn:
            self._send(self._known(id_), self._context.nothing)

    def state(self, id_: int) -> DeviceState:
        device = self._known(id_)
        ends, session = device.ends, device.session
        return DeviceState(
            None if ends is None else (ends.remote, ends.local),
            0 if session is None else session.index,
            *(device.sent_at, device.heard_at, device.owes_since, device.owed_since),
            *(device.sent_bytes, device.received_bytes),
        )

    def _known(self, id_: int) -> Device:
        device: Device = self._devices.by_key[id_]
        return device

    def at_source(self, header: Header) -> Device | None:
        return self._devices.get(self._addresses.of_source(header)) if self.exist else None

    def at_destination(self, header: Header) -> Device | None:
        return self._devices.get(self._addresses.of_destination(header)) if self.exist else None

    # From a device

    def claims(self, datagram: Buffer) -> bool:
        is_long_enough = self.exist and datagram.size >= HEADER_BYTES + TAG_BYTES
        return is_long_enough and datagram.u8(0) <= TRANSPORT

    def open(self, datagram: Buffer, ends: Ends) -> bool:
        """Returns whether the datagram is now an IP packet that is to be routed."""
        context, size = self._context, datagram.size
        if datagram.u32(0) != TRANSPORT << 24:
            if size <= MAX_HANDSHAKE_BYTES:
                context.output.report(Handshake(datagram.to_bytes(), ends.remote, ends.local))
            else:
                context.drop("malformed_datagram")
            return False
        session: Session | None = self._sessions.get(datagram.u32(4))
        device: Device | None = None if session is None else self._devices.get(session.peer)
        if session is None or device is None:
            context.drop("unknown_link_session")
            return False
        counter = _swapped(datagram.u32(8))
        is_beyond = datagram.u32(12) != 0  # no session lasts for 2³² packets
        datagram.narrow(HEADER_BYTES, size)
        if is_beyond or not session.opener.open(counter, datagram, 0, datagram.size):
            context.drop("link_authentication")
            return False
        expected = session.window.next
        if not session.window.accept(counter):
            context.drop("link_replay")
            return False
        device.heard_at, device.owed_since = context.now, NEVER
        device.received_bytes += size
        if counter >= expected:
            device.ends = ends
        if not expected and not session.counter:
            self._use(device, session)
        datagram.narrow(0, datagram.size - TAG_BYTES)
        return datagram.size > 0 and self._accept(device, datagram)

    def _accept(self, device: Device, packet: Buffer) -> bool:
        context, header = self._context, self._header
        device.owes_since = min(device.owes_since, context.now)
        if packet.size >= 20:
            length = packet.u16(2) if packet.u8(0) >> 4 == 4 else 40 + packet.u16(4)
            packet.narrow(0, min(length, packet.size))  # the rest is padding
        if not header.parse(packet):
            context.drop("malformed_packet")
        elif self._addresses.of_source(header) != device.id:
            context.drop("spoofed_source")
        elif (
            header.destination_port == DNS_PORT
            and header.protocol == UDP
            and (self._own_addresses.of_destination(header) or ZONE in packet.to_bytes().lower())
        ):
            context.output.report(DeviceQuery(device.id, packet.to_bytes()))
        else:
            return True
        return False

    def _use(self, device: Device, session: Session) -> None:
        waiting, device.waiting, device.session = device.waiting, [], session
        for since, packet in waiting:
            if self._context.now - since <= MAX_WAIT_S:
                self._send(device, buffer_of(packet))
            else:
                self._context.drop("stale")

    # To a device

    def take(self, packet: Buffer) -> bool:
        """Returns whether this packet for the host was a device's."""
        header = self._header
        device = self.at_destination(header) if self.exist and header.parse(packet) else None
        if device is None:
            return False
        if packet.size > MAX_FRAME_BYTES:
            self._context.drop("too_big")
        elif device.ends is None:
            self._context.drop("device_away")
        elif device.session is None:
            self._wait(device, packet)
        else:
            self._send(device, packet)
        return True

    def _wait(self, device: Device, packet: Buffer) -> None:
        context = self._context
        device.waiting.append((context.now, packet.to_bytes()))
        if len(device.waiting) > MAX_WAITING:
            del device.waiting[0]
            context.drop("device_away")
        if context.now - device.demanded_at >= 1:
            device.demanded_at = context.now
            context.output.report(DeviceDemand(device.id))

    def _send(self, device: Device, packet: Buffer) -> None:
        context, session, plain, sealed = self._context, device.session, self._plain, self._sealed
        device.owes_since = NEVER
        if session is None or device.ends is None:
            return
        counter = session.take_counter()
        if counter < 0:
            context.drop("session_exhausted")
            return
        plain.narrow(0, 0)
        plain.extend(packet)
        for _ in range(-packet.size & PADDING - 1):
            plain.add8(0)
        sealed.narrow(0, 0)  # the header is no associated data
        session.sealer.seal(counter, sealed, 0, plain, context.nothing)
        datagram = context.output.reserve(HEADER_BYTES + sealed.size)
        datagram.add32(TRANSPORT << 24)
        datagram.add32(session.first_word)
        datagram.add32(_swapped(counter))
        datagram.add32(0)
        datagram.extend(sealed)
        device.sent_at = context.now
        device.sent_bytes += datagram.size
        if packet.size:
            device.owed_since = min(device.owed_since, context.now)
        context.output.send(datagram, device.ends, DATA, 0, True)


def _swapped(word: int) -> int:
    return (word & 0xFF) << 24 | (word & 0xFF00) << 8 | word >> 8 & 0xFF00 | word >> 24


_NOTHING = PrefixTable()
