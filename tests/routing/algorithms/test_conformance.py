"""What every registered algorithm must do, in virtual time. Installed plug-ins are included."""

import json
from itertools import pairwise
from random import Random

import pytest

from cpnd.routing.registry import BUILT_IN, algorithm_names, find_algorithm
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from tests.routing.algorithms.arbitrary import arbitrary_message
from tests.routing.networks import network_of

# A ladder: a-b-c-d is the best way by delay and by hops, and no one link or node cuts it.
LADDER = "a-b:2 b-c:2 c-d:2 a-e:4 e-f:4 f-g:4 g-d:4 b-f:5 c-g:5"
AREAS = {"a": 1, "b": 1, "e": 1, "f": 1, "c": 2, "d": 2, "g": 2}
LEARN_S = 4
RECOVER_S = 4
MOST_HOPS = 6  # on average: the longest path without a loop

every_built_in = pytest.mark.parametrize("routing", BUILT_IN)
every_algorithm = pytest.mark.parametrize("routing", algorithm_names())


def start(routing, links=LADDER, seed=1, **options):
    return Simulation(network_of(links, routing, areas=AREAS, **options), seed)


def send(sim, source="a", destination="d", seconds=None, pps=20, **options):
    stop = sim.now + seconds if seconds else None
    flow = Flow(source=source, destination=destination, pps=pps, bytes=64, stop=stop, **options)
    return sim.add_flow(flow)


def running(routing, **options):
    sim = start(routing, **options)
    record = send(sim)
    sim.run(LEARN_S)
    return sim, record


def assert_flowing(sim, record):
    """The same flow goes on, so a path that it was given earlier is put to the test."""
    sent, received, crossed = record.sent_count, record.received_count, data_crossings(sim)
    sim.run(2)
    sent, received = record.sent_count - sent, record.received_count - received
    assert received >= sent - 2 > 0
    assert data_crossings(sim) - crossed <= MOST_HOPS * sent
    path = sim.path(record.flow.source, record.flow.destination)
    assert path and len(set(path)) == len(path)
    return path


def data_crossings(sim, only=None):
    return sum(
        sim.hosts[name].engine.link_counts(hop).data_packets
        for name, node in sim.nodes.items()
        for hop, link in node.algorithm.router.links.items()
        if only in (None, node.algorithm.router.names[link.peer])
    )


def state_size(sim):
    return sum(node.algorithm.state_size() for node in sim.nodes.values())


@every_algorithm
def test_it_delivers_between_all_nodes(routing):
    sim = start(routing)
    sim.run(2)
    pairs = [(a, b) for a in sim.nodes for b in sim.nodes if a != b]
    records = [send(sim, *pair, seconds=2, pps=5) for pair in pairs]
    sim.run(4)
    assert sum(r.received_count for r in records) >= 0.98 * sum(r.sent_count for r in records)
    assert all(record.received_count and not record.duplicates for record in records)


@every_algorithm
def test_it_routes_around_a_failed_link_and_uses_it_again(routing):
    sim, record = running(routing)
    *_, last, end = assert_flowing(sim, record)
    sim.set_link(last, end, state="down")
    sim.run(RECOVER_S)
    *_, other, end = assert_flowing(sim, record)
    assert other != last
    sim.set_link(last, end, state="up")
    sim.run(2)
    sim.set_link(other, end, state="down")
    sim.run(RECOVER_S)
    assert assert_flowing(sim, record)[-2] == last


@every_algorithm
def test_it_routes_around_a_failed_node(routing):
    sim, record = running(routing)
    failed = assert_flowing(sim, record)[-2]
    sim.stop_node(failed)
    sim.run(RECOVER_S)
    assert failed not in assert_flowing(sim, record)


@every_algorithm
def test_nothing_circles_while_the_destination_is_gone_and_it_is_found_again(routing):
    sim = start(routing)
    send(sim, seconds=4)
    sim.run(3)
    sim.stop_node("d")
    sim.run(3)
    crossed = data_crossings(sim)
    sim.run(1)
    assert data_crossings(sim) == crossed
    sim.start_node("d")
    record = send(sim)
    sim.run(2 * RECOVER_S)
    assert_flowing(sim, record)


@every_algorithm
def test_it_uses_the_second_of_two_links_to_one_neighbour(routing):
    sim, record = running(routing, links="a-b:1 a-b:3 b-d:1 b-d:3")
    for ends in ("ab", "bd"):
        sim.set_link(*ends, 0, state="down")
    sim.run(RECOVER_S)
    assert assert_flowing(sim, record) == ["a", "b", "d"]


@every_algorithm
def test_a_reload_can_replace_a_relay_with_a_new_node(routing):
    sim, record = running(routing, links="a-b b-d", names="adb")
    grown = network_of("a-b b-d a-c c-d", routing, names="adbc", areas=AREAS)
    sim.reload(grown)
    sim.run(2)
    nodes = [node for node in sim.network.nodes if node.name != "b"]
    sim.stop_node("b")
    sim.reload(grown.replace(nodes=nodes, links=grown.links[2:]))
    sim.run(RECOVER_S)
    assert assert_flowing(sim, record) == ["a", "c", "d"]


@every_algorithm
def test_its_state_stops_growing_while_flows_and_links_come_and_go(routing):
    sim, sizes = start(routing, links="a-b b-d a-c c-d"), []
    for _ in range(12):
        for source, destination in pairwise("adbca"):
            send(sim, source, destination, seconds=1, pps=5)
        for state in ("down", "up"):
            sim.set_link("b", "d", state=state)
            sim.run(2)
        sizes.append(state_size(sim))
    assert 0 < max(sizes[8:]) <= 1.25 * max(sizes[:6]), sizes


@every_algorithm
def test_no_message_from_a_neighbour_breaks_a_node_or_fills_its_tables(routing):
    sim, _ = running(routing, links="a-b b-d a-c c-d")
    random, router = Random(1), sim.nodes["b"].algorithm.router
    for _ in range(10):
        for kind in find_algorithm(routing).messages:
            for _ in range(20):
                if (message := arbitrary_message(kind, random)) is not None:
                    router.send(random.choice(list(router.links.values())), message)
        sim.run(0.1)
    sim.run(1)
    for name in sim.nodes:
        json.dumps([sim.query(name, topic) for topic in ("routes", "state")], allow_nan=False)
    assert state_size(sim) < 2000


@every_algorithm
def test_a_seed_repeats_its_run(routing):
    def run():
        sim = start(routing, seed=7, jitter_ms=0.5)
        record = send(sim)
        sim.run(2)
        return record.summary(), sim.control_bytes, sim.query("a", "state")

    assert run() == run()


@every_built_in
def test_it_keeps_a_class_off_the_nodes_that_the_class_avoids(routing):
    classes = [{"name": "wary", "dscp": 10, "avoid_nodes": ["b"]}]
    sim = start(routing, links="a-b:2 b-d:2 a-c:5 c-d:5", classes=classes)
    sim.run(1)
    record = send(sim, seconds=2, class_name="wary")
    sim.run(3)
    assert record.received_count >= record.sent_count - 2 > 0
    assert data_crossings(sim, only="b") == 0
