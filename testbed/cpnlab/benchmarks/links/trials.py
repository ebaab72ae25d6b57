"""The trials: a network, a load, and what cpnd is to reach."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from cpnd.config import Network
from cpnlab.benchmarks.links import loads
from cpnlab.benchmarks.links.loads import Figures, Setting
from cpnlab.benchmarks.links.targets import Target
from cpnlab.benchmarks.links.tunnels import BARE, OURS, WIREGUARD
from cpnlab.lines.traces import read_capacity, read_delays
from cpnlab.networks import resolve_network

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

    @property
    def has_tcp(self) -> bool:
        return self.load in (loads.upload, loads.upload_and_call, loads.share, loads.fill_wire)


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


def _outages() -> Iterator[Trial]:
    as_bare = (Target("on_time_percent", ">=", -2, times=1, of=BARE),)
    for length_s, every_s in DROPOUTS:
        fault = {"dropout_ms": 1000 * length_s, "dropout_every_s": every_s}
        trial = Trial(
            f"dropouts-{length_s:g}s-direct",
            _network({"delay_ms": 20} | fault),
            loads.probe,
            as_bare,
            seconds=max(12, 2 * every_s),
            cores=LIGHT,
            phase_s=every_s - length_s - FIRST_FAULT_S,
        )
        beyond = _relayed({"delay_ms": 10}, {"delay_ms": 10} | fault)
        yield from (trial, replace(trial, name=f"dropouts-{length_s:g}s-relay", network=beyond))
    stalling = _network({"delay_ms": 20, "stall_ms": 300, "stall_every_s": 3})
    yield Trial("stalls", stalling, loads.probe, as_bare, cores=LIGHT, phase_s=FIRST_FAULT_S)


def _lines() -> Iterator[Trial]:
    lossy = _relayed(_line(40, 5, loss_percent=2), {"delay_ms": 35})
    yield Trial("lossy", lossy, loads.upload, (_goodput(31),))
    bursts = _network(_line(20, 35, loss_percent=1.5, loss_burst_ms=15))
    yield Trial("bursts", bursts, loads.upload, (_goodput(14),))
    two = _network(_line(20, 10), _line(15, 25))
    yield Trial("two-lines", two, loads.upload, (_goodput(29),))
    in_order = Target("reordered_packets", "<=", 0), Target("duplicate_packets", "<=", 0)
    yield Trial("two-lines-udp", two, partial(loads.stream, 25), in_order, cores=HEAVY)
    no_worse = Target("goodput_mbps", ">=", times=1, of=OURS, in_trial="unequal-lines-better")
    unequal = _network(_line(30, 10), _line(5, 60))
    yield Trial("unequal-lines", unequal, loads.upload, (_goodput(26), no_worse))
    yield Trial("unequal-lines-better", _network(_line(30, 10)), loads.upload, ())
    bloated = _network(_line(10, 10, queue_ms=600))
    yield Trial(
        "bloat", bloated, loads.upload_and_call, (Target("p95_ms", "<=", 40), _goodput(7.9))
    )
    wandering = _network(_line(30, 10, wander_ms=20))
    yield Trial("wander", wandering, loads.upload, (_goodput_of_bare(0.88),))
    fair = Target("goodput_mbps", ">=", 5), Target("outside_mbps", ">=", 5)
    yield Trial("sharing", _network(_line(20, 15)), loads.share, fair)


def _recorded(folder: Path) -> Iterator[Trial]:
    as_bare = Target("loss_percent", "<=", times=1, of=BARE), Target("p95_ms", "<=", 0, 1.1, BARE)
    for path in sorted(folder.resolve().iterdir()):
        name = re.sub(r"[^a-z0-9]+", "-", path.name.lower().removesuffix(".txt"))
        if path.suffix.lower() in (".up", ".down"):
            read_capacity(str(path))
            line = {"delay_ms": 20, "queue_ms": 1000, "capacity_trace": str(path)}
            network = _network(line | {"back": {"capacity_trace": ""}})
            targets = Target("p95_ms", "<=", times=1 / 3, of=BARE), _goodput_of_bare(0.65)
            yield Trial(f"loaded-{name}", network, loads.upload_and_call, targets)
        elif "delay" in name:
            read_delays(str(path))
            network = _network(_line(30, 0, delay_trace=str(path)))
            yield Trial(f"wander-{name}", network, loads.upload, (_goodput_of_bare(0.88),))
        else:
            continue
        yield Trial(f"call-{name}", network, loads.call, as_bare, CALL_S, LIGHT)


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
    targets = (Target("loss_percent", "<", 1),)
    yield Trial("testbed", testbed, partial(loads.stream, 14), targets, cores=TESTBED)


def all_trials(traces: Path | None) -> list[Trial]:
    faithful = (Target("goodput_mbps", ">=", 94, tunnel=BARE),)  # TCP can have 96.5
    wire = Trial("wire", _network(_line(100, 5)), loads.fill_wire, faithful, seconds=6, cores=HEAVY)
    recorded = sorted(_recorded(traces), key=lambda trial: trial.name) if traces else []
    return [wire, *_outages(), *_lines(), *recorded, *_costs(), *_meshes()]
