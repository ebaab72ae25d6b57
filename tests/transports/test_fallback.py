"""When links over TCP begin and end, in virtual time."""

import itertools

import pytest

from cpnd.transports.fallback import MAX_CALLED, TcpFallback
from tests.protocol.virtual import DELAY_S, World


class Wires:
    """One machine's connections. `World.block` stops only UDP."""

    numbers = itertools.count(1)

    def __init__(self, machine):
        self.machine, self.far_ends, self.calls = machine, {}, 0
        self.fallback = machine.node.attach(TcpFallback, self)
        self.fallback.configure(machine.world.network, machine.node.link_plans.listed)
        by_udp = machine.datagram
        machine.datagram = lambda data, remote, *more: (
            self._carry(data, remote) if self.is_stream(remote) else by_udp(data, remote, *more)
        )
        machine.tcp = self
        machine.settle()

    def is_stream(self, address):
        return address[0] == "fe80::"

    def call(self, target):
        self.calls, stream = self.calls + 1, ("fe80::", next(self.numbers))
        far = self.machine.world.by_ip[target[0]]
        if far.running:
            self.far_ends[stream], far.tcp.far_ends[stream] = far.tcp, self
            self._later(lambda: self.fallback.on_open(stream))
        else:
            self._later(lambda: self.fallback.on_closed(stream, "refused"))
        return stream

    def close(self, stream):
        if far := self.far_ends.pop(stream, None):
            far.far_ends.pop(stream)
            far._later(lambda: far.fallback.on_closed(stream, "closed"))

    def _carry(self, data, stream):
        if far := self.far_ends.get(stream):
            far._later(lambda: far.machine.engine.receive_datagram(data, stream, ("", 0)))

    def _later(self, action):
        def act(_):
            if self.machine.running:
                self.machine.node.set_time(self.machine.world.now)
                action()
                self.machine.settle()

        self.machine.world.clock.call_at(self.machine.world.now + 2 * DELAY_S, act, None)


def world_of(public, hidden, **more):
    nodes = [{"name": n, "endpoint": f"198.18.0.{i}"} for i, n in enumerate(public, 1)]
    world = World(*nodes, *({"name": name, "nat": "random"} for name in hidden), **more)
    for machine in world.machines.values():
        Wires(machine)
    world.run(1)
    return world


def test_an_idle_network_whose_udp_works_never_calls():
    world = world_of("ab", "cd")
    world.run(600)
    assert [machine.tcp.calls for machine in world.machines.values()] == [0] * 4


@pytest.mark.parametrize("routing", ["cpn", "link-state", "antnet"])
def test_udp_takes_over_again_with_nothing_lost_in_either_direction(routing):
    world = world_of("s", "lh", routing=routing, direct_links=False)
    laptop, home = world["l"], world["h"]
    world.block("sl")
    both = lambda: (laptop.send_udp(home.address), home.send_udp(laptop.address))  # noqa: E731
    world.run(15, both)
    assert len(laptop.tcp.far_ends) == 1 and home.received and laptop.received
    world.run(1)
    laptop.received.clear()
    home.received.clear()
    world.block()
    sent = world.run(25, both)
    world.run(1)
    assert len(laptop.received) == len(home.received) == sent
    assert not laptop.tcp.far_ends
    assert [len(each.ask("links")["links"]) for each in (laptop, world["s"])] == [1, 2]


def test_two_that_call_each_other_keep_one_connection():
    world = world_of("ab", "")
    world.block("ab")
    world.run(90)
    assert len(world["a"].tcp.far_ends) == 1 and world["a"].neighbours == {"b"}
    calls = world["a"].tcp.calls + world["b"].tcp.calls
    world.run(300)
    assert world["a"].tcp.calls + world["b"].tcp.calls == calls


def test_a_dead_peer_is_called_about_once_a_minute():
    world = world_of("ab", "c")
    world["b"].running = False
    world.run(300)
    before = world["c"].tcp.calls
    world.run(600)
    assert 9 <= world["c"].tcp.calls - before <= 11
    assert world["c"].tcp.fallback.cause(world["b"].node.id) == "refused"


def test_a_node_calls_only_so_many_peers():
    servers = [f"s{n}" for n in range(MAX_CALLED + 2)]
    links = [{"between": [name, "l"]} for name in servers]
    world = world_of(servers, "l", link=links)
    world.block(*(link["between"] for link in links))
    world.run(150)
    assert len(world["l"].tcp.far_ends) == len(world["l"].neighbours) == MAX_CALLED
