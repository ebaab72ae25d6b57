"""The trials: a network, a load, and what cpnd is to reach."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from random import Random
from typing import Any

from cpnd.config import Network
from cpnlab.benchmarks.links import loads
from cpnlab.benchmarks.links.loads import CALL, GAME, QUALITY, TCP, VIDEO, Figures, Mix, flow
from cpnlab.benchmarks.links.settings import Setting
from cpnlab.benchmarks.links.targets import Target
from cpnlab.benchmarks.links.tunnels import BARE, OURS, WIREGUARD
from cpnlab.lines.traces import read_capacity, read_delays
from cpnlab.networks import resolve_network
from cpnlab.scenario import Event

FIRST_FAULT_S = 1
DROPOUTS = ((0.1, 3), (0.3, 3), (1, 6), (2, 15))  # how long, and how often
MESH_NODES = 20
CALL_S = 40  # three repeats then cover a recording of two minutes
IDLE_S = 600
IDLE, LIGHT, BUSY, HEAVY = 0.01, 0.05, 0.25, 0.75  # about how much of a core a run takes
TESTBED = 2.0  # its 26 daemons take this to start, which would starve a run beside it


@dataclass(frozen=True)
class Trial:
    """Traffic goes from the network's first node to its last."""

    name: str
    network: Network
    load: Callable[[Setting], Figures]
    targets: tuple[Target, ...]
    seconds: float = 12
    cores: float = BUSY
    phase_s: float | None = None  # the links' time at the start; else each repeat goes further in
    controls: tuple[str, ...] = ("cubic", "bbr")  # unless others are asked for

    @property
    def has_tcp(self) -> bool:
        return self.load.has_tcp if isinstance(self.load, Mix) else self.load is loads.fill_wire

    @property
    def needs_daemons(self) -> bool:
        return self.load in (loads.fill_wire, loads.pings)


def _network(*links: dict[str, Any]) -> Network:
    tables = [{"between": ("a", "b")} | link for link in links]
    relays = sorted({name for table in tables for name in table["between"]} - {"a", "b"})
    nodes = [{"name": name} for name in ("a", *relays, "b")]
    return Network.model_validate({"node": nodes, "link": tables})


def _line(mbps: float, delay_ms: float, **more: Any) -> dict[str, Any]:
    return {"capacity_mbps": mbps, "delay_ms": delay_ms, **more}


def _relayed(near: dict[str, Any], far: dict[str, Any]) -> Network:
    return _network(near | {"between": ("a", "m")}, far | {"between": ("m", "b")})


def _goodput(mbps: float) -> Target:
    return Target("goodput_mbps", ">=", mbps)


def _goodput_of_bare(share: float) -> Target:
    return Target("goodput_mbps", ">=", times=share, of=BARE)


def _goodput_of_peer(share: float, figure: str = "goodput_mbps") -> Target:
    return Target(figure, ">=", times=share, of=WIREGUARD)


def _p95_of_peer(times: float) -> Target:
    return Target("p95_ms", "<=", times=times, of=WIREGUARD)


def _outages() -> Iterator[Trial]:
    as_bare = (Target("on_time_percent", ">=", -2, times=1, of=BARE),)
    for length_s, every_s in DROPOUTS:
        fault = {"dropout_ms": 1000 * length_s, "dropout_every_s": every_s}
        trial = Trial(
            f"dropouts-{length_s:g}s-direct",
            _network({"delay_ms": 20} | fault),
            loads.PROBE,
            as_bare,
            seconds=max(12, 2 * every_s),
            cores=LIGHT,
            phase_s=every_s - length_s - FIRST_FAULT_S,
        )
        beyond = _relayed({"delay_ms": 10}, {"delay_ms": 10} | fault)
        yield from (trial, replace(trial, name=f"dropouts-{length_s:g}s-relay", network=beyond))
    stalling = _network({"delay_ms": 20, "stall_ms": 300, "stall_every_s": 3})
    yield Trial("stalls", stalling, loads.PROBE, as_bare, cores=LIGHT, phase_s=FIRST_FAULT_S)


