"""When nodes seek a direct link, use it and drop it, in virtual time."""

from functools import partial

import pytest

from cpnd.protocol.direct.links import IDLE_S
from cpnd.protocol.direct.messages import callable_addresses, pack_address
from cpnd.routing.registry import algorithm_names
from tests.protocol.virtual import World

NODES = {"name": "s", "endpoint": "any"}, {"name": "a"}, {"name": "b"}


def talk(world, seconds, interval_s=0.05):
    return world.run(seconds, partial(world["a"].send_udp, world["b"].address), interval_s)


def path(world):
    return "".join(world["a"].ask("routes", destination="b")["routes"][0]["path"])


def attempts(machine):
    return machine.ask("counters")["counters"].get("direct_attempts", 0)


def cause(machine):
    return machine.direct.relayed_rows()[0]["cause"]


@pytest.mark.parametrize("routing", algorithm_names())
def test_traffic_brings_a_link_under_any_routing(routing):
    world = World(*NODES, routing=routing)
    world.run(5)
    assert world["a"].neighbours == {"s"}
    sent = talk(world, 4)
    world.run(1)
    assert world["a"].neighbours == {"s", "b"}
    assert len(world["b"].received) == sent


@pytest.mark.parametrize(("delay_s", "best"), [(0.01, "ab"), (0.06, "asb")])
def test_the_link_is_used_only_if_it_measures_better(delay_s, best):
    world = World(*NODES, delays={"ab": delay_s})
    talk(world, 3)
    assert "b" in world["a"].neighbours
    assert path(world) == best


def test_an_idle_link_goes_and_traffic_brings_it_back():
    world = World(*NODES)
    talk(world, 2)
    world.run(IDLE_S - 10)
    assert "b" in world["a"].neighbours
    world.run(100)
    assert [len(world[name].ask("links")["links"]) for name in "ab"] == [1, 1]
    talk(world, 3)
    assert path(world) == "ab"


def test_a_link_that_breaks_yields_to_the_relay_and_is_found_again():
    world = World(*NODES)
    talk(world, 3)
    world.block("ab")
    talk(world, 1)
    assert path(world) == "asb"
    talk(world, 10)
    assert "a firewall blocks UDP" in cause(world["a"])
    world.block()
    talk(world, 40, 0.2)
    assert path(world) == "ab"


def test_a_peer_that_restarts_is_linked_again():
    world = World(*NODES)
    talk(world, 3)
    world.start("b")
    talk(world, 5)
    assert "b" in world["a"].neighbours


def test_tries_back_off_while_traffic_stays_on_the_relay():
    world = World(*NODES)
    world.block("ab")
    sent = talk(world, 150, 1)
    assert len(world["b"].received) == sent
    assert attempts(world["a"]) == 3


def test_a_peer_that_names_other_hosts_draws_only_a_trickle_at_them():
    world = World(*NODES)
    world.block("ab")
    world["b"].claims = [f"203.0.113.{n}" for n in range(1, 50)]
    for _ in range(20):  # each restart forgets its own limits
        world.start("b")
        world.run(5, partial(world["b"].send_udp, world["a"].address), 1)
    assert 0 < len(world.strays) <= 6
    assert max(world.strays.values()) / world.now < 50  # bytes a second


def test_addresses_that_no_peer_could_have_are_not_called():
    hosts = "127.0.0.1", "0.0.0.1", "169.254.1.1", "224.0.0.1", "255.255.255.255", "::1", "ff02::1"
    offered = [*((host, 7470) for host in hosts), ("192.0.2.1", 53), ("192.0.2.1", 7470)]
    packed = [*map(pack_address, offered), (b"odd", 7470)]
    assert callable_addresses(packed) == [("192.0.2.1", 7470)]


def test_an_operator_can_switch_it_off_for_a_node_or_for_all():
    world = World(*NODES[:2], {"name": "b", "direct_links": False})
    talk(world, 3)
    assert attempts(world["a"]) == attempts(world["b"]) == 0
    assert "direct_links = false" in cause(world["a"])

    world = World(*NODES)
    talk(world, 3)
    world.reload(direct_links=False)
    talk(world, 1)
    assert (path(world), world["a"].neighbours) == ("asb", {"s"})


def test_a_file_that_lists_its_links_gets_no_others():
    world = World(*NODES, link=[{"between": ["s", name]} for name in "ab"])
    talk(world, 3)
    assert (path(world), attempts(world["a"])) == ("asb", 0)
