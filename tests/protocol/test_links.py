"""Link liveness, measurement and MTU, in virtual time."""

import pytest

from cpnd.protocol import sessions
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, events, flow, link_row, lost


def pair(delay_ms=5, seed=1, **link):
    return Simulation(sketch([("a", "b", delay_ms, link)]), seed)


def test_delay_jitter_and_loss_are_measured():
    simulation = pair(20, jitter_ms=3, loss_percent=5)
    flow(simulation, "a", "b", bytes=16)
    simulation.run(20)
    row = link_row(simulation, "a", "b")
    assert row["delay_ms"] == pytest.approx(20, abs=1.5)
    assert row["jitter_ms"] == pytest.approx(2, abs=0.8)  # two thirds of the spread
    assert row["loss_percent"] == pytest.approx(5, abs=1.2)
    assert link_row(simulation, "b", "a")["up"]


def test_a_queue_and_its_loss_count_against_their_own_direction():
    simulation = Simulation(sketch([("a", "b", 5, {"rate_mbps": 1})], link_layer=False), 1)
    flow(simulation, "a", "b")
    simulation.run(10)
    assert link_row(simulation, "a", "b")["delay_ms"] > 80
    assert link_row(simulation, "a", "b")["loss_percent"] == pytest.approx(46, abs=6)
    assert link_row(simulation, "b", "a")["delay_ms"] < 8
    assert link_row(simulation, "b", "a")["loss_percent"] == 0
    assert not events(simulation, "link_down")


@pytest.mark.parametrize("percent", [10, 25])
def test_loss_alone_does_not_fail_a_link(percent):
    simulation = pair(loss_percent=percent)
    flow(simulation, "a", "b", pps=50, bytes=16)
    simulation.run(90)
    assert not events(simulation, "link_down", since=2)


def test_a_link_that_works_one_way_is_down_at_both_ends_without_flapping():
    simulation = pair()
    flow(simulation, "a", "b", pps=20)
    simulation.wires("b", "a")[0].up = False
    simulation.run(30)
    assert sorted(event["node"] for event in events(simulation, "link_down")) == ["a", "b"]
    assert not events(simulation, "link_up", since=1)


@pytest.mark.parametrize("names", ["a", "b", "abcd"])
def test_stalls_of_100_ms_fail_no_link_and_move_no_route(names):
    simulation = Simulation(sketch(DIAMOND))
    record = flow(simulation, seconds=12, bytes=16)
    simulation.run(3)
    for _ in range(12):
        for name in names:
            simulation.stall(name, 0.1)
        simulation.run(0.813)
    assert not events(simulation, "link_down")
    assert (simulation.path("a", "d"), record.switches, lost(record)) == (FAST, 0, 0)


def test_long_stalls_are_not_held_against_a_link():
    simulation = pair()
    flow(simulation, "a", "b", bytes=16)
    for _ in range(8):
        simulation.run(1.5)
        simulation.stall("b", 0.4)
    simulation.run(0.5)
    assert link_row(simulation, "a", "b")["up"]
    assert len(events(simulation, "link_down")) <= 2


@pytest.mark.parametrize("mtu", [576, 1280, 1400])
def test_full_size_packets_cross_a_link_whose_mtu_is_small_or_shrinks(mtu):
    simulation = Simulation(sketch(DIAMOND[:2]))
    flow(simulation, pps=50, bytes=1352)
    simulation.run(3)
    simulation.set_link("b", "d", mtu=mtu)
    simulation.run(6)
    record = flow(simulation, pps=50, bytes=1352, seconds=3)
    simulation.run(4)
    assert lost(record) == 0
    row = link_row(simulation, "b", "d")
    assert mtu - 8 <= row["mtu"] <= mtu
    assert row["loss_percent"] < 1
    simulation.set_link("b", "d", mtu=1500)
    simulation.run(62)
    assert link_row(simulation, "b", "d")["mtu"] == 1500


def test_a_link_comes_back_after_its_sessions_have_expired():
    simulation = pair()
    simulation.set_link("a", "b", state="down")
    simulation.run(sessions.EXPIRE_AFTER_S + sessions.RESTING_EXTENSION_S + 10)
    assert simulation.query("a", "status")["sessions"] <= 8
    simulation.set_link("a", "b", state="up")
    record = flow(simulation, "a", "b", seconds=2)
    simulation.run(2.1)
    assert lost(record) == 0


def test_a_link_with_a_round_trip_of_seconds_works():
    simulation = pair(1200)
    record = flow(simulation, "a", "b", pps=20, seconds=20)
    simulation.run(25)
    assert lost(record) == 0
    assert not events(simulation, "link_down")


def test_pings_outlast_the_wrap_of_the_microsecond_clock():
    simulation = Simulation(sketch([("a", "b", 5)]))
    simulation.stop_node("a"), simulation.stop_node("b")
    simulation.run(2**32 / 1e6 - 5)
    simulation.start_node("a"), simulation.start_node("b")
    record = flow(simulation, "a", "b", seconds=10, bytes=16)
    simulation.run(11)
    assert lost(record) == 0
    assert link_row(simulation, "a", "b")["delay_ms"] == pytest.approx(5, abs=0.01)
