"""How a source chooses among the gateways to one subnet, in virtual time."""

from functools import partial

import pytest

from cpnd.protocol.plan import wire_prefix
from tests.protocol.virtual import World

PRINTER = "192.168.1.9"


def make_world(near_s=0.005, far_s=0.03, **more):
    """The client c, and the gateways n and f."""
    gateways = ({"name": name, "subnets": "192.168.1.0/24"} for name in "fn")
    links = [{"between": ["c", name]} for name in "fn"]
    return World({"name": "c"}, *gateways, link=links, delays={"cn": near_s, "cf": far_s}, **more)


def send(world, seconds, flow=1):
    return world.run(seconds, partial(world["c"].send_udp, PRINTER, flow))


def flows(machine):
    return {flow for _, flow in machine.received}


@pytest.mark.parametrize("routing", ["cpn", "link-state"])
@pytest.mark.parametrize("delays_s", [(0.001, 0.002), (0.005, 0.03), (0.04, 0.1)])
def test_the_best_serves_and_the_other_takes_over_within_a_second(routing, delays_s):
    world = make_world(*delays_s, routing=routing)
    world.run(3)
    sent = send(world, 3)
    world.run(0.1)
    assert (len(world["n"].received), world["f"].received) == (sent, [])
    world["n"].running, killed_at = False, world.now
    send(world, 2)
    assert world["f"].received[0][0] - killed_at < 1


def test_a_gateway_loses_only_the_prefix_that_it_cannot_reach_and_only_to_one_that_can():
    lans = ["192.168.1.0/24", "192.168.2.0/24"]
    gateways = ({"name": name, "subnets": lans} for name in "fn")
    links = [{"between": ["c", name]} for name in "fn"]
    world = World({"name": "c"}, *gateways, link=links, delays={"cn": 0.005, "cf": 0.03})

    def takers(flow):
        world.run(1, partial(world["c"].send_udp, PRINTER, flow))
        world["c"].send_udp(PRINTER, flow + 1)
        world["c"].send_udp("192.168.2.9", flow + 2)
        world.run(0.2)
        return [name for each in (1, 2) for name in "fn" if flow + each in flows(world[name])]

    assert takers(10) == ["n", "n"]
    world["n"].node.gateways.set_lost([wire_prefix(lans[0])])
    assert takers(20) == ["f", "n"]
    world["f"].node.gateways.set_lost([wire_prefix(lans[0])])
    assert takers(30) == ["n", "n"]


def test_a_pause_in_the_traffic_does_not_hide_a_death():
    world = make_world()
    send(world, 1)
    world.run(2)
    world["n"].running = False
    world.run(0.9)
    world["c"].send_udp(PRINTER)
    world.run(0.1)
    assert world["f"].received


def test_a_flow_stays_where_it_is_and_new_ones_take_the_best():
    world = make_world()
    world["n"].running = False
    send(world, 3)
    world.start("n")
    send(world, 5)
    send(world, 1, flow=2)
    assert (flows(world["f"]), flows(world["n"])) == ({1}, {2})


@pytest.mark.parametrize("outage_s", [0.7, 3])
def test_an_outage_of_the_sources_own_line_moves_no_flow(outage_s):
    world = make_world()
    send(world, 2)
    world.block("cn", "cf")
    send(world, outage_s)
    world.block()
    send(world, 3)
    assert world["n"].received[-1][0] > world.now - 0.1
    assert not world["f"].received


def test_each_class_ranks_by_its_own_goal():
    gateways = ({"name": name, "subnets": "192.168.1.0/24"} for name in "fn")
    world = World(
        *({"name": "c"}, {"name": "m"}, *gateways),
        link=[{"between": list(pair)} for pair in ("cf", "cm", "mn")],
        delays={"cf": 0.06},
        **{"class": [{"name": "short", "goal": "hops", "ports": 2}]},
    )
    for flow in 1, 2:
        send(world, 1, flow)
    assert (flows(world["n"]), flows(world["f"])) == ({1}, {2})
