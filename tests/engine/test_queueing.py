"""Queue control and bonding, under a model of TCP and beside the same line with no link layer."""

import pytest

from cpnd.engine.interface import Treatment
from cpnd.routing.paths import make_hop
from tests.engine.rig import Cbr, Cubic, Rig, line

SECOND = make_hop(2, 1)
PAYLOAD_SHARE = 0.9  # of a line, after all headers


def upload(shape, seconds=8, layered=True, **more):
    rig = Rig((1, 2, shape), layered=layered)
    rig.route((1, 2))
    tcp = Cubic(rig, 1, 2, shape.delay_ms, **more)
    rig.run(2)
    call = Cbr(rig, 1, 2, 50, 188)
    rig.run(seconds - 2)
    return rig, tcp, call


@pytest.mark.parametrize(("delay_ms", "mbps"), [(2, 5), (10, 10), (40, 4)])
def test_the_queue_stands_here_and_a_call_passes_it(delay_ms, mbps):
    rig, tcp, call = upload(line(delay_ms, mbps, queue_ms=600))
    assert call.delay_ms(0.95) < delay_ms + 30
    assert tcp.mbps() > 0.93 * PAYLOAD_SHARE * mbps
    assert rig.model(1, 2).rate_bps == pytest.approx(mbps * 1e6, rel=0.15)


def test_many_light_flows_together_do_not_fill_the_modem():
    rig = Rig((1, 2, line(10, 4, queue_ms=600)))
    rig.route((1, 2))
    for _ in range(30):
        Cbr(rig, 1, 2, 20)
        rig.run(0.0017)
    rig.run(2)
    ping = Cbr(rig, 1, 2, 5, 188)  # sparse even among thirty, so it meets only the modem's queue
    rig.run(3)
    assert ping.delay_ms(0.95) < 50


def test_the_rate_is_followed_down_and_up():
    rig, tcp, _ = upload(line(10, 8, queue_ms=600), 4)
    for mbps in 2, 10:
        rig.change(1, 2, rate_mbps=mbps)
        rig.run(3)
        since_s, call = rig.clock.now, Cbr(rig, 1, 2, 50, 188)
        rig.run(2)
        call.stopped = True
        assert call.delay_ms(0.95) < 50
        assert tcp.mbps(since_s) > 0.75 * PAYLOAD_SHARE * mbps


def test_a_rate_from_the_file_is_a_ceiling():
    rig = Rig((1, 2, line(10, 20)))
    rig.sites[1].engine.set_link_layer(2, True, 4e6)
    rig.route((1, 2))
    tcp = Cubic(rig, 1, 2, 10)
    rig.run(6)
    assert 3.3 < tcp.mbps() < 4 * PAYLOAD_SHARE * 1.01


@pytest.mark.parametrize(
    "shape",
    [
        line(10, 6, wander_ms=25),
        line(10, 6, wander_ms=25, wander_every_s=0.1),
        line(20, 6, queue_ms=3),
        line(20, 6, queue_ms=10),
        line(20, 6, stall_ms=100, stall_every_s=1),
        line(20, 6, jitter_ms=10),
    ],
)
def test_tcp_gets_what_it_gets_with_no_link_layer(shape):
    assert upload(shape, 10)[1].mbps() > 0.88 * upload(shape, 10, layered=False)[1].mbps()


def test_repair_more_than_doubles_tcp_on_a_lossy_line():
    shape = line(20, 8, loss_percent=2)
    assert upload(shape)[1].mbps() > 2 * upload(shape, layered=False)[1].mbps()


def test_a_step_in_delay_is_not_taken_for_a_queue():
    rig = Rig((1, 2, line(10)))
    rig.route((1, 2))
    flow = Cbr(rig, 1, 2, 500)
    rig.run(1)
    rig.change(1, 2, delay_ms=70)
    rig.run(3)
    assert flow.delay_ms(1) < 71 and not rig.drops(1)


def test_an_upload_outside_the_tunnel_does_not_starve_ours():
    rig = Rig((1, 2, line(15, 10)))
    rig.route((1, 2))
    ours, theirs = Cubic(rig, 1, 2, 15), Cubic(rig, 1, 2, 15, outside=rig.line(1, 2))
    rig.run(20)
    assert min(ours.mbps(), theirs.mbps()) > 2.5


