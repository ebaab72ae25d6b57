"""The conformance suite's other half: every registered algorithm, on real daemons."""

import json

import pytest

from cpnd.routing.registry import algorithm_names
from cpnlab.netns.lab import Lab
from cpnlab.netns.process import wait_until
from cpnlab.scenario import Flow
from tests.algorithms.networks import network_of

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
