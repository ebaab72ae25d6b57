import msgspec
import networkx as nx
import pytest

from cpnd.routing.link_state.records import MAX_SEQUENCE, Record, Update
from cpnlab.networks import resolve_network
from tests.routing.areas.networks import counter, make_network, send, start
from tests.simulated import lost

DIAMOND = "a-b:5 b-d:5 a-c:10 c-d:10"


def diamond(links=DIAMOND, **options):
    return start(make_network({0: "a b c d"}, links, "link-state", **options))


def table(simulation, node):
    return {row["destination"]: row for row in simulation.query(node, "state")["table"]}


def assert_shortest_paths(simulation, cut=()):
    graph = nx.Graph()
    for link in simulation.network.links:
        if link.between not in cut:
            graph.add_edge(*link.between, weight=link.delay_ms)
    for node in simulation.nodes:
        best = nx.single_source_dijkstra_path_length(graph, node)
        for name, row in table(simulation, node).items():
            assert row["delay_ms"] == pytest.approx(best[name], abs=0.02)


def test_every_table_agrees_with_dijkstra():
    assert_shortest_paths(start(resolve_network("random:25").replace(routing="link-state")))


@pytest.mark.parametrize("seed", [1, 2])
def test_lost_updates_are_repeated(seed):
    simulation = start(resolve_network("random:12:degree=4").replace(routing="link-state"), seed)
    for node in simulation.nodes.values():
        router = node.algorithm.router

        def lossy(link, message, urgent=False, router=router, send=router.send):
            if router.random.random() < 0.5:
                send(link, message, urgent=urgent)

        router.send = lossy
    graph = nx.Graph(link.between for link in simulation.network.links)
    tree = nx.minimum_spanning_tree(graph)
    cut = [link.between for link in simulation.network.links if not tree.has_edge(*link.between)]
    for ends in cut:
        simulation.set_link(*ends, state="down")
    simulation.run(30)
    assert_shortest_paths(simulation, cut)


def test_a_settled_network_is_silent():
    simulation = diamond()
    simulation.run(1)
    before = counter(simulation, "link_state_updates")
    simulation.run(30)
    assert counter(simulation, "link_state_updates") == before


def test_traffic_leaves_a_dead_link_and_returns():
    simulation = diamond()
    record = send(simulation, "a", "d", 6, pps=100)
    simulation.run(1)
    assert simulation.path("a", "d") == ["a", "b", "d"]
    simulation.set_link("b", "d", state="down")
    simulation.run(2)
    assert simulation.path("a", "d") == ["a", "c", "d"]
    simulation.set_link("b", "d", state="up")
    simulation.run(3.1)
    assert simulation.path("a", "d") == ["a", "b", "d"]
    assert lost(record) < 40


def test_a_restarted_node_outbids_its_old_records():
    simulation = diamond()
    for state in ("down", "up") * 2:
        simulation.set_link("a", "b", state=state)
        simulation.run(4)
    simulation.stop_node("a")
    simulation.set_link("a", "b", state="down")
    simulation.start_node("a")
    simulation.run(1)
    assert table(simulation, "a")["b"]["hops"] == 3
    assert table(simulation, "d")["a"]["next"] == "c"
    known_to_d = simulation.nodes["d"].algorithm.protocol.table.links_of(1)
    assert list(known_to_d) == [3]


def test_a_dead_node_is_unreachable():
    simulation = diamond()
    send(simulation, "a", "d")
    simulation.run(1)
    simulation.stop_node("d")
    simulation.run(3)
    assert table(simulation, "a")["d"]["next"] is None
    assert simulation.path("a", "d") == []


@pytest.mark.parametrize(("metric", "path"), [("delay", "abd"), ("HOPS", "ad"), ("goal", "acd")])
def test_metrics(metric, path):
    simulation = diamond(DIAMOND + " a-d:50", metric=metric)
    simulation.set_link("b", "d", delay_ms=40)
    send(simulation, "a", "d")
    simulation.run(8)
    assert simulation.path("a", "d") == list(path)


@pytest.mark.parametrize(
    "rule", [{"avoid_nodes": ["b"]}, {"avoid_links": [["d", "b"]]}, {"path": ["d", "c", "a"]}]
)
def test_a_class_keeps_to_its_rules(rule):
    simulation = diamond(classes=[{"name": "strict", "dscp": 10, **rule}])
    record = send(simulation, "a", "d", 0.5, **{"class": "strict"})
    simulation.run(1)
    assert simulation.path("a", "d", "strict") == ["a", "c", "d"]
    assert lost(record) == 0


def test_the_better_of_two_links_is_taken():
    simulation = diamond("a-b:9 a-b:2 b-c c-d")
    assert table(simulation, "a")["d"]["next"] == "b#1"


def test_a_reload_adds_a_node():
    simulation = diamond()
    simulation.reload(make_network({0: "a b c d e"}, DIAMOND + " d-e", "link-state"))
    simulation.run(1)
    assert_shortest_paths(simulation)


def test_the_last_sequence_number_starts_no_endless_flood():
    simulation = diamond()
    algorithm = simulation.nodes["b"].algorithm
    algorithm.on_message(algorithm.router.links[4], Update([Record(1, MAX_SEQUENCE, b"")]))
    simulation.run(5)
    before = counter(simulation, "link_state_updates")
    simulation.run(5)
    assert counter(simulation, "link_state_updates") == before


def test_a_truncated_record_does_not_decode():
    with pytest.raises(msgspec.ValidationError):
        msgspec.msgpack.decode(msgspec.msgpack.encode([1, 1, b"short"]), type=Record)
