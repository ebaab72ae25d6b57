"""Nodes in virtual time that reach each other by address, so that they can find new links."""

import struct
from collections import Counter, defaultdict
from ipaddress import ip_address
from random import Random
from types import SimpleNamespace

from cpnd.config import DEFAULT_PORT, Network
from cpnd.protocol.ciphers import SUITES
from cpnd.protocol.direct import DirectLinks
from cpnlab.generate import complete
from cpnlab.sim.clock import Clock
from cpnlab.sim.host import Host

DELAY_S = 0.01


class Machine(Host):
    """It is its own underlay. `claims` are the addresses that it offers to its peers."""

    def __init__(self, world, node):
        super().__init__(world.clock, node.name, self._deliver, lambda *event: None)
        self.world, self.ip, self.received = world, f"198.18.0.{node.id}", []
        self.claims, self.address = [self.ip], node.addresses[0].partition("/")[0]
        self.wires = defaultdict(lambda: SimpleNamespace(queued_bytes=lambda: 0))

    def _deliver(self, packet):
        self.received.append((self.world.now, *struct.unpack_from("!H", packet, 20)))

    def plug_in(self):
        if not self.node._extensions.all:
            sought = lambda peer: self.node.link_plans.plan_direct(peer)  # noqa: E731
            self.direct = self.node.attach(DirectLinks, self.node.signalling, self, sought)
        for plan in self.node.link_plans.listed:
            self.node.set_link_addresses(plan.hop, plan.remote, ("", DEFAULT_PORT), self.world.now)
        self.settle()

    def datagram(self, data, remote, *_):
        world = self.world
        far = world.by_ip.get(remote[0])
        if far is None:
            world.strays[remote[0]] += len(data)
        elif (pair := frozenset([self.name, far.name])) not in world.blocked:
            at = world.now + world.delays.get(pair, DELAY_S)
            world.clock.call_at(at, far.arrive, (data, (self.ip, DEFAULT_PORT)))

    def arrive(self, arrival):
        if self.running:
            self.engine.receive_datagram(*arrival, (self.ip, DEFAULT_PORT))
            self.settle()

    def socket_of(self, device):
        return DEFAULT_PORT

    def hosts_of(self, device):
        return self.claims

    def open_nat(self, socket, remotes, done):
        done()

    def send_udp(self, address, port=9):
        """One UDP packet. Its source port stands for its flow."""
        ends = ip_address(self.address).packed + ip_address(address).packed
        self.send_packet(struct.pack("!BxH4xBBxx8sHHHxx", 0x45, 28, 64, 17, ends, port, 9, 8))

    def ask(self, topic, **arguments):
        return self.node.query(topic, arguments, self.world.now)

    @property
    def neighbours(self):
        return {row["peer"] for row in self.ask("links")["links"] if row["up"]}


class World:
    """`delays` and `blocked` are by pairs of names."""

    def __init__(self, *nodes, delays=(), **more):
        self.clock, self.blocked, self.strays = Clock(), set(), Counter()
        self.delays = {frozenset(pair): delay_s for pair, delay_s in dict(delays).items()}
        self.network, self._keys = complete(Network.model_validate({"node": nodes, **more}), 1)
        self.machines = {node.name: Machine(self, node) for node in self.network.nodes}
        self.by_ip = {machine.ip: machine for machine in self.machines.values()}
        for name in self.machines:
            self.start(name)
        self.run(1)

    def __getitem__(self, name):
        return self.machines[name]

    @property
    def now(self):
        return self.clock.now

    def start(self, name):
        random = Random(f"{name} {self.now}")
        self[name].start(self.network, self._keys[name], SUITES["aesgcm"], random, False)

    def reload(self, **changes):
        self.network = self.network.replace(**changes)
        for machine in self.machines.values():
            machine.node.reload(self.network, self.now)
            machine.plug_in()

    def block(self, *pairs):
        self.blocked = set(map(frozenset, pairs))

    def run(self, seconds, each=None, interval_s=0.05):
        """Returns how often it has called `each`."""
        turns = round(seconds / interval_s) if each else 0
        for _ in range(turns):
            each()
            self.clock.run_until(self.now + interval_s)
        self.clock.run_until(self.now + seconds * (not each))
        return turns
