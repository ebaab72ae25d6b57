"""Engines with real TUN devices on a line of namespaces, with fixed keys and routes."""

import os
from ipaddress import ip_network
from itertools import pairwise, permutations

from cpnd.engine.interface import Scope
from cpnd.host.forwarder import HostEngine, Offloads, open_socket, open_tun
from cpnd.routing.base import Route
from cpnlab.netns import Shape

PORT = 7470
DEVICE = "cpn0"
PLAIN = Shape()


def subnets(node):
    return ip_network(f"10.77.{node}.0/24"), ip_network(f"fd77:{node}::/64")


def addresses(node, number=1):
    """Number 1 is the node's own; 2 and 3 are the two ends of the link to a host behind it."""
    return [str(subnet[number]) for subnet in subnets(node)]


class Overlay:
    """Its nodes count from 1. `start` replaces the engines, and leaves the devices as they are."""

    def __init__(self, rig, count=2, shape=PLAIN, offloads=None, ipv6=False):
        self.rig = rig
        self.hosts = {node: rig.namespace() for node in range(1, count + 1)}
        self.links = [
            rig.connect(*pair, shape, ipv6=ipv6) for pair in pairwise(self.hosts.values())
        ]
        self.tuns, self.engines = {}, {}
        for node, host in self.hosts.items():
            with host.entered():
                self.tuns[node] = open_tun(DEVICE, offloads or Offloads())
            host.ip(
                f"link set {DEVICE} mtu 1380 up",
                *[f"address add {address}/16 dev {DEVICE}" for address in addresses(node)],
            )

    def host_behind(self, node, *features):
        """`features` are ethtool's, for both ends of its link."""
        host, gateway = self.rig.namespace(), self.hosts[node]
        ends = self.rig.connect(gateway, host, addressed=False, mtu=1380).ends
        gateway.forward()
        for end, own, other in zip(ends, (2, 3), (3, 2), strict=True):
            for near, far in zip(addresses(node, own), addresses(node, other), strict=True):
                end.namespace.ip(f"address add {near} peer {far} dev {end.device}")
            if features:
                end.namespace.run("ethtool", "-K", end.device, *features)
        host.ip(*[f"route add default via {hop} dev eth0 onlink" for hop in addresses(node, 2)])
        return host

    def start(self, offloads=None, max_datagram=1452, classes=()):
        self.stop()
        owners = [((s[0].packed, s.prefixlen), node) for node in self.hosts for s in subnets(node)]
        for node, host in self.hosts.items():
            engine = HostEngine(node, "aesgcm", self.tuns[node], offloads or Offloads())
            self.engines[node] = engine
            engine.set_prefixes(owners)
            engine.set_classes(classes)
            with host.entered():
                engine.add_socket(open_socket(PORT))
        keys = {pair: (os.urandom(32), os.urandom(32)) for pair in permutations(self.hosts, 2)}
        for a, b in keys:
            engine, step = self.engines[a], 1 if a < b else -1
            if a + step == b:
                remote = self.links[min(a, b) - 1].ends[a < b].address
                engine.set_link(b, max_datagram, True)
                engine.set_link_addresses(b, (remote, PORT), ("", PORT))
                engine.add_session(b, Scope.LINK, b, a, keys[a, b][0], keys[b, a][0])
                engine.use_session(b)
            engine.add_session(100 + b, Scope.END_TO_END, b, 100 + a, keys[a, b][1], keys[b, a][1])
            engine.use_session(100 + b)
        for a, b in keys:
            path = tuple(range(a, b + 1) if a < b else range(a, b - 1, -1))
            for class_id in 0, *[rule.class_id for rule in classes]:
                self.engines[a].set_route(b, class_id, Route((path,)))

    def stop(self):
        while self.engines:
            self.engines.popitem()[1].close()

    def close(self):
        self.stop()
        for tun in self.tuns.values():
            tun.close()
