"""The diamond, under cpnd and under each of the routers that it is compared with."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from typing import NamedTuple

from cpnd.config import Network
from cpnlab.benchmarks.forwarding.peers import start_yggdrasil
from cpnlab.generate import FIRST_SOURCE_PORT, FLOW_PORT, Marking
from cpnlab.netns import End, Namespace, Rig
from cpnlab.netns.lab import Lab
from cpnlab.netns.loads.traffic import Traffic
from cpnlab.netns.underlay import Underlay
from cpnlab.networks import sketch
from cpnlab.results import FlowRecord

SOURCE, FAST, SLOW, DESTINATION = "a", "b", "c", "d"
HOP_DELAY_MS = {FAST: 5, SLOW: 10}
DIAMOND = sketch(
    [(end, relay, ms) for relay, ms in HOP_DELAY_MS.items() for end in (SOURCE, DESTINATION)],
    nodes=(SOURCE, FAST, SLOW, DESTINATION),
)

# The fastest of the settings that were tried, whatever they cost on an idle link.
BFD = 'protocol bfd { interface "eth*" { interval 10 ms; multiplier 3; }; }'
BABEL_SETTINGS = (
    "default type tunnel link-quality true hello-interval 0.02 update-interval 0.1",
    "default rxcost 2048",  # loss multiplies it, so only a high one can outweigh the slow path
    "default rtt-decay 256 rtt-min 1 rtt-max 200 max-rtt-penalty 4000",
)


class Site(NamedTuple):
    """A diamond whose routers have been started."""

    underlay: Underlay
    send: Callable[[FlowRecord], object]
    lab: Lab | None = None


class Router(NamedTuple):
    title: str
    program: str | None  # that it needs, besides cpnd
    start: Callable[[int], AbstractContextManager[Site]]  # takes a seed


class _Neighbour(NamedTuple):
    number: int
    near: End
    far: End
    delay_ms: float


@contextmanager
def _cpnd(network: Network, seed: int) -> Iterator[Site]:
    with Lab(network, seed=seed) as lab:
        yield Site(lab.underlay, lambda record: lab.add_flow(record.flow, record), lab)


@contextmanager
def _peer(start: Callable[[Namespace, int, list[_Neighbour]], str], seed: int) -> Iterator[Site]:
    """`start` runs the router on one host, and returns the address that the host has under it."""
    with Rig(seed) as rig, closing(Traffic(seed)) as traffic:
        underlay = Underlay(rig)
        underlay.build(DIAMOND)
        numbers = {name: number for number, name in enumerate(underlay.hosts, 1)}
        addresses = {}
        for name, host in underlay.hosts.items():
            neighbours = []
            for link in DIAMOND.links_of(name):
                side, ends = link.between.index(name), underlay.ends(link)
                number = numbers[link.between[1 - side]]
                neighbours.append(_Neighbour(number, ends[side], ends[1 - side], link.delay_ms))
            addresses[name] = start(host, numbers[name], neighbours)
        marking = Marking(
            addresses[SOURCE], addresses[DESTINATION], 0, FLOW_PORT, FIRST_SOURCE_PORT
        )
        source, destination = underlay.hosts[SOURCE], underlay.hosts[DESTINATION]
        yield Site(underlay, lambda record: traffic.add(record, source, destination, marking))


def _route_in_kernel(host: Namespace, number: int) -> str:
    address = f"10.77.0.{number}"
    host.forward()
    host.ip(f"address add {address}/32 dev lo")
    return address


def _bird(host: Namespace, number: int, protocols: list[str]) -> str:
    address = _route_in_kernel(host, number)
    lines = [
        f"router id {address};",
        "protocol device {}",
        'protocol direct { ipv4; interface "lo"; }',
        "protocol kernel { ipv4 { export where source != RTS_DEVICE; }; }",
        BFD,
        *protocols,
    ]
    config = host.directory / "bird.conf"
    config.write_text("\n".join(lines))
    host.spawn("bird", "-f", "-c", config, "-s", host.directory / "bird.sock")
    return address


def _bird_ospf(host: Namespace, number: int, neighbours: list[_Neighbour]) -> str:
    timers = "hello 1; wait 2; dead 4; retransmit 2"
    interfaces = " ".join(
        f'interface "{n.near.device}" {{ type ptp; cost {n.delay_ms:.0f}; {timers}; bfd on; }};'
        for n in neighbours
    )
    area = f'area 0 {{ {interfaces} interface "lo" {{ stub; }}; }};'
    return _bird(host, number, [f"protocol ospf v2 {{ tick 1; ipv4; {area} }}"])


def _bird_bgp(host: Namespace, number: int, neighbours: list[_Neighbour]) -> str:
    """Each node is its own AS. The other path is known beforehand, so no timer holds it back."""
    protocols = []
    for each in neighbours:
        slow = each.delay_ms > HOP_DELAY_MS[FAST]
        longer = f"bgp_path.prepend({65000 + number});" if slow else ""
        protocols.append(
            f"protocol bgp {{ local {each.near.address} as {65000 + number}; "
            f"neighbor {each.far.address} as {65000 + each.number}; bfd on; "
            "connect delay time 1; connect retry time 1; error wait time 1, 1; "
            f"ipv4 {{ import all; export filter {{ {longer} accept; }}; }}; }}"
        )
    return _bird(host, number, protocols)


def _babeld(half_life_s: int, host: Namespace, number: int, neighbours: list[_Neighbour]) -> str:
    """Without smoothing it reacts sooner, but keeps going back to a lossy link."""
    address = _route_in_kernel(host, number)
    lines = [
        f"smoothing-half-life {half_life_s}",
        *BABEL_SETTINGS,
        *(f"interface {each.near.device}" for each in neighbours),
        f"redistribute local ip {address}/32 allow",
        "redistribute local deny",
    ]
    config = host.directory / "babeld.conf"
    config.write_text("\n".join(lines) + "\n")
    host.spawn("babeld", "-c", config, "-I", "", "-S", host.directory / "babeld.state")
    return address


def _yggdrasil(host: Namespace, number: int, neighbours: list[_Neighbour]) -> str:
    """It has no timers or metrics to set. Each node dials those that started before it."""
    return start_yggdrasil(host, [n.far.address for n in neighbours if n.number < number])[1]


_TWO_COPIES = DIAMOND.replace(classes=[{"name": "default", "copies": 2}])
ROUTERS = {
    "cpnd": Router("cpnd", None, partial(_cpnd, DIAMOND)),
    "copies": Router("cpnd, two copies", None, partial(_cpnd, _TWO_COPIES)),
    "ospf": Router("BIRD, OSPF and BFD", "bird", partial(_peer, _bird_ospf)),
    "bgp": Router("BIRD, BGP and BFD", "bird", partial(_peer, _bird_bgp)),
    "babeld": Router("babeld", "babeld", partial(_peer, partial(_babeld, 1))),
    "babeld-raw": Router("babeld, unsmoothed", "babeld", partial(_peer, partial(_babeld, 0))),
    "yggdrasil": Router("Yggdrasil", "yggdrasil", partial(_peer, _yggdrasil)),
}
