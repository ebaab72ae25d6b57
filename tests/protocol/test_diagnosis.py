"""What a node can tell of wrong keys, shared keys and strangers."""

from random import Random

import pytest

from cpnd.keys import encode_key
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, drops, events, link_row


def trace(simulation, source, destination):
    answers = []
    simulation.nodes[source].trace(destination, None, answers.append, simulation._clock.now)
    simulation.run(3.1)
    return answers[0]


def reload_only(simulation, name, **changes):
    simulation.nodes[name].reload(simulation.network.replace(**changes), simulation._clock.now)


@pytest.mark.parametrize("routing", ["cpn", "distance-vector"])
@pytest.mark.parametrize("ends", ["ad", "da"])
def test_a_trace_fails_and_names_the_key_when_one_file_has_a_wrong_one(routing, ends):
    simulation = Simulation(sketch(DIAMOND[:2], routing=routing))
    simulation.run(2)
    assert trace(simulation, *ends)["reached"]
    *others, far = simulation.network.nodes
    wrong = far.model_copy(update={"public_key": encode_key(Random(1).randbytes(32))})
    reload_only(simulation, "a", nodes=(*others, wrong))
    simulation.run(3)
    answer = trace(simulation, *ends)
    assert (answer["reached"], answer["session"], sorted(answer["path"])) == (False, False, FAST)
    assert "public_key" in answer["cause"]


def test_a_node_answers_no_trace_from_one_that_is_not_in_its_file():
    simulation = Simulation(sketch(DIAMOND[:2]))
    assert trace(simulation, "d", "a")["reached"]
    whole = simulation.network
    reload_only(simulation, "a", nodes=whole.nodes[:2], links=whole.links[:1])
    answer = trace(simulation, "d", "a")
    assert not answer["reached"] and "a" not in answer["path"]
    assert drops(simulation, "a")["from_stranger"]


def test_two_hosts_with_one_key_are_named_at_their_neighbour_and_at_themselves():
    simulation = Simulation(sketch(DIAMOND[:1]))
    simulation.run(3)
    neighbour = simulation.nodes["b"]._neighbours.by_hop[1]
    first_incarnation = neighbour.channel.incarnation
    for incarnation in first_incarnation + 1, first_incarnation:
        assert link_row(simulation, "a", "b")["shared_key_of"] is None
        neighbour.channel.incarnation = incarnation
        simulation.nodes["b"]._neighbours.renew_sessions()
        simulation.run(3)
    for near, far in "ab", "ba":
        assert link_row(simulation, near, far)["shared_key_of"] == "b"
        assert [event["owner"] for event in events(simulation, "shared_key", near)] == ["b"]
    simulation.run(130)
    assert link_row(simulation, "a", "b")["shared_key_of"] is None
