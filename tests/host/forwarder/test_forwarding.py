"""What the engine does with packets and datagrams on a host."""

import select
from collections import Counter

import pytest

from cpnd.engine import wire
from cpnd.engine.events import Demand, Frame, Handshake
from cpnd.engine.interface import (
    CAPTURE_RECORDS,
    END_TO_END_WINDOW,
    LINK_WINDOW,
    MAX_WAITING_PACKETS,
    Priority,
)
from cpnd.host.forwarder.events import LANE_EVENTS, STRANGER_LANE
from cpnd.routing.base import Route
from tests.host.forwarder.harness import FAR, HERE, LEFT, RIGHT, Bench, Host, Others, drain
from tests.host.forwarder.packets import address, udp

TO_FAR = Route(((HERE, RIGHT, FAR),))


@pytest.fixture
def bench(closed_later):
    return closed_later(Bench())


@pytest.fixture
def host(closed_later):
    return closed_later(Host(closed_later(Others())))


def packet(source, destination, number=0, version=4, size=100):
    return udp(address(source, version), address(destination, version), number.to_bytes(size))


@pytest.mark.parametrize("cipher", ["aesgcm", "chachapoly"])
@pytest.mark.parametrize("version", [4, 6])
def test_source_relay_and_destination(closed_later, cipher, version):
    bench = closed_later(Bench(cipher))
    others, outgoing = bench.others, packet(HERE, FAR, version=version)
    bench.call("set_route", FAR, 0, TO_FAR)
    (sent,) = bench.packets(outgoing).datagrams[RIGHT]
    assert others.opened(FAR, sent) == outgoing
    assert outgoing[-50:] not in sent

    passing = others.dumb((LEFT, HERE, RIGHT), packet(LEFT, RIGHT, version=version))
    (relayed,) = bench.datagrams(passing).datagrams[RIGHT]
    assert len(relayed) == len(passing) and relayed[-150:] == passing[-150:]

    incoming = packet(FAR, HERE, version=version)
    assert bench.datagrams(others.dumb((FAR, LEFT, HERE), incoming)).packets == [incoming]


def test_no_changed_byte_is_delivered(bench):
    datagram = bench.others.dumb((LEFT, HERE), packet(LEFT, HERE))
    damaged = [
        datagram[:at] + bytes([datagram[at] ^ 0x40]) + datagram[at + 1 :]
        for at in range(len(datagram))
    ]
    output = bench.datagrams(*damaged)
    assert not output.packets
    assert sum(output.drops.values()) == len(damaged)


def test_replay_windows_end_where_they_say(bench):
    def frame(counter):
        return bench.others.frame(LEFT, b"\x03", counter=counter)

    def open_payload(counter):
        payload = bench.others.payload(FAR, packet(FAR, HERE), counter)
        return bench.call("open", FAR, payload)[1].drops

    top = 1_000_037
    assert not bench.datagrams(frame(top), frame(top - LINK_WINDOW + 1)).drops
    assert bench.datagrams(frame(top), frame(top - LINK_WINDOW)).drops == {"link_replay": 2}
    assert not open_payload(top) and not open_payload(top - END_TO_END_WINDOW + 1)
    assert open_payload(top) == open_payload(top - END_TO_END_WINDOW) == {"duplicate": 1}


def test_packets_wait_for_a_route_in_a_bounded_queue_and_in_order(bench):
    packets = [packet(HERE, FAR, number) for number in range(MAX_WAITING_PACKETS + 32)]
    outputs = [bench.packets(*packets[at : at + 32]) for at in range(0, len(packets), 32)]
    assert [event for output in outputs for event in output.events] == [Demand(FAR, 0)]
    assert outputs[-1].drops == {"waiting_queue_full": 32}
    bench.call("take_waiting", FAR, 0)
    bench.packets(*packets[:100])
    _, output = bench.call("set_route", FAR, 0, TO_FAR)
    assert [bench.others.opened(FAR, sent) for sent in output.datagrams[RIGHT]] == packets[:100]


