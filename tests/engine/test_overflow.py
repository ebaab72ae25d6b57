"""Lines that drop because of our own load: policers, short queues, and bursts."""

import pytest

from cpnd.routing.paths import make_hop
from tests.engine.rig import Cbr, Cubic, Flow, Rig, line


class Bursts(Flow):
    def __init__(self, rig, count, every_s, size=1200):
        super().__init__(rig, 1, 2, size)
        self.count, self.every_s = count, every_s
        self._next(None)

    def _next(self, _):
        if not self.stopped:
            for _ in range(self.count):
                self.send()
            self.clock.call_at(self.clock.now + self.every_s, self._next)


class TcpBursts(Bursts):
    protocol = 6


def test_parity_does_not_feed_a_policer():
    def arrived(layered):
        rig = Rig((1, 2, line(60, 20, policer_mbps=2, policer_kb=20)), layered=layered)
        rig.route((1, 2))
        video = Bursts(rig, 8, 1 / 30)
        rig.run(10)
        return len(video.numbers)

    assert arrived(True) > 0.95 * arrived(False)


def test_tcp_sees_no_overflow_while_a_spare_has_room():
    rig = Rig((1, 2, line(2, 5, queue_ms=10)), (1, 2, line(8, 100)))
    rig.route((1, 2), (1, make_hop(2, 1)))
    flow = TcpBursts(rig, 30, 0.5)
    rig.run(5)
    flow.finish()
    assert flow.lost < 0.02 * flow.sent and flow.is_in_order


def test_transfers_that_start_with_an_overflow_soon_fill_a_long_line():
    rig = Rig((1, 2, line(230, 6, queue_ms=50)))
    rig.route((1, 2))
    Cbr(rig, 1, 2, 5, 188)
    rig.run(1)
    flows = [Cubic(rig, 1, 2, 230) for _ in range(30)]
    rig.run(4.5)
    assert sum(flow.mbps() for flow in flows) > 4


@pytest.mark.parametrize("queue_ms", [500, 900])
def test_a_stream_that_passes_a_drain_does_not_make_our_queue_seem_foreign(queue_ms):
    rig = Rig((1, 2, line(5, 1.75, queue_ms=queue_ms)))
    rig.route((1, 2))
    game = Cbr(rig, 1, 2, 60, 1200)
    for _ in range(4):
        Cubic(rig, 1, 2, 5)
    rig.run(12)
    assert game.delay_ms(0.8) < 80
