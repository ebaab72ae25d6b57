"""Splitting and merging of runs, and what happens when the kernel refuses them."""

import socket

import pytest

from cpnd.host.forwarder import Offloads
from cpnd.routing.base import Route
from tests.host.forwarder.harness import HERE, LEFT, Host, Others
from tests.host.forwarder.packets import (
    ACK,
    CWR,
    FIN,
    PSH,
    VIRTIO,
    address,
    as_received,
    finished,
    ip,
    offloaded,
    ones_sum,
    pseudo_header,
    put,
    segments,
    tcp,
    udp,
)

DATA = bytes(range(251)) * 250
TIMESTAMPS = bytes([1, 1, 8, 10]) + bytes(8)
SO_NO_CHECK = 11


@pytest.fixture
def make_host(closed_later):
    def make(**switches):
        host = closed_later(Host(closed_later(Others()), Offloads(**switches)))
        host.engine.set_route(LEFT, 0, Route(((HERE, LEFT),)))
        return host

    return make


def sent_for(host, given):
    host.put_packets([given])
    return [host.others.opened(LEFT, sent) for sent in host.settle().datagrams[LEFT]]


def written_for(host, packets):
    """They arrive in one burst, as the kernel merges datagrams."""
    datagrams = [host.others.dumb((LEFT, HERE), packet) for packet in packets]
    host.put_datagrams(datagrams)
    writes = host.settle().packets
    assert sorted(each for write in writes for each in as_received(write)) == sorted(packets)
    return [as_received(write) for write in writes]


def outward(version):
    return address(HERE, version), address(LEFT, version)


def inward(version=4):
    return address(LEFT, version), address(HERE, version)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("size", [1, 1200, 1201, 2400, len(DATA)])
def test_runs_are_split(make_host, version, size):
    host, ends = make_host(), outward(version)
    flags, wrapping = ACK | PSH | FIN | CWR, {"identity": 0xFFFE}
    stream = tcp(*ends, DATA[:size], 2**32 - 1500, flags, options=TIMESTAMPS, **wrapping)
    for run in stream, udp(*ends, DATA[:size], **wrapping):
        assert sent_for(host, offloaded(run, 1200)) == list(segments(run, 1200))


def test_the_kernels_header_length_is_ignored(make_host):
    run = tcp(*outward(4), DATA[:3000])
    given = offloaded(run, 1000)
    given = given[:2] + (1500).to_bytes(2, "little") + given[4:]
    assert sent_for(make_host(), given) == list(segments(run, 1000))


def test_a_run_with_a_routing_header_is_summed_for_its_final_destination(make_host):
    source, next_hop = outward(6)
    final = tcp(source, address(9, 6), DATA[:3000])
    routing = bytes([6, 2, 4, 1, 0, 0, 0, 0]) + address(9, 6)

    def routed(packet):
        return ip(source, next_hop, 43, routing + packet[40:])

    unfinished = put(final, 56, ones_sum(pseudo_header(final)))
    given = VIRTIO.pack(1, 4, 0, 1000, 64, 16) + routed(unfinished)
    assert sent_for(make_host(), given) == [routed(each) for each in segments(final, 1000)]


@pytest.mark.parametrize("version", [4, 6])
def test_a_single_packets_checksum_is_finished(make_host, version):
    host, ends = make_host(), outward(version)
    sums_to_zero = udp(*ends, udp(*ends, b"\0\0")[-4:-2])
    assert sums_to_zero[-4:-2] == b"\xff\xff"
    for packet in tcp(*ends, b"odd"), udp(*ends, DATA[:1000]), sums_to_zero:
        assert sent_for(host, offloaded(packet)) == [packet]


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("make", [tcp, udp])
def test_a_flows_segments_are_merged(make_host, version, make):
    packets = list(segments(make(*inward(version), DATA[:3500]), 1000))
    assert written_for(make_host(), packets) == [packets]
    assert len(written_for(make_host(coalesce=False), packets)) == 4


def test_interleaved_flows_are_merged_apart(make_host):
    a, b = (list(segments(tcp(*inward(), DATA[:200], ports=(n, 80)), 100)) for n in (1, 2))
    assert written_for(make_host(), [a[0], b[0], a[1], b[1]]) == [a, b]


FIRST, SECOND = segments(tcp(*inward(), DATA[:200], options=TIMESTAMPS), 100)
NOT_MERGED = {
    "a gap": (FIRST, finished(put(SECOND, 24, 101, 4))),
    "another ACK number": (FIRST, finished(put(SECOND, 28, 2, 4))),
    "another window": (FIRST, finished(put(SECOND, 34, 9))),
    "other options": (FIRST, finished(put(SECOND, 46, 9))),
    "a congestion mark": (FIRST, finished(put(SECOND, 1, 3, 1))),
    "another TTL": (FIRST, finished(put(SECOND, 8, 3, 1))),
    "FIN": (FIRST, finished(put(SECOND, 33, ACK | FIN, 1))),
    "PSH before the end": (finished(put(FIRST, 33, ACK | PSH, 1)), SECOND),
    "a longer segment": (FIRST, finished(SECOND + b"x")),
    "damage to the first": (put(FIRST, 60, 0), SECOND),
    "damage to the second": (FIRST, put(SECOND, 60, 0)),
    "damage to an IP header": (FIRST, put(SECOND, 10, 0)),
    "UDP without a checksum": [put(udp(*inward(), b"ab", identity=n), 26, 0) for n in (0, 1)],
    "ids that matter": [udp(*inward(), b"ab", identity=n, fragment=0) for n in (0, 5)],
    "a fragment between": (FIRST, ip(*inward(), 6, DATA[:80], fragment=0x2000), SECOND),
}


@pytest.mark.parametrize("case", NOT_MERGED)
def test_what_must_not_be_merged(make_host, case):
    host = make_host()
    assert written_for(host, [FIRST, SECOND]) == [[FIRST, SECOND]]
    assert written_for(host, NOT_MERGED[case]) == [[packet] for packet in NOT_MERGED[case]]


def test_a_refused_gso_send_is_repeated_singly_and_logged_once(make_host, caplog):
    host, run = make_host(), tcp(*outward(4), DATA[:9000])
    host.socket.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)  # Linux then refuses UDP_SEGMENT
    for _ in range(2):
        assert sent_for(host, offloaded(run, 1000)) == list(segments(run, 1000))
    assert not host.engine.offloads()["udp_gso"]
    assert caplog.messages == ["going on without the offload udp_gso: Invalid argument"]


def test_a_refused_merged_write_is_repeated_singly_and_logged_once(make_host, caplog):
    host = make_host()
    host.engine.set_link(LEFT, 9000, True)
    packets = list(segments(tcp(*inward(), DATA[:14000]), 7000))
    # The socket pair refuses a message larger than its buffer.
    host.device.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 6000)
    for _ in range(2):
        assert written_for(host, packets) == [[packet] for packet in packets]
    assert not host.engine.offloads()["coalesce"]
    assert len(caplog.messages) == 1