def test_batches_keep_each_links_order_whatever_the_sizes(bench):
    bench.call("set_route", FAR, 0, TO_FAR)
    bench.call("set_route", LEFT, 0, Route(((HERE, LEFT),)))
    sizes = [900, 900, 300, 900, 1200, 1200, 1200, 50] * 12
    packets = [packet(HERE, (FAR, FAR, LEFT)[n % 3], n, size=size) for n, size in enumerate(sizes)]
    output = bench.packets(*packets)
    for hop, node in (RIGHT, FAR), (LEFT, LEFT):
        expected = [each for each in packets if each[16:20] == address(node)]
        assert [bench.others.opened(node, sent) for sent in output.datagrams[hop]] == expected


def test_a_links_own_datagrams_never_enter_the_tunnel(host):
    host.engine.set_route(FAR, 0, TO_FAR)
    host.engine.set_link_addresses(LEFT, ("10.77.0.4", 7470), ("", host.port))
    ports = [(host.port, 7470), (host.port, 7471), (host.port ^ 1, 7470)]
    host.put_packets([udp(address(HERE), address(FAR), ports=pair) for pair in ports])
    output = host.settle()
    assert output.drops == {"tunnel_loop": 1}
    assert len(output.datagrams[RIGHT]) == 2


def test_the_tap_shows_packets_and_frames_and_counts_what_it_missed(host):
    host.engine.set_route(FAR, 0, TO_FAR)
    host.engine.start_capture()
    host.put_packets([packet(HERE, FAR)])
    host.settle()
    inner, frame = host.engine.take_captured()
    assert inner == (host.now, 0, True, packet(HERE, FAR), b"")
    assert (frame.hop, wire.unpack_dumb(frame.data).path) == (RIGHT, TO_FAR.paths[0])
    for _ in range(CAPTURE_RECORDS + 7):
        host.engine.send_frame(LEFT, b"\x03", Priority.CONTROL)
    assert len(host.engine.take_captured()) == CAPTURE_RECORDS
    assert host.engine.stop_capture() == 7
    host.engine.send_frame(LEFT, b"\x03", Priority.CONTROL)
    assert not host.engine.take_captured()


def test_strangers_neither_delay_nor_crowd_out_control(closed_later):
    host = closed_later(Host(closed_later(Others())))
    for _ in range(30):
        host.put_datagrams([b"\x11" + bytes(100)] * 20)
        while host.engine.step():
            pass
    host.put_datagrams([host.others.frame(LEFT, b"\x03hello")])
    host.engine.step()
    assert Frame(LEFT, b"\x03hello", host.now) in (first := host.engine.poll())
    output = host.settle()
    assert Counter(map(type, first + output.events))[Handshake] == LANE_EVENTS[STRANGER_LANE]
    assert output.drops == {"stranger_queue_full": 600 - LANE_EVENTS[STRANGER_LANE]}
    assert not select.select([host.engine], [], [], 0)[0]


def test_a_vanished_source_address_is_left_to_the_kernel(host):
    remote = host.others.sockets[LEFT]
    host.engine.set_link_addresses(LEFT, remote.getsockname(), ("192.0.2.99", host.port))
    host.engine.set_route(LEFT, 0, Route(((HERE, LEFT),)))
    host.engine.send_frame(LEFT, b"\x03", Priority.URGENT)
    assert len(drain(remote)) == 1
    host.put_packets([packet(HERE, LEFT)] * 5)
    assert len(host.settle().datagrams[LEFT]) == 5
    assert host.engine.offloads()["udp_gso"]


@pytest.mark.parametrize(
    "route",
    [
        Route(((HERE,),)),
        Route((tuple(range(2, 65)),)),
        Route(TO_FAR.paths, buckets=bytes(255)),
        Route(TO_FAR.paths, buckets=b"\x01" * 256),
    ],
)
def test_a_route_that_cannot_be_followed_is_refused(closed_later, route):
    host = closed_later(Host(closed_later(Others())))
    with pytest.raises(ValueError):
        host.engine.set_route(FAR, 0, route)
