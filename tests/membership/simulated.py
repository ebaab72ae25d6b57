"""A simulation in which each node has its own version of the network file, as real hosts do."""

from random import Random

from cpnd.config.dump import dump_network
from cpnd.membership.protocol.member import Member
from cpnd.membership.protocol.out_of_band import OutOfBand
from cpnd.membership.protocol.versions import network_key_of, sign
from cpnd.protocol.ciphers import SIMULATED
from cpnlab.sim import Simulation

ADMIN_KEY = bytes(range(32))
NETWORK_KEY = network_key_of(ADMIN_KEY)


def only(network, names):
    return network.replace(
        nodes=[node for node in network.nodes if node.name in names],
        links=[link for link in network.links if set(link.between) <= set(names)],
    )


class Members(Simulation):
    """`network` has every wire that there will ever be. Version 1 has the nodes in `first`."""

    def __init__(self, network, first=None, seed=1):
        self.members, self.files, self.stored = {}, {}, {}
        self._first = first or [node.name for node in network.nodes]
        super().__init__(network, seed, ga=False)

    def signed(self, number, network, text=None, key=ADMIN_KEY):
        version = sign(key, number, text or dump_network(network))
        self.files[version.head] = network
        return version

    def start_node(self, name, version=None):
        if not self.stored:
            first = self.signed(1, only(self.network, self._first))
            self.stored = dict.fromkeys(self._first, first)
        host, key = self.hosts[name], self._keys[name]
        random = Random(f"{self._seed} {name} {self._clock.now}")
        if not (version := version or self.stored.get(name)):
            host.start(self.network, key, SIMULATED, random, False)
            host.running = False  # it has yet to join
            return
        self.stored[name] = version
        host.start(self.files[version.head], key, SIMULATED, random, False)
        self.nodes[name] = host.node
        out_of_band = OutOfBand(key, random.randbytes, SIMULATED)
        self.members[name] = host.node.attach(
            Member, out_of_band, NETWORK_KEY, version, lambda new: self._store(name, new)
        )

    def _store(self, name, version):
        self.stored[name] = version
        self.at(self.now, lambda: self._apply(name, version))

    def _apply(self, name, version):
        network = self.files[version.head]
        if name in self.nodes and any(node.name == name for node in network.nodes):
            self.members[name].loaded = version.head.number
            self.nodes[name].reload(network, self._clock.now)
            self.hosts[name].plug_in()

    def member(self, name):
        self.nodes[name].set_time(self._clock.now)
        return self.members[name]

    def publish(self, name, version):
        self.member(name).spread(version)
        self._store(name, version)

    def running(self):
        return {name: self.members[name].running for name in self.nodes}

    def all_run(self, number):
        return lambda: set(self.running().values()) == {number}
