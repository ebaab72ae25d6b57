"""Built-in networks, writing a network file, and the command."""

import json
import tomllib

import networkx
import pytest
from typer.testing import CliRunner

from cpnd.config import Network
from cpnd.files import InputError
from cpnlab.main import build_app
from cpnlab.networks import dump_network, resolve_network


def graph_of(spec):
    links = resolve_network(spec).links
    return networkx.Graph((*link.between, {"weight": link.delay_ms}) for link in links)


@pytest.mark.parametrize(
    ("spec", "nodes", "links"),
    [
        ("diamond", 4, 4),
        ("cpn-testbed", 26, 55),
        ("grid:3x4", 12, 17),
        ("Ring:7", 7, 7),
        ("random:40:degree=3", 40, 60),
        ("random:5:degree=100", 5, 10),
        ("scale-free:30", 30, 56),
        ("abilene", 11, 14),
        ("sndlib/abilene", 12, 15),
        ("gabriel/25/0", 25, 40),
    ],
)
def test_built_in_networks_are_connected_and_of_their_size(spec, nodes, links):
    graph = graph_of(spec)
    assert (len(graph), len(graph.edges)) == (nodes, links)
    assert networkx.is_connected(graph)


def test_the_diamond_has_a_fast_and_a_slow_path():
    graph = graph_of("diamond")
    assert [networkx.path_weight(graph, path, "weight") for path in ("abd", "acd")] == [10, 20]


def test_a_seed_repeats_its_network():
    first, again, other = (resolve_network(f"random:20:seed={seed}") for seed in (1, 1, 2))
    assert first == again != other


def test_a_generator_takes_link_figures():
    links = resolve_network("ring:30:delay_ms=2..3:rate_mbps=10").links
    assert all(2 <= link.delay_ms <= 3 and link.rate_mbps == 10 for link in links)
    assert len({link.delay_ms for link in links}) > 20


def test_only_real_coordinates_are_kept():
    assert resolve_network("abilene").node("Chicago").latitude == pytest.approx(41.85)
    assert resolve_network("gabriel/25/0").nodes[0].latitude is None


def test_a_name_may_ask_for_areas():
    assert {node.area for node in resolve_network("grid:4x4:areas=3").nodes} == {1, 2, 3}


def test_a_file_comes_before_a_built_in_name_and_says_what_it_assumed(tmp_path, caplog):
    (tmp_path / "diamond").write_text("from,to\nx,y\n")
    assert len(resolve_network("diamond", tmp_path).nodes) == 2
    assert caplog.messages == [
        "diamond: 2 nodes, 1 link. Assumed: 1 ms, for 1 link of unknown length."
    ]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("diamnod", "did you mean 'diamond'"),
        ("lost.gml", "No such file"),
        (".", "a folder"),
        ("grid:9", "as in grid:4x5"),
        ("ring:1", "2 to 65,535 nodes"),
        ("grid:9999x9999", "2 to 65,535 nodes"),
        ("random:60000:degree=50", "more than 200,000 links"),
        ("ring:5:degree=3", "unknown option"),
        ("ring:5:delay_ms=slow", "needs a number"),
    ],
)
def test_bad_names_are_explained(spec, message):
    with pytest.raises(InputError, match=message):
        resolve_network(spec)


def test_a_dumped_network_loads_as_itself():
    names = ['say "x" \\', "東京 🙂"]
    network = Network.model_validate(
        {
            "routing": "antnet-1.0",
            "parameters": {"antnet-1.0": {}},
            "node": [{"name": name, "addresses": f"10.0.0.{len(name)}/24"} for name in names],
            "link": [{"between": names, "delay_ms": 1e-7}],
            "class": [{"name": "v", "goal": {"delay": 1, "loss": 0.5}, "avoid_links": [names]}],
        }
    )
    assert Network.model_validate(tomllib.loads(dump_network(network))) == network


def test_import_prints_the_file_and_one_line_beside_it():
    run = CliRunner().invoke(build_app(), ["import", "abilene", "--rate-mbps", "10"])
    assert {link["rate_mbps"] for link in tomllib.loads(run.stdout)["link"]} == {10}
    assert run.stderr == "abilene: 11 nodes, 14 links. Assumed: delay is distance at 200 km/ms.\n"
    run = CliRunner().invoke(build_app(), ["import", "diamond", "--json"])
    assert len(json.loads(run.stdout)["nodes"]) == 4
    assert "sndlib/geant\n" in CliRunner().invoke(build_app(), ["import", "--list"]).stdout
