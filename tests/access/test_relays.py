"""A laptop lies on the fastest way between two servers, in virtual time."""

import pytest

from tests.protocol.virtual import World

DELAYS = {"ab": 0.05, "ac": 0.04, "bc": 0.04, "al": 0.002, "bl": 0.002}


def world_with(**laptop):
    servers = ({"name": name, "endpoint": name} for name in "abc")
    return World(*servers, {"name": "l", **laptop}, delays=DELAYS)


def send(world, seconds):
    """The shares of these packets that b gets, and that the laptop relays."""

    def counts():
        return len(world["b"].received), world["l"].ask("counters")["counters"]["relayed_packets"]

    before = counts()
    sent = world.run(seconds, lambda: world["a"].send_udp(world["b"].address))
    world.run(0.5)
    return tuple((new - old) / sent for old, new in zip(before, counts(), strict=True))


@pytest.mark.parametrize("blocked", [(), ("ab",)])
def test_a_node_with_no_endpoint_relays_only_while_no_other_way_works(blocked):
    world = world_with()
    world.block(*blocked)
    world.run(30)
    assert send(world, 10) == (1, 0)
    world.block("ab", "ac")
    assert send(world, 3)[0] > 0.6
    assert send(world, 3) == (1, 1)
    world.block("ab")
    assert send(world, 5)[0] == 1
    assert send(world, 5) == (1, 0)


def test_with_an_endpoint_it_relays_whenever_that_is_best():
    world = world_with(endpoint="l")
    send(world, 5)
    assert send(world, 3) == (1, 1)


def test_relay_true_makes_it_a_relay_like_any_other():
    world = world_with(relay=True)
    send(world, 5)
    assert send(world, 3) == (1, 1)


def test_relay_false_ends_its_relaying_even_where_nothing_else_works():
    world = world_with(endpoint="l")
    send(world, 5)
    *others, laptop = world.network.nodes
    world.reload(nodes=[*others, laptop.model_copy(update={"relay": False})])
    arrived, relayed = send(world, 3)
    assert arrived > 0.95 and relayed == 0
    world.block("ab", "ac")
    assert send(world, 10) == (0, 0)


@pytest.mark.parametrize("routing", ["cpn", "link-state", "distance-vector"])
def test_it_drops_what_a_source_sends_through_it_all_the_same(routing):
    world = World(*({"name": name} for name in "ab"), {"name": "l"}, routing=routing)
    world.block("ab")
    world.run(30)
    send(world, 5)
    assert send(world, 2)[0] == 1
    *others, laptop = world.network.nodes
    world["l"].node.reload(
        world.network.replace(nodes=[*others, laptop.model_copy(update={"relay": False})]),
        world.now,
    )
    for _ in range(5):
        world["a"].send_udp(world["b"].address)
    assert send(world, 2)[0] == 0
    assert world["l"].ask("counters")["drops"]["relay_refused"] >= 5
