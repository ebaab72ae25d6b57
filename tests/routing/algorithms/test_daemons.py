"""The conformance suite's other half: every registered algorithm, on real daemons."""

import json

import pytest

from cpnd.routing.registry import algorithm_names
from cpnlab.netns.lab import Lab
from cpnlab.netns.process import wait_until
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from tests.routing.networks import network_of

PACKETS = 100


@pytest.mark.root
@pytest.mark.parametrize("routing", algorithm_names())
def test_it_carries_ping_and_a_steady_flow_through_a_relay(routing):
    network = network_of("a-b:0 b-c:0", routing, areas={"a": 1, "b": 1, "c": 2})
    with Lab(network, ga=False, adjustable=False) as lab:
        lab.hosts["a"].run("ping", "-c", "3", "-i", "0.05", "-w", "20", lab.address("c"))
        record = lab.add_flow(Flow(source="a", destination="c", pps=250, start=lab.now))
        wait_until(lambda: record.received_count >= PACKETS, "the flow's packets", 20)
        assert record.received_count >= 0.5 * record.sent_count
        assert not record.duplicates
        # AntNet 1.0 starts with even odds, so its relay has no likeliest hop until an ant returns.
        wait_until(lambda: lab.path("a", "c")[:2] == ["a", "b"], "the route to be shown", 20)
        assert json.dumps(lab.query("a", "state")) != "{}"


@pytest.mark.root
def test_antnet_learns_and_loses_on_real_daemons_as_in_the_simulator():
    """Only the simulator lets a backward ant jump the queue, which here is full on its way."""
    ants = {"ant_interval_s": 0.05, "max_ants": 0}
    network = network_of("a-b:5", "antnet", parameters=ants, rate_mbps=1, queue_ms=400)
    figures = []
    with Lab(network, ga=False) as lab:
        for testbed in lab, Simulation(network, ga=False):
            times = {"start": testbed.now + 0.1, "stop": testbed.now + 3.1}
            record = testbed.add_flow(Flow(source="b", destination="a", pps=140, **times))
            testbed.run(3.8)
            (trip,) = testbed.query("a", "state")["trips"]
            figures.append((trip["mean_ms"], record.summary()["loss_percent"]))
    (real_ms, real_loss), (simulated_ms, simulated_loss) = figures
    assert real_ms == pytest.approx(simulated_ms, abs=60)
    assert real_loss == pytest.approx(simulated_loss, abs=6) and simulated_loss > 8
