"""Gradient routing on simulated nodes, where spare capacity comes from measured load."""

import pytest
from pydantic import ValidationError

from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from tests.routing.networks import counted, network_of

KITE = "a-b b-e a-c c-d d-e"
BULK = [{"name": "bulk", "dscp": 8}]


def flow(**options):
    """About 0.65 Mbit/s on the wire."""
    return Flow(source="a", destination="e", pps=70, **options)


def paths(sim):
    return ["".join(row["path"]) or row["state"] for row in sim.query("a", "state")["flows"]]


def test_each_flow_gets_a_path_with_room_or_is_blocked_until_there_is_one():
    sim = Simulation(network_of(KITE, parameters={"flow_mbps": 0.65}, rate_mbps=1))
    first = sim.add_flow(flow(start=0.5, stop=6))
    second, third = (sim.add_flow(flow(start=at)) for at in (2, 4))
    sim.run(5.8)
    assert paths(sim) == ["abe", "acde", "blocked"]
    assert (counted(sim, "flows_admitted"), counted(sim, "flows_blocked")) == (2, 1)
    assert counted(sim, "flow_blocked") == third.sent_count > 0
    sim.run(2)
    assert paths(sim)[2] == "abe"
    assert third.received_count > 0
    assert first.received_count == first.sent_count
    assert not second.reordered


def test_a_repaired_flow_is_counted_once():
    sim = Simulation(network_of(KITE))
    sim.add_flow(flow(start=0.5))
    sim.at(1, lambda: sim.set_link("b", "e", state="down"))
    sim.run(2)
    assert (paths(sim), counted(sim, "flows_admitted")) == (["acde"], 1)


def test_a_class_has_weights_of_its_own():
    parameters = {"classes": {"Bulk": {"beta": 0.6, "gamma": 0.2}}}
    sim = Simulation(network_of(KITE, parameters=parameters, classes=BULK, rate_mbps=2))
    for each in (flow(start=0.5), flow(start=2, class_name="bulk"), flow(start=3)):
        sim.add_flow(each)
    sim.run(3.5)
    assert paths(sim) == ["abe", "acde", "abe"]


def test_weights_for_an_unknown_class_are_refused():
    with pytest.raises(ValidationError, match="no class is named 'bluk'; did you mean 'bulk'"):
        network_of(KITE, parameters={"classes": {"bluk": {"beta": 0.6}}}, classes=BULK)
