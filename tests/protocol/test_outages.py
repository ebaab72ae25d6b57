"""Links that drop out, flap, fill up or narrow."""

import pytest

from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.protocol.timing import cut, queue_everything, share_within, timed_flow
from tests.simulated import DIAMOND, FAST, SLOW, drops, events, flow, link_row, lost


@pytest.mark.parametrize("routing", ["cpn", "link-state", "distance-vector"])
def test_the_only_link_is_used_between_its_dropouts(routing):
    simulation = Simulation(sketch([("a", "b", 10)], routing=routing))
    simulation.run(2)
    record, delays = timed_flow(simulation, "a", "b", pps=50, seconds=40, bytes=16)
    for start in range(4, 42, 5):
        cut(simulation, "a", "b", start, 0.2)
    simulation.run(41)
    assert share_within(delays, record, 1) > 0.95  # the bare line gives 0.96
    row = link_row(simulation, "a", "b")
    assert row["up"] and row["failures"] >= 4 and row["doubt_percent"] > 2


@pytest.mark.parametrize("routing", ["link-state", "distance-vector"])
def test_a_flapping_link_is_held_down_while_a_steady_way_works_and_no_longer(routing):
    simulation = Simulation(sketch(DIAMOND, routing=routing))
    simulation.run(2)
    for start in range(3, 60, 4):
        cut(simulation, "b", "d", start, 0.5)
    flow(simulation, pps=20, seconds=20, bytes=16)
    simulation.run(20)
    record = flow(simulation, pps=20, seconds=20, bytes=16)
    simulation.run(20.3)
    assert (lost(record), simulation.path("a", "d")) == (0, SLOW)
    assert link_row(simulation, "b", "d")["held_down"]

    simulation.set_link("a", "c", state="down")
    simulation.run(6)
    record = flow(simulation, pps=20, seconds=12, bytes=16)
    simulation.run(13)
    assert lost(record) < 0.2 * record.sent_count  # the line itself loses an eighth
    assert simulation.path("a", "d") == FAST


def test_doubt_grows_from_the_second_outage_and_fades():
    simulation, doubts = Simulation(sketch([("a", "b", 5)])), []
    flow(simulation, "a", "b", pps=20, seconds=12, bytes=16)
    for _ in range(4):
        cut(simulation, "a", "b", simulation.now + 1, 1)
        simulation.run(2.15)
        row = link_row(simulation, "a", "b")
        assert row["up"]
        doubts.append(row["doubt_percent"])
    assert 0 == doubts[0] < doubts[1] < doubts[2] < doubts[3]
    simulation.run(120)
    assert simulation.nodes["a"].algorithm.router.links[2].doubt == 0


@pytest.mark.parametrize("routing", ["cpn", "link-state"])
@pytest.mark.parametrize("far_link", ["ab", "bd"])
def test_no_flood_of_old_packets_follows_an_outage(routing, far_link):
    simulation = Simulation(sketch(DIAMOND[:2], routing=routing))
    simulation.run(2)
    _, delays = timed_flow(simulation, "a", "d", pps=50, seconds=9, bytes=16)
    cut(simulation, *far_link, 4, 4)
    simulation.run(10)
    assert max(delays) < 1 and len(delays) > 200


def test_a_flow_that_starts_in_an_outage_gets_no_flood_but_a_lone_packet_is_kept():
    simulation = Simulation(sketch([("a", "b", 5), ("b", "c", 5), ("b", "d", 5)]))
    cut(simulation, "a", "b", 0, 4)
    _, delays = timed_flow(simulation, "a", "c", pps=50, seconds=7, bytes=16)
    lone = flow(simulation, "a", "d", pps=1, seconds=0.5)
    simulation.run(8)
    assert max(delays) < 2 and drops(simulation, "a")["stale"] > 100
    assert (lone.sent_count, lost(lone)) == (1, 0)


@pytest.mark.parametrize("link_layer", [True, False])
@pytest.mark.parametrize("phase_s", [0.0, 0.3, 0.7])
def test_a_path_that_begins_to_drop_large_datagrams_is_mended_within_5_s(link_layer, phase_s):
    simulation = Simulation(sketch([("a", "b", 20)], link_layer=link_layer))
    for ends in "ab", "ba":
        flow(simulation, *ends, pps=1, bytes=1352)
    simulation.run(10 + phase_s)
    simulation.set_link("a", "b", mtu=1200)
    simulation.run(4)
    before = [lost(record) for record in simulation.records]
    simulation.run(10)
    assert all(lost(now) <= then for now, then in zip(simulation.records, before, strict=True))
    assert 1192 <= link_row(simulation, "a", "b")["mtu"] <= 1200


@pytest.mark.parametrize("link_layer", [True, False])
@pytest.mark.parametrize("queue_ms", [1000, 30])
def test_load_never_fails_a_link_or_lowers_its_mtu(link_layer, queue_ms):
    line = ("a", "b", 10, {"capacity_mbps": 4, "queue_ms": queue_ms})
    simulation = Simulation(sketch([line], link_layer=link_layer))
    queue_everything(simulation, "a", "b")
    flow(simulation, "b", "a", pps=30, bytes=16)
    sizes = set()
    for pps, seconds in (10_000, 0.02), (937, 3), (3701, 0.5), (10_000, 0.04):
        simulation.run(2.5)
        flow(simulation, "a", "b", pps=pps, seconds=seconds, bytes=1352)
        for _ in range(round(10 * seconds) + 10):
            simulation.run(0.1)
            sizes.add(link_row(simulation, "a", "b")["mtu"])
    assert not events(simulation, "link_down")
    assert sizes == {1500}
