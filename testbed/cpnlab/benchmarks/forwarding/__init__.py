"""cpnlab bench forwarding: speed beside other overlays, and what the daemon costs."""

import os
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError, suggest
from cpnlab import flags
from cpnlab.benchmarks.forwarding import costs, peers, reloading, saturation, tunnels
from cpnlab.benchmarks.forwarding.comparison import OURS, PYTHON, VETH, Setup, compare
from cpnlab.benchmarks.forwarding.tunnels import on_veth
from cpnlab.netns.process import find_tool, tool
from cpnlab.report.document import Document
from cpnlab.report.terminal import print_document

EXAMPLE = "sudo cpnlab bench forwarding --part hosts --only cpnd,nebula"


class Part(StrEnum):
    HOSTS = "hosts"
    RELAY = "relay"
    FOOTPRINT = "footprint"
    SCALE = "scale"
    RELOAD = "reload"
    SATURATION = "saturation"
    ALL = "all"


def command(
    part: Annotated[
        list[Part] | None,
        typer.Option(
            case_sensitive=False,
            help="What to measure. May be repeated.",
            show_default="hosts and relay",
        ),
    ] = None,
    only: Annotated[
        str | None,
        typer.Option(
            metavar="NAMES",
            help="Compare only these, with commas between: "
            "veth, cpnd, cpnd-python, wireguard-go, nebula, tinc, yggdrasil.",
        ),
    ] = None,
    rounds: Annotated[int, typer.Option(min=1, max=99, help="Take the median of this many.")] = 3,
    seconds: Annotated[int, typer.Option(min=1, max=600, help="For each stream.")] = 2,
    wireguard_go: Annotated[
        Path | None, typer.Option(metavar="PROGRAM", help="Run this build of wireguard-go.")
    ] = None,
    as_json: flags.Json = False,
) -> None:
    """Measure throughput and ping time beside other overlays. Needs root."""
    parts = set(Part) if Part.ALL in (part or ()) else set(part or (Part.HOSTS, Part.RELAY))
    document = Document("Forwarding")
    setups = _setups(only, wireguard_go, document.notes)
    for name in "iperf3", "ping":
        tool(name)
    for each, hosts in (Part.HOSTS, 2), (Part.RELAY, 3):
        if each in parts:
            compare(document, setups, hosts, rounds, seconds)
    if Part.FOOTPRINT in parts:
        costs.footprint(document)
    if Part.SCALE in parts:
        costs.scale(document, rounds, seconds)
    if Part.RELOAD in parts:
        reloading.call_during_reloads(document, rounds)
    if Part.SATURATION in parts:
        saturation.saturate(document)
    document.notes.append(_machine())
    print_document(document, as_json)


def _setups(only: str | None, wireguard_go: Path | None, notes: list[str]) -> dict[str, Setup]:
    if wireguard_go and not (wireguard_go.is_file() and os.access(wireguard_go, os.X_OK)):
        raise InputError(f"--wireguard-go {wireguard_go}: not a program")
    wireguard = str(wireguard_go.absolute()) if wireguard_go else "wireguard-go"
    wireguard_peer = partial(peers.wireguard_go, program=wireguard)
    known: dict[str, tuple[Setup, list[str]]] = {  # with the programs that it needs
        VETH: (partial(on_veth, tunnels.bare), []),
        OURS: (partial(tunnels.cpnd, "compiled"), []),
        PYTHON: (partial(tunnels.cpnd, "python"), []),
        "wireguard-go": (partial(on_veth, wireguard_peer), [wireguard]),
        "nebula": (partial(on_veth, peers.nebula), ["nebula", "nebula-cert"]),
        "tinc": (partial(on_veth, peers.tinc), ["tincd"]),
        "yggdrasil": (partial(on_veth, peers.yggdrasil), ["yggdrasil"]),
    }
    named = (only or "").lower().replace(",", " ").split()
    setups: dict[str, Setup] = {}
    for name in named or known:
        if name not in known:
            raise InputError(f"--only: unknown overlay {name!r}{suggest(name, known)}")
        if all(map(find_tool, known[name][1])):
            setups[name] = known[name][0]
        elif named:
            raise InputError(f"--only: {name} is not installed")
        else:
            notes.append(f"{name} is not installed, and was left out.")
    return setups


def _machine() -> str:
    control = Path("/proc/sys/net/ipv4/tcp_congestion_control").read_text().strip()
    cores, system = len(os.sched_getaffinity(0)), os.uname()
    return f"{cores} cores, {system.machine}, Linux {system.release}, TCP {control}."
