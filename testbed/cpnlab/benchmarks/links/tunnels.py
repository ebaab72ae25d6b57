"""What is compared on a trial's links: nothing at all, cpnd, and its peers."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from cpnd.config import Network
from cpnlab import releases
from cpnlab.benchmarks.forwarding import peers
from cpnlab.benchmarks.forwarding.tunnels import Line, Starter, bare
from cpnlab.netns import Namespace, Rig, program, wait_until
from cpnlab.netns.lab import Lab
from cpnlab.netns.process import find_tool
from cpnlab.netns.underlay import Underlay

BARE, OURS, WIREGUARD = "bare", "cpnd", "wireguard-go"
MAX_LINE_NODES = 3  # the peers are set up for two ends and a relay


@dataclass(frozen=True)
class Site:
    """A trial's network, with a tunnel running. Addresses are the client's and the server's."""

    underlay: Underlay
    client: Namespace
    server: Namespace
    addresses: tuple[str, str]
    multipath: bool = False

    @property
    def outside_addresses(self) -> tuple[str, str]:
        near, far = next(iter(self.underlay.links.values())).ends
        return near.address, far.address


def _is_line(network: Network) -> bool:
    return len(network.nodes) <= MAX_LINE_NODES


class Tunnel(NamedTuple):
    start: Callable[[Network, int], AbstractContextManager[Site]]  # takes a seed
    is_installed: Callable[[], object] = lambda: True
    suits: Callable[[Network], bool] = _is_line
    by_default: bool = True


@contextmanager
def _cpnd(
    network: Network, seed: int, programs: Callable[[str], list[str]] = program
) -> Iterator[Site]:
    first, last = network.nodes[0].name, network.nodes[-1].name
    adjustable = len(network.all_links()) <= len(network.nodes)
    with Lab(network, seed=seed, ga=False, adjustable=adjustable, programs=programs) as lab:
        addresses = lab.address(first), lab.address(last)
        yield Site(lab.underlay, lab.hosts[first], lab.hosts[last], addresses)
        lab.note_paths()  # which raises if a daemon has died


def _without_layer(network: Network, seed: int) -> AbstractContextManager[Site]:
    return _cpnd(network.replace(link_layer=False), seed)


def _release_1(network: Network, seed: int) -> AbstractContextManager[Site]:
    return _cpnd(network, seed, releases.built_release().program)


@contextmanager
def _peer(start: Starter, network: Network, seed: int) -> Iterator[Site]:
    """Of two parallel lines it uses the first, which is the better."""
    with Rig(seed) as rig:
        underlay = Underlay(rig)
        underlay.build(network)
        links = [underlay.link(*pair) for pair in pairwise(underlay.hosts)]
        with start(Line(list(underlay.hosts.values()), links)) as tunnel:
            addresses = _source_for(tunnel.client, tunnel.address), tunnel.address
            yield Site(underlay, tunnel.client, tunnel.server, addresses)


def _source_for(host: Namespace, destination: str) -> str:
    def ask() -> str | None:
        words = host.run("ip", "route", "get", destination, check=False).stdout.split()
        return words[words.index("src") + 1] if "src" in words else None

    return wait_until(ask, f"a route to {destination}")


@contextmanager
def _mptcp(network: Network, seed: int) -> Iterator[Site]:
    with _peer(bare, network, seed) as site:
        for host in site.client, site.server:
            host.ip("mptcp limits set subflow 2 add_addr_accepted 2")
        _, second = site.underlay.ends(network.all_links()[1])
        site.server.ip(f"mptcp endpoint add {second.address} dev {second.device} signal")
        yield replace(site, multipath=True)


def _installed(start: Starter, *programs: str) -> Tunnel:
    return Tunnel(partial(_peer, start), lambda: all(map(find_tool, programs)))


TUNNELS = {
    BARE: Tunnel(partial(_peer, bare)),
    OURS: Tunnel(_cpnd, suits=lambda _: True),
    "cpnd-no-layer": Tunnel(_without_layer, suits=lambda _: True, by_default=False),
    "release-1": Tunnel(_release_1, releases.is_in_history, lambda _: True, by_default=False),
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
