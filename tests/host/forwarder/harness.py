"""Runs a host engine step by step, on loopback sockets and with a socket pair as its TUN device.

The engine is node 2. The test plays its neighbours, nodes 1 and 3, and every other node.
"""

import contextlib
import hashlib
import select
import socket
from collections import Counter
from dataclasses import dataclass, field

from cpnd.engine import wire
from cpnd.engine.events import Handshake
from cpnd.engine.interface import Scope
from cpnd.host.forwarder import HostEngine, Offloads, Tun
from cpnd.host.forwarder.events import lane_of
from cpnd.host.forwarder.sockets import configure
from cpnd.protocol.ciphers import SUITES
from tests.host.forwarder.packets import address

HERE, LEFT, RIGHT, FAR = 2, 1, 3, 4
LOOPBACK = "127.0.0.1"
END_TO_END = 100  # added to a node's id, it gives the index of that session


class WillingTun(Tun):
    def enable(self, offloads):
        wanted = {name for name in ("checksum", "tso", "uso") if getattr(offloads, name)}
        return wanted if self.has_header else set()


def key(index, inbound):
    return hashlib.sha256(f"{index} {inbound}".encode()).digest()


def loopback_socket(family=socket.AF_INET):
    sock = socket.socket(family, socket.SOCK_DGRAM)
    configure(sock)
    sock.bind((LOOPBACK if family == socket.AF_INET else f"::ffff:{LOOPBACK}", 0))
    return sock


def drain(sock):
    received = []
    with contextlib.suppress(BlockingIOError):
        while True:
            received.append(sock.recv(70_000))
    return received


class Others:
    """The other nodes' sockets, and their ends of the sessions."""

    def __init__(self, cipher="aesgcm"):
        self.cipher = cipher
        self.sockets = {LEFT: loopback_socket(), RIGHT: loopback_socket()}
        self.counters = Counter()

    def _cipher(self, index, inbound):
        return SUITES[self.cipher].cipher(key(index, inbound))

    def _count(self, index, counter):
        counter = self.counters[index] if counter is None else counter
        self.counters[index] = min(max(self.counters[index], counter + 1), wire.MAX_COUNTER)
        return counter

    def frame(self, index, body, payload=b"", counter=None):
        counter = self._count(index, counter)
        header = wire.FRAME_HEADER.pack(wire.TRANSPORT << 24 | index, counter, len(body) + 16)
        sealed = self._cipher(index, True).seal(counter, body, header + payload[-16:])
        return header + sealed + payload

    def payload(self, source, packet, counter=None):
        index = END_TO_END + source
        counter = self._count(index, counter)
        header = wire.PAYLOAD_HEADER.pack(wire.TRANSPORT << 24 | index, counter)
        return header + self._cipher(index, True).seal(counter, packet, header)

    def dumb(self, path, packet, class_id=0):
        """A datagram that brings this packet along the path, as far as the engine."""
        position = path.index(HERE)
        header = bytearray(wire.pack_dumb(path, class_id))
        header[wire.POSITION_OFFSET] = position
        return self.frame(path[position - 1], bytes(header), self.payload(path[0], packet))

    def parts(self, hop, datagram):
        """The body and payload of a datagram that the engine has sent."""
        start = wire.FRAME_HEADER.size
        _, counter, size = wire.FRAME_HEADER.unpack_from(datagram)
        sealed, payload = datagram[start : start + size], datagram[start + size :]
        associated = datagram[:start] + payload[-16:]
        return self._cipher(hop, False).open(counter, sealed, associated), payload

    def opened(self, destination, datagram):
        """The inner packet of a datagram that the engine has sent."""
        payload = datagram[wire.FRAME_HEADER.size + int.from_bytes(datagram[8:10]) :]
        cipher = self._cipher(END_TO_END + destination, False)
        return cipher.open(int.from_bytes(payload[4:8]), payload[8:], payload[:8])

    def close(self):
        for sock in self.sockets.values():
            sock.close()


