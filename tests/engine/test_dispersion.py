"""What a link does with the rate at which its line serves a burst."""

import pytest

from cpnd.config import Network
from cpnd.routing.paths import make_hop
from cpnlab.benchmarks.links.loads import TCP, Mix, flow
from cpnlab.benchmarks.links.settings import SimulatedSetting
from cpnlab.benchmarks.links.tunnels import OURS, PLAIN
from tests.engine.rig import Cbr, Cubic, Rig, line
from tests.engine.test_overflow import TcpBursts

SECOND = make_hop(2, 1)


def upload_mbps(tunnel, *lines):
    links = [{"between": ("a", "b")} | each for each in lines]
    network = Network.model_validate({"node": [{"name": "a"}, {"name": "b"}], "link": links})
    run = SimulatedSetting(network, 12, "cubic", tunnel, 1, 0)
    return Mix([flow(TCP)], ["goodput_mbps"])(run)["goodput_mbps"]


def gauged(*shapes):
    rig = Rig(*((1, 2, shape) for shape in shapes))
    rig.route((1, 2), (1, SECOND))
    for hop in 2, SECOND:
        rig.sites[1].engine.gauge_link(hop)
    rig.run(1)
    return rig


def packets(rig):
    return [rig.sites[1].engine.link_counts(hop).data_packets for hop in (2, SECOND)]


def test_slow_start_does_not_overflow_a_short_queue_on_a_long_line():
    shape = {"capacity_mbps": 20, "delay_ms": 120, "queue_ms": 10}
    assert upload_mbps(OURS, shape) > max(14, 2 * upload_mbps(PLAIN, shape))


def test_a_thin_quick_line_does_not_hold_tcp_back_from_a_wide_one():
    wide = {"capacity_mbps": 30, "delay_ms": 150, "queue_ms": 300}
    thin = {"capacity_mbps": 2, "delay_ms": 110}
    assert upload_mbps(OURS, wide, thin) > 0.9 * upload_mbps(PLAIN, wide)


@pytest.mark.parametrize(
    ("second", "is_taken"),
    [(line(30, 40), True), (line(30, 5), False), (line(100, 400), False)],
    ids=["wider", "hardly wider", "far"],
)
def test_tcp_begins_on_a_line_that_is_much_wider_and_not_much_farther(second, is_taken):
    rig = gauged(line(20, 4), second)
    TcpBursts(rig, 1, 0.1)
    rig.run(2)
    assert packets(rig).index(0) == (0 if is_taken else 1)


def test_a_stream_stays_on_the_quickest_line():
    rig = gauged(line(20, 4), line(30, 40))
    stream = Cbr(rig, 1, 2, 200, 1200)
    rig.run(3)
    assert packets(rig) == [stream.sent, 0]


def test_a_stream_that_fits_stays_on_its_line_while_tcp_overflows_that():
    rig = gauged(line(20, 6, queue_ms=8), line(90, 2))
    stream = Cbr(rig, 1, 2, 100, 1200)
    for _ in range(6):
        Cubic(rig, 1, 2, 20)
    rig.run(6)
    assert packets(rig)[1] > 300 and stream.delay_ms(0.9) < 60