def _lines() -> Iterator[Trial]:
    lossy = _relayed(_line(40, 5, loss_percent=2), {"delay_ms": 35})
    yield Trial("lossy", lossy, loads.UPLOAD, (_goodput(31),))
    bursts = _network(_line(20, 35, loss_percent=1.5, loss_burst_ms=15))
    yield Trial("bursts", bursts, loads.UPLOAD, (_goodput(14),))
    two = _network(_line(20, 10), _line(15, 25))
    yield Trial("two-lines", two, loads.UPLOAD, (_goodput(29),))
    in_order = Target("reordered_packets", "<=", 0), Target("duplicate_packets", "<=", 0)
    yield Trial("two-lines-udp", two, partial(loads.stream, loads.even(25)), in_order, cores=HEAVY)
    no_worse = Target("goodput_mbps", ">=", times=1, of=OURS, in_trial="unequal-lines-better")
    unequal = _network(_line(30, 10), _line(5, 60))
    yield Trial("unequal-lines", unequal, loads.UPLOAD, (_goodput(26), no_worse))
    yield Trial("unequal-lines-better", _network(_line(30, 10)), loads.UPLOAD, ())
    bloated = _network(_line(10, 10, queue_ms=600))
    yield Trial(
        "bloat", bloated, loads.beside_uploads(CALL), (Target("p95_ms", "<=", 40), _goodput(7.9))
    )
    wandering = _network(_line(30, 10, wander_ms=20))
    yield Trial("wander", wandering, loads.UPLOAD, (_goodput_of_bare(0.88),))
    fair = Target("goodput_mbps", ">=", 5), Target("outside_mbps", ">=", 5)
    yield Trial("sharing", _network(_line(20, 15)), loads.SHARE, fair)


def _cubic(name: str, network: Network, load: Mix, *targets: Target, **more: Any) -> Trial:
    return Trial(name, network, load, targets, controls=("cubic",), **more)


def _mixed_loads() -> Iterator[Trial]:
    whole = Target("loss_percent", "<=", 1)
    home = _network(_line(5, 15, back={"capacity_mbps": 50}))
    prompt = Target("p95_ms", "<=", 60)
    load = loads.beside_uploads(VIDEO, 4)
    yield _cubic("video-uploads", home, load, whole, prompt, _goodput_of_peer(0.8))
    load = loads.beside_uploads(GAME, 100)
    yield _cubic("game-uploads", _network(_line(25, 15)), load, whole, _p95_of_peer(1))
    cable = _network(_line(10, 15, back={"capacity_mbps": 100}))
    load = Mix([flow(TCP, "b", "a"), flow(TCP, connections=4)], ["download_mbps", "goodput_mbps"])
    target = _goodput_of_peer(0.88, "download_mbps")
    yield _cubic("download-uploads", cable, load, target, cores=HEAVY)
    load = Mix([loads.even(40), flow(TCP)], ["goodput_mbps"])
    yield _cubic("flood", _network(_line(20, 15)), load, _goodput(20 / 4), cores=HEAVY)
    far, load = _network(_line(50, 120, loss_percent=3)), Mix([flow(VIDEO)], [*QUALITY, "line_mb"])
    frugal = Target("line_mb", "<", times=1.3, of=WIREGUARD)
    yield _cubic("video-far", far, load, whole, Target("p95_ms", "<=", 165), frugal)
    deep = _network(_line(10, 15, queue_ms=300))
    load = Mix([flow(VIDEO), flow(TCP, outside=True)], QUALITY)
    as_peer = Target("loss_percent", "<=", 0.5, 1, WIREGUARD), _p95_of_peer(1.05)
    yield _cubic("video-stranger", deep, load, *as_peer)
    line = _line(25, 10, queue_ms=300, bottleneck="downlink")
    senders = [f"n{number}" for number in range(1, 5)]
    star = _network(*(line | {"between": (name, "b")} for name in ("a", *senders)))
    flows = [flow(CALL, start=loads.WARM_UP_S), *(flow(TCP, name) for name in senders)]
    load = Mix(flows, ["goodput_mbps", *QUALITY])
    targets = Target("p95_ms", "<=", 80), _goodput(0.85 * 25)
    yield _cubic("one-downlink", star, load, *targets, cores=HEAVY)


def _hard_lines() -> Iterator[Trial]:
    upload, as_peer = loads.UPLOAD, _goodput_of_peer(0.88)
    plain = _network(_line(25, 10))
    step = [Event(at=4, link=("a", "b"), delay_ms=50)]
    yield _cubic("rerouted", plain, replace(upload, events=step), as_peer, seconds=20)
    long = _network(_line(25, 300, queue_ms=600, back={"capacity_mbps": 3}))
    yield _cubic("long", long, upload, as_peer, seconds=30)
    lossy = _network(_line(40, 130, loss_percent=2))
    yield _cubic("long-lossy", lossy, upload, _goodput_of_peer(5), seconds=30)
    yield _cubic("fast", _network(_line(300, 50, queue_ms=50)), upload, as_peer, cores=TESTBED)
    random = Random("wifi")
    rates = [
        Event(at=at, link=("a", "b"), capacity_mbps=random.randint(5, 40))
        for at in range(0, 600, 2)
    ]
    wifi, load = _network(_line(20, 5, aggregation_ms=12)), loads.beside_uploads(CALL, 1, rates)
    yield _cubic("wifi", wifi, load, _goodput_of_peer(0.85), _p95_of_peer(1), seconds=20)
    yield _cubic("busy-receiver", plain, replace(upload, stopped_s=0.03), _goodput_of_peer(0.85))
    policed = _network({"delay_ms": 15, "policer_mbps": 20, "policer_kb": 50})
    yield _cubic("policer", policed, upload, as_peer)
    unruly = _network(_line(25, 10, reorder_percent=5, reorder_ms=10))
    load = replace(upload, figures=["goodput_mbps", "repeats"])
    yield _cubic("reordering", unruly, load, as_peer, Target("repeats", "<=", 60))


