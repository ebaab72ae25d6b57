"""The pace on hard lines: trials of `cpnlab bench links`, in virtual time."""

import pytest

from cpnlab.benchmarks.links.runs import Run, simulate
from cpnlab.benchmarks.links.trials import all_trials
from cpnlab.networks import sketch
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

TRIALS = {trial.name: trial for trial in all_trials(None)}


def run(name, tunnel="cpnd", seed=1):
    return simulate(Run(TRIALS[name], tunnel, "cubic", seed, TRIALS[name].seconds, False))


@pytest.mark.parametrize(
    ("name", "share"),
    [
        ("unequal-lines-better", 0.965),
        ("long", 0.88),
        ("wifi", 0.85),
        ("busy-receiver", 0.85),
        ("wander", 0.9),
        ("rerouted", 0.88),
        ("policer", 1.2),
    ],
)
def test_an_upload_keeps_up_with_a_plain_tunnel(name, share):
    assert run(name)["goodput_mbps"] > share * run(name, "plain")["goodput_mbps"]


@pytest.mark.parametrize("seed", [3, 6])
def test_a_lossy_hop_is_paced_before_a_queue_makes_repairs_late(seed):
    assert run("lossy", seed=seed)["goodput_mbps"] > 33


def test_late_packets_are_not_taken_for_lost():
    assert run("reordering")["repeats"] < 30


def test_a_stream_that_never_filled_the_line_is_not_held_back():
    ours, plain = run("video-stranger"), run("video-stranger", "plain")
    assert ours["p95_ms"] < 1.05 * plain["p95_ms"]
    assert ours["loss_percent"] < 0.5


@pytest.mark.parametrize("seed", [1, 2])
def test_nodes_that_fill_one_downlink_keep_its_queue_short(seed):
    figures = run("one-downlink", seed=seed)
    assert figures["p95_ms"] < 80
    assert figures["goodput_mbps"] > 0.85 * 25


def test_tcp_does_not_flee_the_losses_that_it_causes():
    """The quick path has a short queue, which an upload overflows on any path."""
    links = [("a", "d", 5, {"queue_ms": 5}), ("a", "b", 40), ("b", "d", 40)]
    simulation = Simulation(sketch(links, {"capacity_mbps": 5}))
    simulation.add_flow(Flow(source="a", destination="d", protocol="tcp", connections=8))
    simulation.run(12)
    assert simulation.path("a", "d") == ["a", "d"]
    assert simulation.query("a", "routes")["routes"][0]["switches"] == 0
