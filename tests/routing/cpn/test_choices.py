"""Which path `cpn` chooses, and what it says of it."""

import json
import statistics

import pytest

from cpnd.files import InputError
from cpnlab.benchmarks.routes import trials
from cpnlab.networks import resolve_network, sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, SLOW, flow, lost


def path_after(seconds, links, **rules):
    simulation = Simulation(sketch(links, classes=[{"name": "default", **rules}]))
    flow(simulation, pps=50)
    simulation.run(seconds)
    return simulation.path("a", "d")


def test_a_cold_flow_loses_nothing_and_finds_a_detour_that_beats_the_direct_link():
    links = [("a", "d", 40), ("a", "b", 4), ("b", "c", 4), ("c", "d", 4)]
    simulation = Simulation(sketch(links))
    record = flow(simulation, seconds=2)
    simulation.run(3)
    assert simulation.path("a", "d") == ["a", "b", "c", "d"]
    assert (lost(record), record.reordered) == (0, 0)


def test_two_classes_take_different_paths():
    classes = [
        {"name": goal, "goal": goal, "dscp": i + 1} for i, goal in enumerate(["delay", "loss"])
    ]
    links = [("a", "b", 5), ("b", "d", 5, {"loss_percent": 4}), *DIAMOND[2:]]
    simulation = Simulation(sketch(links, classes=classes))
    quick, careful = (flow(simulation, pps=100, class_name=name) for name in ("delay", "loss"))
    simulation.run(60)
    assert simulation.path("a", "d", "delay") == FAST
    assert simulation.path("a", "d", "loss") == SLOW
    assert (quick.switches, careful.switches) == (0, 1)


def test_a_default_class_written_first_takes_only_unmatched_traffic():
    classes = [{"name": "default", "goal": "delay"}, {"name": "far", "dscp": 8, "avoid_nodes": "b"}]
    simulation = Simulation(sketch(DIAMOND, classes=classes))
    flow(simulation)
    flow(simulation, class_name="far")
    simulation.run(2)
    assert simulation.path("a", "d") == FAST
    assert simulation.path("a", "d", "far") == SLOW


@pytest.mark.parametrize(
    ("goal", "expected"),
    [
        ("delay", FAST),
        ("jitter", SLOW),
        ("hops", ["a", "d"]),
        ({"delay": 1, "jitter": 20}, SLOW),
        ({"delay": 1, "hops": 100}, ["a", "d"]),
    ],
)
def test_each_goal_finds_its_own_path(goal, expected):
    shaky = {"jitter_ms": 3}
    links = [("a", "b", 5, shaky), ("b", "d", 5), *DIAMOND[2:], ("a", "d", 50, shaky)]
    assert path_after(10, links, goal=goal) == expected


@pytest.mark.parametrize(
    "rules",
    [{"avoid_nodes": ["b"]}, {"avoid_links": [["d", "b"]]}, {"path": SLOW}, {"path": SLOW[::-1]}],
    ids=str,
)
def test_a_class_keeps_to_its_rules(rules):
    assert path_after(4, DIAMOND, **rules) == SLOW


def test_a_pinned_class_takes_no_other_path_when_its_own_fails():
    simulation = Simulation(sketch(DIAMOND, classes=[{"name": "default", "path": SLOW}]))
    flow(simulation, pps=50)
    simulation.at(1, lambda: simulation.set_link("c", "d", state="down"))
    simulation.run(8)
    assert simulation.path("a", "d") == []
    assert simulation.query("b", "counters")["counters"]["relayed_packets"] == 0


def test_the_better_of_two_parallel_links_is_used_and_the_other_takes_over():
    simulation = Simulation(sketch([("a", "b", 1), ("b", "d", 9), ("b", "d", 3)]))
    flow(simulation)
    simulation.run(2)
    assert simulation.query("a", "routes")["routes"][0]["link_numbers"] == [0, 1]
    simulation.set_link("b", "d", 1, state="down")
    simulation.run(0.25)
    assert simulation.query("a", "routes")["routes"][0]["link_numbers"] == [0, 0]
    switch = simulation.query("a", "explain", destination="d")["explanations"][0]["switches"][0]
    assert (switch["old_path"], switch["path"]) == (["a", "b", "d#1"], ["a", "b", "d"])


@pytest.mark.parametrize(
    "file", ["backbones/geant-23.csv", "backbones/nttnet-55.csv", "rtt/aws-19.csv"]
)
def test_routes_are_near_the_optimum(shared_data, file):
    batch = trials.batches(resolve_network(str(shared_data / file)), 20, seed=5)[0]
    for stretches in zip(*trials.stretches(batch), strict=True):
        assert statistics.fmean(stretches) <= 1.02
        assert max(stretches) <= 1.1


def test_a_route_keeps_to_the_hop_limit_though_a_longer_one_is_faster():
    line = [(f"n{i}", f"n{i + 1}", 0.1) for i in range(70)]
    simulation = Simulation(sketch([*line, ("n10", "n30", 50)]))
    record = flow(simulation, "n0", "n70", pps=10, seconds=2)
    simulation.run(4)
    assert len(simulation.path("n0", "n70")) == 52
    assert lost(record) == 0


def test_a_node_behind_a_hub_with_many_links_is_found():
    spokes = [("hub", f"s{i}", 1 + i / 10) for i in range(80)]
    simulation = Simulation(sketch([("a", "hub", 1), *spokes, ("s79", "d", 1)]))
    record = flow(simulation, pps=10, seconds=1)
    simulation.run(3)
    assert lost(record) == 0


def test_an_idle_route_is_removed():
    simulation = Simulation(sketch(DIAMOND, parameters={"cpn": {"idle_s": 5}}))
    flow(simulation, seconds=1)
    simulation.run(4)
    assert simulation.path("a", "d") == FAST
    simulation.run(4)
    assert simulation.query("a", "state")["connections"] == 0


def test_explain_gives_the_candidates_the_reason_and_the_switches():
    simulation = Simulation(sketch(DIAMOND))
    flow(simulation)
    simulation.at(4, lambda: simulation.set_link("b", "d", delay_ms=65))
    simulation.run(6)
    (answer,) = json.loads(json.dumps(simulation.query("a", "explain", destination="D")))[
        "explanations"
    ]
    winner, loser = answer["candidates"]
    assert (winner["path"], winner["state"], loser["path"]) == (SLOW, "in use", FAST)
    assert [link["delay_ms"] for link in loser["links"]] == pytest.approx([5, 65], rel=0.02)
    assert loser["found_by"] == "flood"
    assert answer["why"].startswith("it costs least")
    assert answer["switches"][0]["cause"] == "the path slowed"
    with pytest.raises(InputError, match="no node is named 'x'"):
        simulation.query("a", "explain", destination="x")


def test_smart_packets_train_the_rnn_of_each_node_that_they_pass():
    simulation = Simulation(sketch([("s", "a", 1), *DIAMOND]))
    flow(simulation, "s", pps=50)
    simulation.run(30)
    (rnn,) = simulation.query("a", "rnn", destination="d")["rnn"]
    q = dict(zip(rnn["links"], rnn["q"], strict=True))
    assert q["b"] > q["c"]
