"""What is compared on a trial's links: nothing at all, cpnd, and its peers."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from cpnd.config import Network
from cpnlab.benchmarks.forwarding import peers
from cpnlab.benchmarks.forwarding.tunnels import Line, Starter, bare
from cpnlab.netns import Namespace, Rig, wait_until
from cpnlab.netns.lab import Lab
from cpnlab.netns.process import find_tool
from cpnlab.netns.underlay import Underlay

BARE, OURS, WIREGUARD = "bare", "cpnd", "wireguard-go"
WITHOUT_LAYER = "cpnd-no-layer"
PLAIN = "plain"  # the simulator's, which stands for the bare line and for WireGuard
MAX_LINE_NODES = 3  # the peers are set up for two ends and a relay


@dataclass(frozen=True)
class Site:
    """A trial's network, with a tunnel running."""

    underlay: Underlay
    inside: Mapping[str, str]  # the address in the tunnel of each node that has one
    lab: Lab | None = None
    multipath: bool = False

    def addresses(self, source: str, destination: str) -> tuple[str, str]:
        return self.inside[source], self.inside[destination]

    def outside_addresses(self, source: str, destination: str) -> tuple[str, str]:
        near, far = self.underlay.link(source, destination).ends
        is_reversed = near.namespace is not self.underlay.hosts[source]
        return (far.address, near.address) if is_reversed else (near.address, far.address)


def _is_line(network: Network) -> bool:
    return len(network.nodes) <= MAX_LINE_NODES


class Tunnel(NamedTuple):
    start: Callable[[Network, int], AbstractContextManager[Site]]  # takes a seed
    is_installed: Callable[[], object] = lambda: True
    suits: Callable[[Network], bool] = _is_line
    by_default: bool = True


@contextmanager
def _cpnd(network: Network, seed: int) -> Iterator[Site]:
    adjustable = len(network.all_links()) <= len(network.nodes)
    with Lab(network, seed=seed, ga=False, adjustable=adjustable) as lab:
        yield Site(lab.underlay, {name: lab.address(name) for name in lab.hosts}, lab)
        lab.note_paths()  # which raises if a daemon has died


def _without_layer(network: Network, seed: int) -> AbstractContextManager[Site]:
    return _cpnd(network.replace(link_layer=False), seed)


@contextmanager
def _peer(start: Starter, network: Network, seed: int) -> Iterator[Site]:
    """It takes the first of parallel lines, which is the best, and a relay only if it must."""
    with Rig(seed) as rig:
        underlay = Underlay(rig)
        underlay.build(network)
        first, *relays, last = underlay.hosts
        is_direct = any(last in link.between for link in network.links_of(first))
        names = [first, last] if is_direct else [first, *relays, last]
        links = [underlay.link(*pair) for pair in pairwise(names)]
        with start(Line([underlay.hosts[name] for name in names], links)) as tunnel:
            source = _source_for(tunnel.client, tunnel.address)
            yield Site(underlay, {first: source, last: tunnel.address})


def _source_for(host: Namespace, destination: str) -> str:
    def ask() -> str | None:
        words = host.run("ip", "route", "get", destination, check=False).stdout.split()
        return words[words.index("src") + 1] if "src" in words else None

    return wait_until(ask, f"a route to {destination}")


@contextmanager
def _mptcp(network: Network, seed: int) -> Iterator[Site]:
    with _peer(bare, network, seed) as site:
        client, server = site.underlay.hosts.values()
        for host in client, server:
            host.ip("mptcp limits set subflow 2 add_addr_accepted 2")
        _, second = site.underlay.ends(network.all_links()[1])
        server.ip(f"mptcp endpoint add {second.address} dev {second.device} signal")
        yield replace(site, multipath=True)


def _installed(start: Starter, *programs: str) -> Tunnel:
    return Tunnel(partial(_peer, start), lambda: all(map(find_tool, programs)))


TUNNELS = {
    BARE: Tunnel(partial(_peer, bare)),
    OURS: Tunnel(_cpnd, suits=lambda _: True),
    WITHOUT_LAYER: Tunnel(_without_layer, suits=lambda _: True, by_default=False),
    WIREGUARD: _installed(peers.wireguard_go, "wireguard-go"),
    "nebula": _installed(peers.nebula, "nebula", "nebula-cert"),
    "tinc": _installed(peers.tinc, "tincd"),
    "yggdrasil": _installed(peers.yggdrasil, "yggdrasil"),
    "mptcp": Tunnel(
        _mptcp,
        Path("/proc/sys/net/mptcp").exists,
        lambda network: len(network.nodes) == len(network.links) == 2,
    ),
}
