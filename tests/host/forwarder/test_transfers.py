"""Bytes cross real kernels through every combination of offloads. The kernels check the sums."""

import dataclasses
import itertools
import socket
from concurrent.futures import ThreadPoolExecutor
from random import Random

import pytest

from cpnd.host.forwarder import Offloads
from cpnlab.netns import Shape
from tests.host.forwarder.overlay import DEVICE, addresses

pytestmark = pytest.mark.root

UDP_SEGMENT = 103
TIMEOUT_S = 60
# TSO and USO need the checksum offload, so switching them on without it changes nothing.
COMBINATIONS = [
    offloads
    for switches in itertools.product((True, False), repeat=len(dataclasses.fields(Offloads)))
    if (offloads := Offloads(*switches)).checksum or not (offloads.tso or offloads.uso)
]


def has_header(offloads):
    return offloads.checksum or offloads.coalesce


class Conversation:
    """A TCP connection and a pair of UDP sockets between two hosts."""

    def __init__(self, closed_later, client, server, address):
        family = socket.AF_INET6 if ":" in address else socket.AF_INET
        listener, self.sender, self.udp_sender, self.udp_receiver = (
            closed_later(host.socket(family, kind))
            for kind in (socket.SOCK_STREAM, socket.SOCK_DGRAM)
            for host in ((server, client) if kind == socket.SOCK_STREAM else (client, server))
        )
        for sock in listener, self.sender, self.udp_receiver:
            sock.settimeout(TIMEOUT_S)
        listener.bind((address, 0))
        listener.listen()
        self.sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sender.connect(listener.getsockname())
        self.receiver = closed_later(listener.accept()[0])
        self.receiver.settimeout(TIMEOUT_S)
        self.udp_receiver.bind((address, 0))
        self.udp_sender.connect(self.udp_receiver.getsockname())
        self.udp_sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1000)

    def carries_file(self, data):
        with ThreadPoolExecutor(1) as pool, self.receiver.makefile("rb") as stream:
            pool.submit(self.sender.sendall, data)
            return stream.read(len(data)) == data

    def carries_datagrams(self, data):
        self.udp_sender.send(data)
        pieces = [data[at : at + 1000] for at in range(0, len(data), 1000)]
        return [self.udp_receiver.recv(2000) for _ in pieces] == pieces


def checksum_errors(host):
    lines = host.run("nstat", "-asz", "*InCsumErrors", "*InHdrErrors").stdout.splitlines()[1:]
    assert len(lines) >= 4
    return sum(int(line.split()[1]) for line in lines)


def converse(overlay, closed_later, last):
    """Node to node, and between hosts behind them, over IPv4 and IPv6."""
    # Without offloads on the last link, its kernels finish and then verify even merged sums.
    near, far = overlay.host_behind(1), overlay.host_behind(last, "tx", "off", "rx", "off")
    routes = (overlay.hosts[1], overlay.hosts[last], 1), (near, far, 3)
    return [overlay.hosts[last], far], [
        Conversation(closed_later, client, server, address)
        for client, server, number in routes
        for address in addresses(last, number)
    ]


@pytest.mark.parametrize("loss_percent", [0, 2])
@pytest.mark.parametrize("header", [True, False])
def test_every_combination_of_offloads(make_overlay, closed_later, header, loss_percent):
    chosen = [offloads for offloads in COMBINATIONS if has_header(offloads) == header]
    overlay = make_overlay(shape=Shape(loss_percent=loss_percent), offloads=chosen[0])
    for host in overlay.hosts.values():  # so that a lost tail costs little time
        host.sysctl({"net.ipv4.tcp_rto_min_us": 5000}, missing_ok=True)
    overlay.start(chosen[0])
    granted = overlay.engines[1].offloads()
    receivers, conversations = converse(overlay, closed_later, 2)
    random = Random(1)
    for offloads in chosen:
        overlay.start(offloads)
        expected = {name: on and granted[name] for name, on in dataclasses.asdict(offloads).items()}
        for conversation in conversations:
            assert conversation.carries_file(random.randbytes(100_001)), offloads
            assert loss_percent or conversation.carries_datagrams(random.randbytes(20_500)), (
                offloads
            )
        assert [engine.offloads() for engine in overlay.engines.values()] == [expected] * 2
    assert not any(map(checksum_errors, receivers))


@pytest.mark.parametrize("max_datagram", [1452, 700])
def test_a_large_file_through_a_relay_over_ipv6_links(make_overlay, closed_later, max_datagram):
    overlay = make_overlay(count=3, ipv6=True)
    overlay.start(max_datagram=max_datagram)
    receivers, conversations = converse(overlay, closed_later, 3)
    data = Random(2).randbytes(8_000_000)
    assert all(conversation.carries_file(data) for conversation in conversations)
    assert not any(map(checksum_errors, receivers))
    # The offloads were really at work: the kernel passed far fewer runs than we sent packets.
    packets = overlay.engines[1].counters()["sent_packets"]
    assert overlay.hosts[1].sent(DEVICE)[0] < packets / 2
    assert overlay.hosts[1].sent("eth0")[0] < packets * (0.5 if max_datagram > 700 else 1.5)