def test_a_flood_leaves_tcp_a_quarter_of_the_line():
    rig, tcp, _ = upload(line(10, 6), 3)
    flood = Cbr(rig, 1, 2, 1500)
    rig.run(5)
    assert tcp.mbps(4) > 6 / 4
    assert flood.delay_ms(0.95) < 300 and flood.is_in_order


def test_a_flow_that_understands_ecn_is_marked_and_loses_nothing():
    rig, tcp, _ = upload(line(10, 5, queue_ms=600), 3, ecn=2)
    before = rig.model(1, 2)
    rig.run(6)
    assert rig.model(1, 2).marked > before.marked and rig.model(1, 2).dropped == before.dropped
    assert tcp.delay_ms(0.5) < 130


def test_a_mark_on_any_link_reaches_the_inner_packet_and_a_class_sets_the_outer_dscp():
    rig, outer, inner = Rig((1, 2, line(1)), (2, 3, line(1))), [], []
    rig.route((1, 2, 3))
    for site in rig.sites.values():
        site.engine.set_treatments({0: Treatment(outer_dscp=46)})

    def mark(node, hop, data, tos):
        outer.extend([tos] if len(data) > 1000 else [])
        return data, tos | 3 * (node == 1)

    rig.tamper = mark
    flow = Cbr(rig, 1, 3, 1)
    flow.on_packet = lambda number, delay_s, packet: inner.append(packet[1])
    flow.ecn = 2
    rig.run(1.5)
    assert outer == [46 << 2, 46 << 2 | 2, 46 << 2 | 3]
    assert inner == [3]  # the first packet's transport could not have understood its mark
    assert rig.drops(2) == {"congestion_mark": 1} and not rig.model(1, 2).repeats


@pytest.mark.parametrize(
    ("first", "second", "least_mbps"), [((10, 6), (25, 4), 8.2), ((10, 9), (60, 1.5), 8.0)]
)
def test_one_tcp_flow_uses_two_lines(first, second, least_mbps):
    rig = Rig((1, 2, line(*first)), (1, 2, line(*second)))
    rig.route((1, 2), (1, SECOND))
    tcp = Cubic(rig, 1, 2, 10)
    rig.run(10)
    assert tcp.mbps() > least_mbps


@pytest.mark.parametrize("pps", [900, 1500])
@pytest.mark.parametrize("beyond_relays", [False, True])
def test_a_udp_flow_that_outgrows_its_path_uses_another_in_order(pps, beyond_relays):
    if beyond_relays:
        rig = Rig((1, 3, line(5)), (3, 2, line(5, 6)), (1, 4, line(15)), (4, 2, line(10, 4)))
        rig.route((1, 3, 2), (1, 4, 2))
    else:
        rig = Rig((1, 2, line(10, 6)), (1, 2, line(25, 4)))
        rig.route((1, 2), (1, SECOND))
    flow = Cbr(rig, 1, 2, pps)
    rig.run(5)
    flow.finish()
    # Until the first line is paced, a flood overflows it, and a repeat may be overtaken.
    settled = flow.numbers[pps // 2 :] if pps > 1000 else flow.numbers
    assert settled == sorted(settled)
    assert len(flow.numbers) > 0.97 * 5 * min(pps, 1000)


def test_a_flow_that_fits_stays_on_its_path():
    rig = Rig((1, 2, line(10, 6)), (1, 2, line(10, 6)))
    rig.route((1, 2), (1, SECOND))
    Cbr(rig, 1, 2, 500)
    rig.run(3)
    assert rig.sites[1].engine.link_counts(SECOND).data_packets == 0


def test_paths_through_one_modem_do_not_fill_it_between_them():
    rig = Rig((1, 2, line(10, 6, queue_ms=600)), (1, 3, line(10)), (3, 2, line(5)))
    rig.sites[1].lines[3] = rig.line(1, 2)
    rig.route((1, 2), (1, 3, 2))
    tcp = Cubic(rig, 1, 2, 10)
    rig.run(2)
    call = Cbr(rig, 1, 2, 50, 188)
    rig.run(8)
    assert call.delay_ms(0.95) < 50 and tcp.mbps() > 4.7
