"""`cpn` leaves a path that has gone bad, and comes back when it heals."""

import pytest

from cpnd.engine import wire
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, SLOW, drops, events, flow, intercept, lost, seconds_until

HEALTHY = {"state": "up", "delay_ms": 5, "loss_percent": 0}


def settled(links=DIAMOND, seed=1, **tables):
    simulation = Simulation(sketch(links, **tables), seed)
    record = flow(simulation)
    simulation.run(4 + seed / 7)
    return simulation, record


def takes(simulation, path):
    return lambda: simulation.path("a", "d") == path


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("near", ["a", "b"])
@pytest.mark.parametrize(
    ("fault", "limit_s"),
    [({"state": "down"}, 0.25), ({"delay_ms": 65}, 0.5), ({"loss_percent": 10}, 1.5)],
    ids=["cut", "delay", "loss"],
)
def test_a_silent_fault_is_left_in_time_and_the_healed_path_taken_again(fault, limit_s, near, seed):
    simulation, record = settled(seed=seed)
    far = FAST[FAST.index(near) + 1]
    assert simulation.path("a", "d") == FAST
    simulation.set_link(near, far, **fault)
    seconds_until(simulation, takes(simulation, SLOW), limit_s)
    simulation.run(5)
    simulation.set_link(near, far, **HEALTHY)
    seconds_until(simulation, takes(simulation, FAST), 10, 0.1)
    simulation.run(1)
    assert len(events(simulation, "route", "a", since=4)) == 2
    assert record.reordered == 0


def test_with_two_copies_a_cut_loses_nothing_and_nothing_arrives_twice():
    simulation = Simulation(sketch(DIAMOND, classes=[{"name": "default", "copies": 2}]))
    record = flow(simulation, seconds=6)
    simulation.at(2, lambda: simulation.set_link("b", "d", state="down"))
    simulation.run(7)
    assert (lost(record), record.duplicates) == (0, 0)
    assert drops(simulation, "d")["duplicate"] > 300


def test_two_copies_are_disjoint_even_where_the_best_path_blocks_every_second_one():
    trap = [("a", "b", 1), ("b", "c", 1), ("c", "d", 1), ("a", "c", 5), ("b", "d", 5)]
    simulation, _ = settled(trap, classes=[{"name": "default", "copies": 2}])
    assert sorted(simulation.query("a", "routes")["routes"][0]["paths"]) == [FAST, SLOW]
    assert not events(simulation, "route", since=2)


def test_a_dead_relay_with_many_links_is_left_in_one_step():
    links = [*DIAMOND, ("a", "x", 3), ("x", "b", 3), ("a", "y", 4), ("y", "b", 3)]
    simulation, _ = settled(links)
    simulation.stop_node("b")
    seconds_until(simulation, takes(simulation, SLOW), 0.25)
    simulation.run(3)
    assert len(events(simulation, "route", "a", since=4)) == 1


def test_a_relay_that_is_stopped_is_left_at_once():
    simulation, record = settled()
    simulation.stop_node("b", goodbye=True)
    seconds_until(simulation, takes(simulation, SLOW), 0.02)
    simulation.run(1)
    assert lost(record) <= 6


@pytest.mark.parametrize("spares_probes", [False, True])
def test_a_relay_that_drops_what_it_should_forward_is_left(spares_probes):
    simulation, record = settled()

    def drop(hop, body, payload):
        return body if body[0] != wire.DUMB or (spares_probes and not payload) else None

    intercept(simulation.hosts["b"], drop)
    seconds_until(simulation, takes(simulation, SLOW), 2)
    simulation.run(60)
    assert lost(record) < (0.12 if spares_probes else 0.02) * record.sent_count
    assert not events(simulation, "link_down")


def test_the_only_path_loses_no_more_than_its_outage():
    simulation = Simulation(sketch(DIAMOND[:2]))
    record = flow(simulation, seconds=6)
    simulation.at(2, lambda: simulation.set_link("b", "d", state="down"))
    simulation.at(4, lambda: simulation.set_link("b", "d", state="up"))
    simulation.run(7)
    assert 0 < lost(record) <= 2 * 200
    assert record.reordered == 0


@pytest.mark.parametrize("name", ["a", "b", "d"])
@pytest.mark.parametrize("away_s", [0.05, 12])
def test_traffic_flows_within_two_seconds_of_a_restart(name, away_s):
    simulation, record = settled(DIAMOND[:2])
    simulation.stop_node(name)
    simulation.run(away_s)
    simulation.start_node(name)
    simulation.run(0.02)
    before = record.received_count
    seconds_until(simulation, lambda: record.received_count > before + 20, 2)


def test_an_unreachable_destination_gives_icmp_and_the_search_backs_off():
    simulation = Simulation(sketch(DIAMOND))
    simulation.stop_node("d")
    flow(simulation, pps=5)
    simulation.run(30)
    assert {(packet[9], *packet[20:22]) for packet in simulation.other_packets} == {(1, 3, 1)}
    searches = simulation.query("a", "counters")["counters"]["searches"]
    simulation.run(40)
    assert simulation.query("a", "counters")["counters"]["searches"] - searches <= 6


def test_without_notices_a_cut_is_still_found_by_its_silence():
    simulation, _ = settled(parameters={"cpn": {"notices": False}})
    simulation.set_link("b", "d", state="down")
    assert seconds_until(simulation, takes(simulation, SLOW), 2) > 0.25


def test_a_series_of_faults_slows_neither_leaving_nor_returning():
    simulation, _ = settled()
    for fault, limit_s in 2 * [({"delay_ms": 65}, 0.5), ({"loss_percent": 10}, 1.5)]:
        simulation.set_link("b", "d", **fault)
        seconds_until(simulation, takes(simulation, SLOW), limit_s)
        simulation.run(2)
        simulation.set_link("b", "d", **HEALTHY)
        seconds_until(simulation, takes(simulation, FAST), 10, 0.1)
        simulation.run(5)


def test_a_class_that_minds_jitter_leaves_a_path_that_turns_jittery():
    simulation, _ = settled(classes=[{"name": "default", "goal": "jitter"}])
    simulation.set_link("b", "d", jitter_ms=4)
    seconds_until(simulation, takes(simulation, SLOW), 2)


def test_a_source_with_a_hundred_busy_destinations_probes_less_and_still_leaves_a_cut():
    leaves = [f"l{number}" for number in range(100)]
    simulation = Simulation(sketch(DIAMOND + [("d", leaf, 1) for leaf in leaves]), ga=False)
    for leaf in leaves:
        flow(simulation, destination=leaf, pps=30, bytes=16)
    simulation.run(5)

    def probes():
        return simulation.query("a", "counters")["counters"]["probes"]

    before = probes()
    simulation.run(2)
    assert probes() - before <= 2 * 110
    simulation.set_link("b", "d", state="down")
    simulation.run(0.25)
    assert all(simulation.path("a", leaf) == [*SLOW, leaf] for leaf in leaves)
