"""Repair, order and failover, between engines alone."""

import math
import random

import pytest

from cpnd.engine import wire
from cpnd.engine.events import Suspicion
from cpnd.engine.interface import Treatment
from cpnd.engine.linklayer.constants import MAX_HELD_BYTES
from cpnd.routing.paths import make_hop
from tests.engine.rig import Cbr, Flow, Rig, line

FAST, SLOW = (1, 2, 4), (1, 3, 4)


def diamond(**more):
    rig = Rig((1, 2, line(5)), (2, 4, line(5)), (1, 3, line(10)), (3, 4, line(10)), **more)
    rig.route(FAST, SLOW)
    return rig


def pair(shape, **more):
    rig = Rig((1, 2, shape), **more)
    rig.route((1, 2))
    return rig


def run(rig, flow, seconds):
    rig.run(seconds)
    flow.finish()
    return flow


def test_a_lossy_hop_is_repaired_at_that_hop_and_routing_still_sees_its_loss():
    rig = Rig((1, 2, line(5, loss_percent=5)), (2, 3, line(80)))
    rig.route((1, 2, 3))
    flow = run(rig, Cbr(rig, 1, 3, 500), 4)
    assert not flow.lost and flow.is_in_order
    assert flow.delay_ms(1) < 85 + 60  # far less than the path's round trip
    counts = rig.sites[2].engine.link_counts(1)
    assert 0.03 < 1 - counts.received / counts.expected < 0.07


@pytest.mark.parametrize(("repair_ms", "repaired"), [(0, False), (20, False), (200, True)])
def test_a_class_says_how_long_a_packet_is_worth_repair(repair_ms, repaired):
    rig = pair(line(20, loss_percent=3))
    rig.sites[1].engine.set_treatments({0: Treatment(repair_ms)})
    flow = run(rig, Cbr(rig, 1, 2, 200), 5)
    assert (flow.lost == 0) == (rig.model(1, 2).repeats > 0) == repaired


def test_repeats_have_a_budget():
    rig = Rig((1, 2, line(2, loss_percent=60), line(2)))
    rig.route((1, 2))
    flow = run(rig, Cbr(rig, 1, 2, 1000), 5)
    assert 0 < rig.model(1, 2).repeats <= 0.2 * flow.sent + 300


def test_a_gap_holds_up_neither_another_flow_nor_a_call():
    rig = pair(line(20))
    victim, other, call = Cbr(rig, 1, 2, 100), Cbr(rig, 1, 2, 100, 900), Cbr(rig, 1, 2, 50, 188)
    chance = random.Random(1)

    def lose(node, hop, data, tos):
        is_other = 900 < len(data) < 1000
        return (b"" if node == 1 and not is_other and chance.random() < 0.05 else data), tos

    rig.tamper = lose
    rig.run(4)
    assert victim.delay_ms(0.9) > 30 and victim.is_in_order
    assert other.delay_ms(1) < 21
    assert call.delay_ms(0.9) < 21 < call.delay_ms(1)


@pytest.mark.parametrize("link", [(1, 2), (2, 4)])
@pytest.mark.parametrize("fault", [{"up": False}, {"delay_ms": 65}, {"loss_percent": 10}])
@pytest.mark.parametrize("pps", [20, 200])
def test_a_fault_loses_nothing_even_before_routing_acts(link, fault, pps):
    rig = diamond()
    flow = Cbr(rig, 1, 4, pps)
    rig.run(1.003)
    rig.change(*link, **fault)
    rig.run(0.7)
    rig.route(SLOW, FAST)
    run(rig, flow, 1)
    assert flow.numbers == list(range(flow.sent))
    assert flow.delay_ms(1) < 100


def test_a_clean_path_costs_little_and_falls_silent():
    rig = diamond()
    run(rig, Cbr(rig, 1, 4, 200), 5)
    totals = [site.engine.counters() for site in rig.sites.values()]
    assert sum(t["control_bytes"] for t in totals) < 0.05 * totals[0]["data_bytes"]
    assert not any(isinstance(e, Suspicion) for site in rig.sites.values() for e in site.events)
    rig.run(5)
    assert all(site.tick_at == math.inf for site in rig.sites.values())
    assert all(site.engine.context.kept_bytes == 0 for site in rig.sites.values())


def test_a_stall_costs_only_copies():
    rig = diamond()
    rig.change(1, 2, stall_ms=100, stall_every_s=1)
    flow = run(rig, Cbr(rig, 1, 4, 200), 3.5)
    assert flow.numbers == list(range(flow.sent))
    assert rig.drops(4)["duplicate"] and not rig.model(1, 2).is_suspect


