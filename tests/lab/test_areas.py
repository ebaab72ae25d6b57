from collections import Counter

import networkx as nx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpnd.files import InputError
from cpnlab.areas import split_into_areas
from cpnlab.networks import resolve_network
from tests.routing.areas.networks import make_network


def area_sizes(network, count):
    """Also checks that the areas are numbered from 1, and that each is connected."""
    graph = nx.Graph(link.between for link in network.all_links())
    graph.add_nodes_from(node.name for node in network.nodes)
    sizes = Counter(node.area for node in network.nodes)
    assert sorted(sizes) == list(range(1, count + 1))
    for area in sizes:
        assert nx.is_connected(graph.subgraph(n.name for n in network.nodes if n.area == area))
    return sorted(sizes.values())


@settings(max_examples=30)
@given(st.integers(2, 30), st.sampled_from([2, 3, 6]), st.integers(1, 1000), st.data())
def test_any_network_splits_into_connected_areas(nodes, degree, seed, data):
    count = data.draw(st.integers(1, nodes))
    network = resolve_network(f"random:{nodes}:degree={degree}:seed={seed}")
    area_sizes(split_into_areas(network, count), count)


def test_a_grid_splits_evenly_and_the_same_each_time():
    grid = resolve_network("grid:8x8")
    assert area_sizes(split_into_areas(grid, 4), 4) == [16] * 4
    assert split_into_areas(grid, 4) == split_into_areas(grid, 4)


def test_deltacom_splits_about_evenly(shared_data):
    sizes = area_sizes(resolve_network(f"{shared_data}/zoo/Deltacom.gml:areas=5"), 5)
    assert 20 <= sizes[0] <= sizes[-1] <= 25


def test_a_full_mesh_splits():
    network = make_network({0: "a b c d"}, "")
    nodes = [node.model_copy(update={"endpoint": "192.0.2.1:1"}) for node in network.nodes]
    assert area_sizes(split_into_areas(network.replace(nodes=nodes), 2), 2) == [2, 2]


def test_each_part_of_a_network_needs_an_area():
    network = make_network({0: "a b c d e"}, "a-b c-d")
    assert area_sizes(split_into_areas(network, 3), 3) == [1, 2, 2]
    with pytest.raises(InputError, match="at least 3 areas"):
        split_into_areas(network, 2)


@pytest.mark.parametrize("count", [0, 5])
def test_an_impossible_count_is_refused(count):
    with pytest.raises(InputError, match="1 to 4 areas"):
        split_into_areas(resolve_network("diamond"), count)
