"""Two nodes in virtual time that speak only WireGuard: each takes the other for its device."""

from random import Random

from cpnd.config import DEFAULT_PORT
from cpnd.devices.gateway import Gateway
from cpnd.engine.events import DeviceQuery
from cpnd.protocol.ciphers import SUITES
from tests.protocol.virtual import World


class Pair(World):
    """`sent` has each datagram, with its time and sender."""

    def __init__(self):
        self.sent = []
        super().__init__(*({"name": n, "endpoint": f"198.18.0.{i}"} for i, n in enumerate("ab", 1)))
        for machine in self.machines.values():
            machine.datagram = self._recording(machine, machine.datagram)

    def _recording(self, machine, send):
        def record(data, *more):
            self.sent.append((self.now, machine.name, data))
            send(data, *more)

        return record

    def view(self, name, **changes):
        as_device = {"endpoint": None, "wireguard_gateway": name} | changes
        nodes = [
            n if n.name == name else n.model_copy(update=as_device) for n in self.network.nodes
        ]
        return self.network.replace(nodes=nodes)

    def start(self, name):
        machine, random, network = self[name], Random(f"{name} {self.now}"), self.view(name)
        machine.start(network, self._keys[name], SUITES["aesgcm"], random, False)
        clock = lambda: 1e9 + self.now  # noqa: E731
        machine.gateway = machine.node.attach(Gateway, self._keys[name], random.randbytes, clock)
        machine.gateway.port.listen(DeviceQuery, lambda query: None)
        machine.gateway.configure(network, network.node(name))

    def call(self, name, other):
        self[name].node.set_time(self.now)
        ends = (self[other].ip, DEFAULT_PORT), ("", DEFAULT_PORT)
        self[name].gateway.resume({self[other].node.id: ends})
        self[name].settle()

    def kinds(self, sender, since=0):
        return [data[0] for at, name, data in self.sent if name == sender and at >= since]

    def drops(self, name):
        return {reason: n for reason, n in self[name].ask("counters")["drops"].items() if n}
