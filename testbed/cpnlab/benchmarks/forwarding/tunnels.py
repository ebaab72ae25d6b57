"""The things that are compared, each set up on a line of hosts: its two ends and any relay."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import pairwise

from cpnlab.netns import Link, Namespace, Process, Rig
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch


@dataclass(frozen=True)
class Tunnel:
    client: Namespace
    server: Namespace
    address: str  # the server's, inside the tunnel
    daemons: Sequence[Process] = ()

    def cpu_s(self) -> float:
        return sum(daemon.cpu_s() for daemon in self.daemons)


@dataclass(frozen=True)
class Line:
    """Hosts, each linked to the next. No host has a route beyond its neighbours."""

    hosts: Sequence[Namespace]
    links: Sequence[Link]

    def neighbours(self, index: int) -> dict[int, str]:
        """The address at which this host reaches each of its neighbours."""
        found = {}
        if index > 0:
            found[index - 1] = self.links[index - 1].ends[0].address
        if index < len(self.links):
            found[index + 1] = self.links[index].ends[1].address
        return found

    def tunnel(self, address: str, daemons: Sequence[Process] = ()) -> Tunnel:
        return Tunnel(self.hosts[0], self.hosts[-1], address, daemons)


Starter = Callable[[Line], AbstractContextManager[Tunnel]]


@contextmanager
def on_veth(start: Starter, count: int) -> Iterator[Tunnel]:
    with Rig() as rig:
        hosts = [rig.namespace() for _ in range(count)]
        with start(Line(hosts, [rig.connect(a, b) for a, b in pairwise(hosts)])) as tunnel:
            yield tunnel


@contextmanager
def bare(line: Line) -> Iterator[Tunnel]:
    for relay in line.hosts[1:-1]:
        relay.forward()
    for end in 0, len(line.hosts) - 1:
        (gateway,) = line.neighbours(end).values()
        line.hosts[end].ip(f"route add default via {gateway}")
    yield line.tunnel(line.links[-1].ends[1].address)


def lab_tunnel(lab: Lab) -> Tunnel:
    first, *_, last = (node.name for node in lab.network.nodes)
    return Tunnel(lab.hosts[first], lab.hosts[last], lab.address(last), list(lab.daemons.values()))


@contextmanager
def cpnd(engine: str, count: int) -> Iterator[Tunnel]:
    with Lab(sketch(pairwise("abc"[:count])), ga=False, engine=engine, adjustable=False) as lab:
        yield lab_tunnel(lab)
