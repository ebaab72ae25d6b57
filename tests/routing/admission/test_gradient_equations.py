"""PGBR's formulas and its discovery, on links whose loads the tests set."""

import pytest
from pytest import approx

from cpnd.routing.admission import ant_colony
from cpnd.routing.admission.ant_colony import Ant, AntColony
from cpnd.routing.admission.gradient import Gradient, GradientParameters, nearness
from cpnlab.experiments.gradient.reservations import ReservedNetwork
from tests.routing.networks import network_of

KITE = "1-2 2-5 1-3 3-4 4-5"  # two hops by way of node 2, and three by way of 3 and 4


def settled(links, loads_mbps=(), kind=Gradient, **parameters):
    """Links of 100 Mbit/s, after the hop counts and the load adverts have spread."""
    names = sorted(set(links.replace("-", " ").split()))
    network, parameters = network_of(links, names=names), kind.Parameters(**parameters)
    everyone = range(1, len(names) + 1)
    world = ReservedNetwork(network, everyone, 100e6, 1, lambda router: kind(router, parameters))
    for (node, peer), mbps in dict(loads_mbps).items():
        world.routers[node].links[peer].load_bps = mbps * 1e6
    world.run_until(5)
    return world


def gradients(world, node, destination):
    rows = world.algorithms[node].inspect("state", {})["gradients"]
    return {int(r["next"]): r["gradient"] for r in rows if r["destination"] == str(destination)}


@pytest.mark.parametrize(("node_hops", "expected"), [(0, 1), (1, 0.75), (3, 0.25), (5, -0.25)])
def test_equation_2(node_hops, expected):
    # With H_s = 100, a source three hops away has H_f = 97, and a node has H_j = 100 − its hops.
    assert nearness(3, node_hops) == approx(expected)


def test_equation_3_is_the_spare_share_of_all_a_nodes_links():
    world = settled(KITE, {(2, 1): 20, (2, 5): 70})
    assert world.algorithms[2].spare_share() == approx(110 / 200)


def test_equation_1():
    world = settled(KITE, {(1, 2): 40, (2, 1): 20, (2, 5): 70, (3, 4): 10})
    # By 2: 0.2 × 0.55 + 0.2 × 0.6 + 0.6 × 2/3. By 3: 0.2 × 0.95 + 0.2 × 1 + 0.6 × 1/3.
    assert gradients(world, 1, 5) == approx({2: 0.63, 3: 0.59}, abs=1e-4)


@pytest.mark.parametrize(
    ("beta", "gamma", "path"), [(0.2, 0.6, (1, 2, 5)), (0.4, 0.4, (1, 3, 4, 5))]
)
def test_figure_4_the_weights_choose_between_a_short_path_and_an_idle_one(beta, gamma, path):
    world = settled(KITE, {(1, 2): 50, (2, 5): 50}, beta=beta, gamma=gamma)
    assert world.request(1, 5, 1e6, 10) == path


def test_load_is_advertised_only_past_the_threshold():
    world = settled(KITE, load_threshold=0.1)
    for mbps, expected in [(10, 0.8), (30, 0.77)]:  # Φ = 0.95, and then 0.85
        world.routers[2].links[5].load_bps = mbps * 1e6
        world.run_until(world.now + 1)
        assert gradients(world, 1, 5)[2] == approx(expected, abs=1e-4)


def test_figure_3_discovery_does_not_return_to_a_forbidden_node():
    # From 2, the steepest link leads back to 1; the next steepest leads to 6.
    links = "1-4 4-2 2-1 2-6 6-7 1-3 3-7 6-5"
    world = settled(links, {(1, 3): 100, (1, 2): 100, (2, 6): 90}, beta=0.4, gamma=0.4)
    assert gradients(world, 2, 7)[1] > gradients(world, 2, 7)[6]
    assert world.request(1, 7, 1e6, 10) == (1, 4, 2, 6, 7)


def test_discovery_backtracks_from_a_dead_end():
    world = settled(KITE, {(2, 5): 100})
    assert gradients(world, 1, 5)[2] > gradients(world, 1, 5)[3]
    assert world.request(1, 5, 1e6, 10) == (1, 3, 4, 5)


@pytest.mark.parametrize(("max_hops", "path"), [(3, (1, 3, 4, 5)), (2, None)])
def test_the_length_limit_ends_a_discovery(max_hops, path):
    assert settled(KITE, {(1, 2): 100}, max_hops=max_hops).request(1, 5, 1e6, 10) == path


def test_flows_are_blocked_while_every_path_is_full():
    world = settled(KITE)
    paths = [world.request(1, 5, 60e6, hold_s=10) for _ in range(3)]
    assert paths == [(1, 2, 5), (1, 3, 4, 5), None]
    world.run_until(20)
    assert world.request(1, 5, 60e6, 10) == (1, 2, 5)


def test_a_link_without_a_rate_has_the_default_one():
    world = settled("1-2", {(1, 2): 3}, default_rate_mbps=10)
    link = world.routers[1].links[2]
    link.rate_bps = None
    assert world.algorithms[1].spare_bps(link) == 7e6
    assert GradientParameters().default_rate_mbps == 100


@pytest.mark.parametrize(("spare", "steps"), [(0, 80), (0.2, 17), (0.5, 1), (1, 0)])
def test_an_ant_is_held_up_where_capacity_is_short(spare, steps):
    assert ant_colony.hold_steps(spare) == steps  # 80 e^(−0.075 s), with s in percent


def test_an_ant_marks_the_way_back_to_its_source():
    world = settled(KITE, kind=AntColony, ant_interval_s=86_400)
    node = world.algorithms[5]
    node.on_message(world.routers[5].links[2], Ant(source=1, destination=5, hops=1, age=1))
    # Its age is now 2, so Δ = 0.08 / 2 + 0.005.
    assert node.rows == {1: approx({2: 0.545 / 1.045, 4: 0.5 / 1.045})}


@pytest.mark.parametrize(("loads", "path"), [({}, (1, 2, 5)), ({(2, 5): 95}, (1, 3, 4, 5))])
def test_ants_lead_flows_to_the_shortest_path_that_is_not_busy(loads, path):
    world = settled(KITE, loads, kind=AntColony)
    world.run_until(20)
    assert world.request(1, 5, 1e6, 10) == path