def _spares() -> Iterator[Trial]:
    upload, as_peer = loads.UPLOAD, _goodput_of_peer(0.88)
    two = _network(_line(15, 15), _line(10, 15, queue_ms=1000))
    fall = [Event(at=4, link=("a", "b"), number=1, capacity_mbps=0.3)]
    yield _cubic("spare-fades", two, replace(upload, events=fall), as_peer)
    thin = (_line(2, 15, between=pair) for pair in (("a", "m"), ("m", "b")))
    load, alone = (
        replace(upload, figures=["goodput_mbps", "relayed_mb"]),
        Target("relayed_mb", "<=", 0.3),
    )
    yield _cubic("spare-thin", _network(_line(20, 15), *thin), load, as_peer, alone)
    four = _network(*map(_line, (10, 8, 6, 4), (10, 15, 25, 40)))
    yield _cubic("four-lines", four, upload, _goodput(21))


def _recorded(folder: Path) -> Iterator[Trial]:
    as_bare = Target("loss_percent", "<=", times=1, of=BARE), Target("p95_ms", "<=", 0, 1.1, BARE)
    for path in sorted(folder.resolve().iterdir()):
        name = re.sub(r"[^a-z0-9]+", "-", path.name.lower().removesuffix(".txt"))
        if path.suffix.lower() in (".up", ".down"):
            read_capacity(str(path))
            line = {"delay_ms": 20, "queue_ms": 1000, "capacity_trace": str(path)}
            network = _network(line | {"back": {"capacity_trace": ""}})
            targets = _p95_of_peer(0.5), _goodput_of_peer(0.8)
            yield Trial(f"loaded-{name}", network, loads.beside_uploads(CALL), targets)
        elif "delay" in name:
            read_delays(str(path))
            network = _network(_line(30, 0, delay_trace=str(path)))
            yield Trial(f"wander-{name}", network, loads.UPLOAD, (_goodput_of_bare(0.88),))
        else:
            continue
        yield Trial(f"call-{name}", network, loads.CALL_ALONE, as_bare, CALL_S, LIGHT)


def _costs() -> Iterator[Trial]:
    plain = _network({"delay_ms": 10})
    frugal = Target("bytes_per_s", "<", times=2, of=WIREGUARD)
    yield Trial("pings", plain, loads.pings, (frugal,), seconds=30, cores=IDLE)
    a_month = Target("gb_a_month", "<", 0.5 / (MESH_NODES - 1))
    yield Trial("idle-link", plain, loads.idle, (a_month,), IDLE_S, IDLE)
    mesh = Network.model_validate({"node": [{"name": f"n{i}"} for i in range(MESH_NODES)]})
    yield Trial("idle-mesh", mesh, loads.idle, (Target("gb_a_month", "<", 0.5),), IDLE_S, LIGHT)


def _meshes() -> Iterator[Trial]:
    hops = [(end, relay, ms) for relay, ms in (("m", 5), ("n", 10)) for end in "ab"]
    diamond = _network(*({"between": (end, relay), "delay_ms": ms} for end, relay, ms in hops))
    yield Trial("wake", diamond, loads.wake, (Target("first_arrival_s", "<=", 1),), IDLE_S, IDLE)
    testbed = resolve_network("cpn-testbed")
    across = loads.even(14, testbed.nodes[0].name, testbed.nodes[-1].name)
    targets = (Target("loss_percent", "<", 1),)
    yield Trial("testbed", testbed, partial(loads.stream, across), targets, cores=TESTBED)


def all_trials(traces: Path | None) -> list[Trial]:
    faithful = (Target("goodput_mbps", ">=", 94, tunnel=BARE),)  # TCP can have 96.5
    wire = Trial("wire", _network(_line(100, 5)), loads.fill_wire, faithful, seconds=6, cores=HEAVY)
    recorded = sorted(_recorded(traces), key=lambda trial: trial.name) if traces else []
    hard = *_mixed_loads(), *_hard_lines(), *_spares()
    return [wire, *_outages(), *_lines(), *hard, *recorded, *_costs(), *_meshes()]
