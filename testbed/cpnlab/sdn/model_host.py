"""An IPv4 host in virtual time. It resolves addresses with ARP, and echoes UDP."""

import struct
from collections import Counter, defaultdict
from collections.abc import Callable

from cpnd.sdn.openflow import frames
from cpnd.sdn.tasks import Timers
from cpnlab.sdn.fabric import Ping, host_address

BROADCAST = b"\xff" * 6
ECHO_PORT = 7
ARP_RETRY_S = 1
MAX_UNRESOLVED = 64  # packets that wait for one address
_ARP = struct.Struct("!HHBBH6s4s6s4s")
_PACKET = struct.Struct("!BBH4xBBxx4s4sHH4x?Id")  # IP, UDP, then: is it a reply, stream, time


class Stream(list[Ping]):
    """The answered pings of one stream. Set `running` to False to end it."""

    sent = 0
    running = True


class ModelHost:
    def __init__(self, timers: Timers, number: int) -> None:
        self.mac = b"\x02\x78" + (number + 1).to_bytes(4)
        self.address = host_address(number).packed
        self.wire: Callable[[bytes], None] = lambda frame: None
        self.heard: Counter[int] = Counter()  # frames, by EtherType
        self._timers = timers
        self._neighbours: dict[bytes, bytes] = {}
        self._unresolved: defaultdict[bytes, list[bytes]] = defaultdict(list)
        self._streams: list[Stream] = []

    def ping(
        self, peer: "ModelHost", interval_s: float, dscp: int = 0, port: int = ECHO_PORT
    ) -> Stream:
        stream, number = Stream(), len(self._streams)
        self._streams.append(stream)

        def send() -> None:
            if stream.running:
                stream.sent += 1
                self._send(peer.address, dscp, port, False, number, self._timers.clock())
                self._timers.after(interval_s, send)

        send()
        return stream

    def ask_for(self, address: bytes, mac: bytes = BROADCAST) -> None:
        self._send_arp(frames.ARP_REQUEST, mac, address)

    def _send(self, address: bytes, dscp: int, port: int, *contents: object) -> None:
        header = 0x45, dscp << 2, _PACKET.size, 64, 17, self.address, address, port, port
        packet = _PACKET.pack(*header, *contents)
        if address in self._neighbours:
            self._transmit(self._neighbours[address], frames.IPV4, packet)
        elif len(waiting := self._unresolved[address]) < MAX_UNRESOLVED:
            waiting.append(packet)
            if len(waiting) == 1:
                self._resolve(address)

    def _resolve(self, address: bytes) -> None:
        if address not in self._neighbours:
            self.ask_for(address)
            self._timers.after(ARP_RETRY_S, lambda: self._resolve(address))

    def _send_arp(self, operation: int, mac: bytes, address: bytes) -> None:
        body = _ARP.pack(1, frames.IPV4, 6, 4, operation, self.mac, self.address, mac, address)
        self._transmit(mac, frames.ARP, body)

    def _transmit(self, mac: bytes, ethertype: int, payload: bytes) -> None:
        self.wire(frames.Frame(mac, self.mac, None, ethertype, payload).to_bytes())

    def receive(self, data: bytes) -> None:
        frame = frames.parse(data)
        if not frame or frame.tag is not None or frame.destination not in (self.mac, BROADCAST):
            return
        self.heard[frame.ethertype] += 1
        if (arp := frames.parse_arp(frame)) and arp.target == self.address:
            self._neighbours[arp.sender] = frame.source
            if arp.operation == frames.ARP_REQUEST:
                self._send_arp(frames.ARP_REQUEST + 1, frame.source, arp.sender)
            for packet in self._unresolved.pop(arp.sender, []):
                self._transmit(frame.source, frames.IPV4, packet)
        elif frame.ethertype == frames.IPV4:
            _, tos, *_, sender, _, port, _, is_reply, number, at = _PACKET.unpack(frame.payload)
            if is_reply:
                self._streams[number].append(Ping(at, 1e3 * (self._timers.clock() - at)))
            else:
                self._send(sender, tos >> 2, port, True, number, at)