@pytest.mark.parametrize("dropout_ms", [100, 300, 2000])
@pytest.mark.parametrize("size", [188, 1052])
def test_dropouts_are_no_worse_than_on_the_bare_line_and_bring_no_stale_flood(dropout_ms, size):
    def on_time(layered):
        rig = pair(line(20, dropout_ms=dropout_ms, dropout_every_s=3), layered=layered)
        flow = run(rig, Cbr(rig, 1, 2, 100, size), 10)
        assert flow.delay_ms(1) < 300
        return sum(delay <= 0.1 for delay in flow.delays) / flow.sent

    assert on_time(True) >= on_time(False)


def test_a_flow_that_backed_off_in_an_outage_keeps_its_last_packet():
    rig = pair(line(20, 2))
    flow = Cbr(rig, 1, 2, 400)
    rig.run(3)
    rig.change(1, 2, loss_percent=100)
    rig.run(0.5)
    flow.stopped, before = True, len(flow.numbers)
    rig.run(1.5)
    rig.change(1, 2, loss_percent=0)
    rig.run(0.5)
    assert flow.numbers[before:] == [flow.sent - 1] and rig.drops(1)["stale"] > 10


def test_damage_is_repaired_and_counts_as_loss():
    rig, chance = pair(line(5)), random.Random(1)

    def flip(node, hop, data, tos):
        is_hit = len(data) > 1000 and chance.random() < 0.1
        # The simulated cipher checks only tags, and a link checks the payload's tag as well.
        return (data[:-1] + b"\x01" if is_hit else data), tos

    rig.tamper = flip
    flow = run(rig, Cbr(rig, 1, 2, 200), 3)
    counts = rig.sites[2].engine.link_counts(1)
    assert not flow.lost
    assert counts.expected - counts.received == rig.drops(2)["payload_authentication"] > 30


def test_order_holds_across_a_change_of_keys():
    rig = Rig((1, 2, line(5, 5)), (1, 2, line(30, 5)))
    rig.route((1, 2), (1, make_hop(2, 1)))
    flow = Cbr(rig, 1, 2, 800)
    for _ in range(5):
        rig.run(0.5)
        rig.rekey(1, 2)
    assert run(rig, flow, 0.5).is_in_order


def test_a_source_cannot_make_a_destination_hold_more_than_its_bound():
    rig = Rig((1, 2, line(30)))
    rig.route((1, 2))
    rig.sites[1].engine.set_treatments({0: Treatment(repair_ms=1000)})
    flow, context, most = Flow(rig, 1, 2, 1380), rig.sites[2].engine.context, 0

    def lose_number_zero(node, hop, data, tos):
        payload = data[wire.FRAME_HEADER.size + int.from_bytes(data[8:10]) :]
        return (b"" if payload[4:8] == bytes(4) else data), tos

    rig.tamper = lose_number_zero
    for _ in range(10_000):
        flow.send()
        rig.run(0.00002)
        most = max(most, context.held_bytes)
    flow.finish()
    assert 0.99 * MAX_HELD_BYTES < most <= MAX_HELD_BYTES
    assert flow.lost == 1 and context.held_bytes == 0


@pytest.mark.parametrize("seed", range(8))
def test_whatever_the_faults_nothing_comes_twice_and_nothing_stays_held(seed):
    chance, rig = random.Random(seed), diamond(seed=seed)
    flows = [Cbr(rig, 1, 4, chance.choice((20, 300)), chance.choice((100, 1300))) for _ in "ab"]
    for _ in range(12):
        rig.change(
            *chance.choice([(1, 2), (2, 4), (1, 3), (3, 4)]),
            up=chance.random() < 0.7,
            delay_ms=chance.choice((2, 10, 150)),
            loss_percent=chance.choice((0, 0, 5, 40)),
            rate_mbps=chance.choice((None, 1, 5)),
        )
        rig.route(*chance.sample((FAST, SLOW), chance.choice((1, 2, 2))))
        rig.run(chance.random() / 2)
    for flow in flows:
        flow.finish()
        assert len(set(flow.numbers)) == len(flow.numbers) > 0
    rig.run(15)
    assert all(site.tick_at == math.inf for site in rig.sites.values())
    for site in rig.sites.values():
        assert site.engine.context.kept_bytes == site.engine.context.queued_bytes == 0
        assert "malformed_frame" not in rig.drops(site.node)