@dataclass
class Output:
    events: list = field(default_factory=list)
    datagrams: dict = field(default_factory=dict)  # by neighbour
    packets: list = field(default_factory=list)
    drops: dict = field(default_factory=dict)  # only the new ones


class Host:
    def __init__(self, others, offloads=None, family=socket.AF_INET):
        """With `offloads`, the TUN device has virtio headers."""
        self.others = others
        self.now = 1000.0
        self.device, self.kernel = socket.socketpair(type=socket.SOCK_SEQPACKET)
        for end in self.device, self.kernel:
            end.setblocking(False)
            end.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        tun = WillingTun(self.device.fileno(), "test", offloads is not None)
        self.engine = HostEngine(HERE, others.cipher, tun, offloads or Offloads(), lambda: self.now)
        self.socket = loopback_socket(family)
        self.port = self.socket.getsockname()[1]
        self.engine.add_socket(self.socket)
        self._drops = Counter()
        self.engine.set_prefixes(
            [
                ((address(node, v), 32 if v == 4 else 128), node)
                for node in range(1, 6)
                for v in (4, 6)
            ]
        )
        for node in LEFT, RIGHT:
            self.link(node)
        for node in LEFT, RIGHT, FAR:
            self.session(END_TO_END + node, Scope.END_TO_END, node)
        self.settle()

    def link(self, node):
        self.engine.set_link(node, 1472, True)
        remote = self.others.sockets[node].getsockname()
        self.engine.set_link_addresses(node, remote, ("", self.port))
        self.session(node, Scope.LINK, node)

    def session(self, index, scope, peer):
        self.engine.add_session(index, scope, peer, index, key(index, False), key(index, True))
        self.engine.use_session(index)

    def put_datagrams(self, datagrams, sender=LEFT):
        for datagram in datagrams:
            self.others.sockets[sender].sendto(datagram, (LOOPBACK, self.port))

    def put_packets(self, packets):
        for packet in packets:
            self.kernel.send(packet)

    def step(self):
        """One round. Returns its events, or None if there was nothing to do."""
        busy = self.engine.step()
        return self.engine.poll() if busy or select.select([self.engine], [], [], 0)[0] else None

    def wait(self, seconds):
        self.now += seconds

    def settle(self):
        """Run until there is nothing to do, and collect all that came out."""
        output = Output()
        while (events := self.step()) is not None:
            output.events += map(self._without_port, events)
            output.packets += drain(self.kernel)
        output.packets += drain(self.kernel)
        output.events.sort(key=lane_of)  # between lanes, the order depends on the batches
        for node, sock in self.others.sockets.items():
            # Order is kept within a link, and two links may have come to share a socket.
            output.datagrams[node] = sorted(drain(sock), key=lambda datagram: datagram[:4])
        drops = Counter(self.engine.drops())
        output.drops, self._drops = dict(drops - self._drops), drops
        assert not drops["internal_error"]
        return output

    def _without_port(self, event):
        if isinstance(event, Handshake):
            assert event.local == (LOOPBACK, self.port)
            return event._replace(local=None)
        return event

    def close(self):
        self.engine.close()
        self.device.close()
        self.kernel.close()


class Bench:
    """An engine and the other nodes. Each action runs until all is quiet."""

    def __init__(self, cipher="aesgcm", family=socket.AF_INET):
        self.others = Others(cipher)
        self.host = Host(self.others, family=family)

    def do(self, action):
        return action(self.host), self.host.settle()

    def call(self, method, *arguments):
        return self.do(lambda host: getattr(host.engine, method)(*arguments))

    def datagrams(self, *datagrams, sender=LEFT):
        return self.do(lambda host: host.put_datagrams(datagrams, sender))[1]

    def packets(self, *packets):
        return self.do(lambda host: host.put_packets(packets))[1]

    def wait(self, seconds):
        return self.do(lambda host: host.wait(seconds))[1]

    def close(self):
        self.host.close()
        self.others.close()
