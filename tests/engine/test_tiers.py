"""Streams, ACKs and bulk on one link, and spares that add too little."""

import struct

import pytest

from cpnd.engine.linklayer.tcp_acks import supersedes
from cpnd.native.buffer import buffer_of
from cpnd.routing.paths import make_hop
from tests.engine.rig import Cbr, Cubic, Rig, line

SECOND = make_hop(2, 1)


def test_a_stream_that_needs_over_half_the_line_gets_it_beside_ten_uploads():
    rig = Rig((1, 2, line(15, 5)))
    rig.route((1, 2))
    uploads = [Cubic(rig, 1, 2, 15) for _ in range(10)]
    rig.run(3)
    video = Cbr(rig, 1, 2, 260, 1228)
    rig.run(4)
    assert sum(each.mbps() for each in uploads) > 1.5
    video.finish()
    assert video.lost == 0 and video.delay_ms(0.95) < 70


def test_a_neighbour_that_adds_little_is_left_alone():
    rig = Rig((1, 2, line(15, 12)), (1, 3, line(15, 1)), (3, 2, line(15, 1)))
    rig.route((1, 2), (1, 3, 2))
    tcp = Cubic(rig, 1, 2, 15)
    rig.run(4)
    tried = rig.sites[1].engine.link_counts(3).data_packets
    rig.run(4)
    assert 0 < tried == rig.sites[1].engine.link_counts(3).data_packets
    assert tcp.mbps() > 9.5


def test_a_spare_that_fades_does_not_hold_up_the_first_line():
    rig = Rig((1, 2, line(15, 6)), (1, 2, line(15, 4, queue_ms=1000)))
    rig.route((1, 2), (1, SECOND))
    tcp = Cubic(rig, 1, 2, 15)
    rig.run(3)
    rig.line(1, SECOND).change({"rate_mbps": 0.2})
    rig.run(6)
    assert tcp.mbps() > 4.6


def ack(number, *blocks, port=80, flags=0x10, option=b""):
    options = b"\x01\x01\x08\x0a" + bytes(8) + option
    if blocks:
        edges = b"".join(struct.pack("!II", *block) for block in blocks)
        options += bytes([1, 1, 5, 2 + len(edges)]) + edges
    layout = (5 + len(options) // 4) << 12 | flags
    return buffer_of(struct.pack("!HHIIHHI", port, 9, 1, number, layout, 500, 0) + options)


@pytest.mark.parametrize(
    ("earlier", "later", "is_needless"),
    [
        (ack(100), ack(200), True),
        (ack(2**32 - 5), ack(7), True),
        (ack(200), ack(100), False),
        (ack(100), ack(100), False),
        (ack(100), ack(200, port=81), False),
        (ack(100, flags=0x50), ack(200), False),
        (ack(100, option=b"\x1e\x04\x20\x00"), ack(200), False),
        (ack(100, option=b"\x05\x00\x00\x00"), ack(200), False),
        (ack(100, (200, 300)), ack(100, (200, 400)), True),
        (ack(100, (200, 300)), ack(300), True),
        (ack(100, (200, 300)), ack(100, (400, 500)), False),
        (ack(100, (20, 50)), ack(200), False),
    ],
)
def test_an_ack_is_dropped_only_if_a_later_one_says_all_that_it_does(earlier, later, is_needless):
    assert supersedes(later, earlier) == is_needless
