"""`cpn` under load and noise: it spreads, and it does not oscillate."""

import pytest

from cpnlab.networks import resolve_network, sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, SLOW, events, flow, lost


def hide_rates(simulation):
    """The links keep their rates, but the nodes' files no longer state them."""
    links = [link.model_copy(update={"rate_mbps": None}) for link in simulation.network.links]
    simulation.reload(simulation.network.replace(links=links))


def loss_of(records):
    return sum(map(lost, records)) / sum(record.sent_count for record in records)


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("goal", ["delay+loss", "delay", "jitter"])
def test_equal_jittery_paths_cause_at_most_two_switches_a_minute(goal, seed):
    links = [(a, b, 10) for a, b, _ in DIAMOND]
    classes = [{"name": "default", "goal": goal}]
    simulation = Simulation(sketch(links, {"jitter_ms": 5}, classes=classes), seed)
    flow(simulation, pps=50, bytes=200)
    simulation.run(60)
    assert simulation.query("a", "routes")["routes"][0]["switches"] <= 2


def test_equal_lossy_paths_cause_few_switches():
    simulation = Simulation(sketch([(a, b, 10) for a, b, _ in DIAMOND], {"loss_percent": 1}))
    flow(simulation, pps=100, bytes=200)
    simulation.run(120)
    assert len(events(simulation, "route", since=60)) <= 2


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learnt"])
def test_a_path_too_thin_for_the_flow_is_left_for_good(stated):
    simulation = Simulation(sketch([("a", "b", 5), ("b", "d", 5, {"rate_mbps": 1}), *DIAMOND[2:]]))
    if not stated:
        hide_rates(simulation)
    record = flow(simulation, seconds=60)
    simulation.run(61)
    assert simulation.path("a", "d") == SLOW
    assert record.switches <= (3 if stated else 5)  # a first visit may be too brief to learn from
    assert loss_of([record]) < 0.01


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learnt"])
def test_a_flow_that_slows_its_own_path_does_not_oscillate(stated):
    simulation = Simulation(sketch([(a, b, 5) for a, b, _ in DIAMOND], {"rate_mbps": 1.2}))
    if not stated:
        hide_rates(simulation)
    record = flow(simulation, pps=100, pattern="poisson")
    simulation.run(120)
    assert len(events(simulation, "route", since=60)) <= 2
    assert record.reordered <= record.switches


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learnt"])
def test_flows_beyond_one_path_spread_and_each_stays_in_order(stated):
    simulation = Simulation(sketch(DIAMOND, {"rate_mbps": 2}))
    if not stated:
        hide_rates(simulation)
    records = [flow(simulation, pps=40, seconds=30) for _ in range(8)]
    simulation.run(29)
    assert sorted(simulation.query("a", "routes")["routes"][0]["paths"]) == [FAST, SLOW]
    assert len(events(simulation, "route", since=10)) <= 1  # one seed in five has a late move
    simulation.run(2)
    assert loss_of(records) < (0.005 if stated else 0.02)
    assert sum(record.reordered for record in records) == 0


def test_spread_flows_come_together_when_the_load_falls():
    simulation = Simulation(sketch(DIAMOND, {"rate_mbps": 2}))
    for i in range(8):
        flow(simulation, pps=40, seconds=5 if i % 2 else None)
    simulation.run(20)
    assert simulation.query("a", "routes")["routes"][0]["paths"] == [FAST]


def test_the_papers_testbed_carries_15_mbit_over_links_of_10():
    simulation = Simulation(resolve_network("cpn-testbed"))
    pps = 15e6 / 8 / 8 / 1024
    records = [flow(simulation, "10", "7", pps, seconds=5) for _ in range(8)]
    simulation.run(6)
    assert loss_of(records) < 0.01
    assert sum(record.reordered for record in records) == 0


@pytest.mark.parametrize("seed", [4, 11, 26])  # in which a spare moves onto links not yet used
def test_a_relay_that_starts_slowly_is_not_taken_for_a_thin_one(seed):
    simulation = Simulation(resolve_network("cpn-testbed"), seed, ga=False)
    record = flow(simulation, "10", "7", 14e6 / 8 / 1024, seconds=5)
    simulation.run(6)
    assert loss_of([record]) < 0.03


@pytest.mark.parametrize("stated", [True, False], ids=["stated", "learnt"])
def test_twenty_sources_at_one_bottleneck_do_not_stampede(stated):
    thin = {"rate_mbps": 2.5}
    links = [("hub", "b", 5, thin), ("b", "d", 5), ("hub", "c", 8, thin), ("c", "d", 8)]
    simulation = Simulation(sketch(links + [(f"s{i}", "hub", 1) for i in range(20)]))
    if not stated:
        hide_rates(simulation)
    records = [flow(simulation, f"s{i}", pps=20, seconds=40) for i in range(20)]
    simulation.run(39)
    on_fast = sum("b" in simulation.path(f"s{i}", "d") for i in range(20))
    simulation.run(2)
    assert 7 <= on_fast <= 13
    assert len(events(simulation, "route", since=15)) <= 4
    assert loss_of(records) < (0.015 if stated else 0.03)


def test_control_bytes_stay_small():
    simulation = Simulation(sketch(DIAMOND))
    simulation.run(120)
    assert simulation.control_bytes / 120 / 8 < 300
    idle_bytes = simulation.control_bytes
    flow(simulation)
    simulation.run(10)
    assert simulation.control_bytes - idle_bytes < 0.05 * simulation.data_bytes


def test_a_relay_forgets_old_floods():
    simulation = Simulation(sketch(DIAMOND))
    simulation.stop_node("d")
    flow(simulation, pps=1)
    sizes = []
    for _ in range(2):
        simulation.run(120)
        sizes.append(simulation.query("b", "status")["state_entries"])
    assert 0 < sizes[1] <= sizes[0] + 1


def test_a_flow_that_nearly_fills_every_path_is_not_held_back_to_move():
    """Without the link layer, packets wait at the source for a move, and would then overflow."""
    testbed = resolve_network("cpn-testbed").replace(link_layer=False)
    simulation = Simulation(testbed, ga=False)
    simulation.set_background(2.4)
    record = flow(simulation, "10", "7", seconds=4, pps=800, bytes=1024)
    simulation.run(5)
    assert lost(record) < 0.02 * record.sent_count and record.reordered == 0
    assert record.summary()["delay_ms"]["mean"] < 160
