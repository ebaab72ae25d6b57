import pytest

from cpnd.files import InputError
from tests.routing.areas.networks import (
    INITIATOR_PATH,
    THREE_AREA_LINKS,
    THREE_AREAS,
    connection,
    counter,
    make_network,
    send,
    start,
    three_areas,
)
from tests.simulated import lost


def test_records_stay_in_their_area():
    simulation = three_areas()
    sizes = {name: simulation.query(name, "state")["link_state"] for name in simulation.nodes}
    assert sizes == {n: len(names.split()) for names in THREE_AREAS.values() for n in names.split()}
    simulation.run(1)
    before = counter(simulation, "link_state_updates", "mid", "side", "top")
    simulation.stop_node("s1")
    simulation.run(3)
    assert simulation.query("far", "areas", destination="s1")["table"][0]["next"] is None
    assert counter(simulation, "link_state_updates", "mid", "side", "top") == before
    assert counter(simulation, "outside_area") == 0


def test_traffic_within_an_area_needs_no_smart_packet():
    simulation = three_areas()
    record = send(simulation, "s1", "far", 1)
    simulation.run(1.1)
    assert lost(record) == 0
    assert simulation.path("s1", "far") == ["s1", "hub", "init", "gate", "near", "far"]
    assert counter(simulation, "smart_packets") == 0


@pytest.mark.parametrize("steer", ["never", "destination", "always"])
def test_steered_smart_packets_leave_no_rnn_in_the_last_area(steer):
    simulation = three_areas(steer=steer)
    record = send(simulation, "init", "dest", 2)
    simulation.run(2.2)
    assert lost(record) == 0
    assert simulation.path("init", "dest") == INITIATOR_PATH
    assert simulation.query("mid", "rnn")["rnn"]
    assert bool(simulation.query("top", "rnn")["rnn"]) == (steer == "never")


def test_steering_everywhere_crosses_areas_that_a_random_walk_cannot():
    names = [f"n{i}" for i in range(45)]
    areas = {area: " ".join(names[9 * area : 9 * area + 9]) for area in range(5)}
    links = " ".join(f"n{i}-n{i + step}" for step in (1, 2) for i in range(45 - step))
    answered = {}
    for steer in ("destination", "always"):
        simulation = start(make_network(areas, links, steer=steer, smart_percent=0))
        send(simulation, "n0", "n44", 0.1)
        simulation.run(0.4)
        failures = counter(simulation, "smart_hop_limit")
        answered[steer] = counter(simulation, "smart_packets") - failures
    assert answered["always"] == 25
    assert answered["destination"] < 15


@pytest.mark.parametrize("steer", ["destination", "always"])
def test_a_split_area_reaches_its_other_half(steer):
    simulation = three_areas(steer=steer)
    record = send(simulation, "s1", "far", 7, pps=50)
    simulation.run(1)
    simulation.set_link("hub", "init", state="down")
    simulation.run(3)
    assert {"side", "mid"} < set(simulation.path("s1", "far"))
    simulation.set_link("hub", "init", state="up")
    simulation.run(3.2)
    assert "init" in simulation.path("s1", "far")
    assert connection(simulation, "s1", "far") is None
    assert lost(record) < 25


def test_a_busy_connection_is_sampled_and_still_notices_a_far_failure():
    network = make_network(THREE_AREAS, THREE_AREA_LINKS + " side-other:5")
    simulation = start(network)
    record = send(simulation, "init", "dest", 5, pps=500, size=1000)
    simulation.run(1)
    data, control = simulation.data_bytes, simulation.control_bytes
    simulation.run(1)
    assert simulation.control_bytes - control < 0.03 * (simulation.data_bytes - data)
    assert lost(record) < 5
    simulation.set_link("mid", "top", state="down")
    simulation.run(3.2)
    assert "other" in simulation.path("init", "dest")
    assert lost(record) < 1.5 * 500


@pytest.mark.parametrize("keep_best", [True, False])
def test_keep_best_ends_the_chase_of_the_last_ack(keep_best):
    simulation = three_areas(keep_best=keep_best, explore_percent=50)
    send(simulation, "init", "dest", pps=100)
    simulation.run(1)
    before = simulation.query("init", "routes")["routes"][0]["switches"]
    simulation.run(4)
    assert (simulation.query("init", "routes")["routes"][0]["switches"] == before) == keep_best


@pytest.mark.parametrize(
    "rule",
    [
        {"avoid_nodes": ["gate"]},
        {"avoid_links": [["gate", "mid"]]},
        {"path": ["init", "hub", "spare", "side", "mid", "top", "dest"]},
    ],
)
def test_a_class_keeps_to_its_rules_between_areas(rule):
    simulation = three_areas(classes=[{"name": "strict", "dscp": 10, **rule}])
    record = send(simulation, "init", "dest", 1, **{"class": "strict"})
    simulation.run(1.2)
    assert "spare" in simulation.path("init", "dest", "strict")
    assert lost(record) == 0


def test_a_reload_moves_a_node_to_another_area():
    simulation = three_areas()
    record = send(simulation, "init", "mid", 3)
    simulation.run(1)
    moved = THREE_AREAS | {1: THREE_AREAS[1] + " mid", 2: "side"}
    simulation.reload(make_network(moved, THREE_AREA_LINKS))
    simulation.run(2.1)
    assert simulation.query("init", "routes")["routes"][0]["found_by"] == "link state"
    assert simulation.query("side", "areas")["table"] == []
    assert lost(record) == 0


def test_an_unknown_name_in_a_query_is_refused():
    with pytest.raises(InputError, match="did you mean 'dest'"):
        three_areas().query("init", "areas", destination="dets")
