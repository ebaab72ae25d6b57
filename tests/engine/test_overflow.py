"""Lines that drop because of our own load: policers, short queues, and bursts."""

import pytest

from cpnd.engine import wire
from cpnd.routing.paths import make_hop
from tests.engine.rig import Cbr, Cubic, Flow, Rig, line


class TcpBursts(Flow):
    protocol = 6

    def __init__(self, rig, count, every_s):
        super().__init__(rig, 1, 2, 1200)
        self.count, self.every_s = count, every_s
        self._next(None)

    def _next(self, _):
        if not self.stopped:
            for _ in range(self.count):
                self.send()
            self.clock.call_at(self.clock.now + self.every_s, self._next)


@pytest.mark.parametrize("delay_ms", [10, 60])
def test_neither_repair_nor_parity_feeds_a_policer(delay_ms):
    rig = Rig((1, 2, line(delay_ms, 100, policer_mbps=4, policer_kb=12)))
    rig.route((1, 2))
    TcpBursts(rig, 10, 1 / 30)  # one more than the bucket holds
    rig.run(10)
    counts = rig.sites[1].engine.link_counts(2)
    assert rig.model(1, 2).lost > 100
    assert counts.control_bytes < 0.03 * counts.data_bytes


def test_tcp_sees_no_overflow_while_a_spare_has_room():
    rig = Rig((1, 2, line(2, 5, queue_ms=30)), (1, 2, line(12, 100)))
    rig.route((1, 2), (1, make_hop(2, 1)))
    flow = TcpBursts(rig, 60, 0.5)
    rig.run(5)
    flow.finish()
    assert flow.lost == 0 and flow.is_in_order


def test_a_copy_after_an_overflow_is_marked_as_spilt():
    """Or the spare would be paced as a first path."""
    rig = Rig((1, 2, line(10, 10, queue_ms=5)), (1, 2, line(20, 12)))
    spare, marks = make_hop(2, 1), []
    rig.route((1, 2), (1, spare))

    def note(node, hop, data, tos):
        body = data[wire.FRAME_HEADER_BYTES :]
        if (node, hop, body[0]) == (1, spare, wire.DUMB) and not rig.model(1, 2).is_suspect:
            marks.append(wire.TRAILER.unpack_from(body, wire.ROUTE_OFFSET + wire.HOP_BYTES)[1])
        return data, tos

    rig.tamper = note
    Cubic(rig, 1, 2, 10)
    rig.run(3)
    assert rig.model(1, 2).copies and all(each & wire.SPILT for each in marks)


def test_a_burst_that_overflows_an_idle_line_shows_its_rate():
    rig = Rig((1, 2, line(230, 6, queue_ms=50)))
    rig.route((1, 2))
    Cbr(rig, 1, 2, 5, 188)
    TcpBursts(rig, 150, 0.5)
    rig.run(3)
    lost = rig.model(1, 2).lost
    rig.run(2)
    assert rig.model(1, 2).lost == lost and rig.model(1, 2).dropped == 0


@pytest.mark.parametrize("both_ways", [False, True])
@pytest.mark.parametrize(("delay_ms", "mbps"), [(4, 2), (4, 8), (20, 8)])
def test_a_long_queue_beside_a_stream_is_known_for_our_own(delay_ms, mbps, both_ways):
    rig = Rig((1, 2, line(delay_ms, mbps, queue_ms=700)))
    rig.route((1, 2))
    rig.route((2, 1))
    Cbr(rig, 1, 2, 47 * mbps, 1200)
    rig.run(1.5)
    for ends in [(1, 2), (2, 1)][: 1 + both_ways]:
        Cubic(rig, *ends, delay_ms)
    rig.run(5)
    call = Cbr(rig, 1, 2, 20, 188)
    rig.run(2)
    assert call.delay_ms(0.8) < delay_ms + 60


@pytest.mark.parametrize(
    "shape",
    [line(6, 10, queue_ms=8, jitter_ms=3), line(30, 40, policer_mbps=10, policer_kb=50)],
    ids=["jitter hides the queue", "policer"],
)
def test_a_flood_that_no_queue_shows_is_not_repaired_into_the_line(shape):
    rig = Rig((1, 2, shape))
    rig.route((1, 2))
    Cbr(rig, 1, 2, 2000, 1200)
    rig.run(2)
    call = Cbr(rig, 1, 2, 50, 188)
    rig.run(4)
    counts = rig.sites[1].engine.link_counts(2)
    assert (counts.data_bytes + counts.control_bytes) * 8 / 6 < 15e6
    assert call.lost < 0.05 * call.sent
