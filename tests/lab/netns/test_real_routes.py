"""Real daemons find good paths. Limits on time are generous, as the machine may be busy."""

import itertools

import networkx
import pytest

from cpnd.config import load_network
from cpnlab.benchmarks import junk
from cpnlab.netns import wait_until
from cpnlab.netns.lab import Lab
from cpnlab.networks import resolve_network, sketch
from cpnlab.scenario import Flow

pytestmark = pytest.mark.root


def await_packets(record, count=20):
    """Wait for more packets. Returns the least mean delay of a tenth of a second among them."""
    before, since = record.received_count, max(0, len(record.summary()["timeline"]) - 1)
    wait_until(lambda: record.received_count >= before + count, "packets", 20)
    return min(p["delay_ms"] for p in record.summary()["timeline"][since:] if p["received"])


def test_a_flow_takes_the_detour_that_no_file_shows():
    network = sketch([("a", "d", 40), ("a", "b", 4), ("b", "c", 4), ("c", "d", 4)])
    with Lab(network) as lab:
        for name, node in lab.nodes.items():
            links = load_network(node.config_path).links
            assert len(links) == 2
            assert all(name in link.between and not link.delay_ms for link in links)
        record = lab.add_flow(Flow(source="a", destination="d", pps=200))
        wait_until(lambda: lab.path("a", "d") == list("abcd"), "the detour", 5)
        assert 12 <= await_packets(record, 100) < 40

        lab.link("c", "d").set(up=False)
        wait_until(lambda: lab.path("a", "d") == list("ad"), "the direct link")
        await_packets(record)


def test_traffic_crosses_nsfnet(shared_data):
    network = resolve_network(str(shared_data / "backbones" / "nsfnet-14.csv"))
    graph = networkx.Graph((*link.between, {"weight": link.delay_ms}) for link in network.links)
    names = list(graph)
    with Lab(network, ga=False) as lab:
        assert len(lab.daemons) == 14
        pairs = list(zip(names, names[7:] + names[:7], strict=True))
        records = [lab.add_flow(Flow(source=a, destination=b, pps=20)) for a, b in pairs]
        best_ms = [networkx.dijkstra_path_length(graph, *pair) for pair in pairs]

        def near_the_best():
            paths = [lab.path(*pair) for pair in pairs]
            taken_ms = sum(networkx.path_weight(graph, path, "weight") for path in paths)
            return all(paths) and taken_ms <= 1.1 * sum(best_ms)

        wait_until(near_the_best, "paths near the best", 30)
        wait_until(lambda: all(record.received_count >= 20 for record in records), "packets")
        for record, least_ms in zip(records, best_ms, strict=True):
            assert record.summary()["delay_ms"]["mean"] >= least_ms


def test_two_links_between_two_nodes_are_used_in_turn():
    with Lab(sketch([("a", "b", 40), ("a", "b", 2)]), ga=False) as lab:
        record = lab.add_flow(Flow(source="a", destination="b", pps=200))
        wait_until(lambda: await_packets(record) < 30, "the fast link")
        lab.link("a", "b", 1).set(up=False)
        wait_until(lambda: await_packets(record) >= 40, "the slow link")


def test_with_no_links_listed_every_node_links_to_every_endpoint():
    nodes = [{"name": "a", "endpoint": "a.example"}, {"name": "b", "endpoint": "b.example"}]
    network = sketch(nodes=[*nodes, {"name": "roamer"}])
    with Lab(network, ga=False, ipv6=True) as lab:
        assert not load_network(lab.nodes["a"].config_path).links
        for source, destination in itertools.permutations(lab.nodes, 2):
            lab.hosts[source].run("ping", "-c1", "-w10", lab.address(destination))
        assert all(len(lab.query(name, "links")["links"]) == 2 for name in lab.nodes)


def test_junk_and_replays_are_counted_and_the_flow_goes_on():
    table = junk.measure(rate=2000, seconds=0.2, engine="auto").to_json()["tables"][0]
    for row in table["rows"]:
        assert row["loss_percent"] == 0, row
        assert (row["dropped"] > 0) == (row["kind"] != "nothing"), row
