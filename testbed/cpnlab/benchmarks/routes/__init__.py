"""cpnlab bench routes: how near the best the routes are. See docs/internals/routing.md."""

import math
import statistics
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from cpnd.config import Network
from cpnd.files import InputError
from cpnlab import flags
from cpnlab.benchmarks.routes import behaviour, searchers, trials
from cpnlab.networks import resolve_network
from cpnlab.report.document import Cell, Claim, Document, Table
from cpnlab.report.terminal import print_document
from cpnlab.sweep.rivals import TUNINGS
from cpnlab.sweep.workers import Workers

EXAMPLE = "cpnlab bench routes --network geant --network Deltacom.gml --reach Kdl.gml"
DEFAULT_NETWORKS = ("geant", "sndlib/germany50", "gabriel/100/0")
MEAN_TARGET_PERCENT, P95_TARGET_PERCENT = 2, 10
ADDITIONS = ("flood", "neighbourhoods", "compose", "revisit")  # those that bear on route quality
REFLEXES = ("notices", "damping", "spread")
_COLUMNS = ("cold_mean_percent", "cold_p95_percent", "changed_mean_percent", "changed_p95_percent")


def command(
    networks: Annotated[
        list[str] | None,
        typer.Option("--network", metavar="NETWORK", help="A file or built-in name. May repeat."),
    ] = None,
    reach: Annotated[
        str | None,
        typer.Option(metavar="NETWORK", help="Also check that every node of this one is found."),
    ] = None,
    pairs: Annotated[int, typer.Option(min=1, max=10_000, help="Random pairs of nodes.")] = 100,
    ablation: Annotated[
        bool, typer.Option("--ablation", help="Also run without each addition to the paper.")
    ] = False,
    seed: Annotated[int, typer.Option(help="The first seed.")] = 1,
    seeds: Annotated[
        int, typer.Option(min=2, max=1000, help="For the ablation of the RNN and of the GA.")
    ] = 8,
    jobs: flags.Jobs = None,
    scheduler: flags.Scheduler = None,
    as_json: flags.Json = False,
) -> None:
    """Compare routes with the optimum, after a cold start and after a third of the links change."""
    workers, document = Workers(jobs, scheduler), Document("Route quality", seeds=[seed])
    loaded = {name: _load(name) for name in networks or (() if reach else DEFAULT_NETWORKS)}
    far_flung = _load(reach) if reach else None
    quality: list[list[Cell]] = []
    overhead: list[list[Cell]] = []
    for name, network in loaded.items():
        for label, variant in _variants(network, ablation).items():
            runs = workers.map(trials.stretches, trials.batches(variant, pairs, seed), name)
            cold, changed = zip(*(stretch for run in runs for stretch in run), strict=True)
            figures = (*_excess_percent(cold), *_excess_percent(changed))
            missing = (*cold, *changed).count(None)
            quality.append([name, label, *figures, missing])
            if label == "cpn":
                document.claims.append(_claim(name, figures, missing))
        idle, share, own_share = trials.control_shares(trials.batches(network, 1, seed)[0])
        overhead.append([name, idle, 100 * share, 100 * own_share])
    if loaded:
        columns = ["network", "idle_link_bytes_per_s", "control_percent", "less_idle_percent"]
        document.tables += [
            Table(
                "Delay above the optimum", ["network", "routing", *_COLUMNS, "no_route"], quality
            ),
            Table(
                f"Control bytes beside one flow of {trials.STEADY_PPS} packets/s", columns, overhead
            ),
        ]
    if ablation:
        searchers.add_steering(document, loaded, range(seed, seed + seeds), workers)
        searchers.add_limits(document, loaded, range(seed, seed + seeds), workers)
        changes: dict[str, dict[str, Any]]
        changes = {"cpn": {}, **_without(REFLEXES), "cpn-classic": {"routing": "cpn-classic"}}
        results = workers.map(behaviour.measure, changes.values(), "diamond")
        rows: list[list[Cell]] = [[n, *r] for n, r in zip(changes, results, strict=True)]
        document.tables.append(Table("On the diamond", ["routing", *behaviour.COLUMNS], rows))
    if far_flung:
        source, distances, found = trials.reach(far_flung, seed)
        measured = f"{found} of {len(distances)} from {source}, up to {max(distances)} hops away"
        text = f"{reach}: every destination within the hop limit is found"
        document.claims.append(Claim(text, measured, found == len(distances)))
    print_document(document, as_json)


def _load(name: str) -> Network:
    network = resolve_network(name).replace(routing="cpn")
    if len(trials.largest_part(network)) < 2:
        raise InputError(f"{name}: no two nodes are linked")
    return network


def _without(additions: Sequence[str]) -> dict[str, dict[str, Any]]:
    return {f"no {name}": {"parameters": {"cpn": {name: False}}} for name in additions}


def _variants(network: Network, ablation: bool) -> dict[str, Network]:
    variants = {"cpn": network, "link-state": network.replace(routing="link-state")}
    for tuning in TUNINGS["link-state"]:
        settings = ", ".join(f"{key} = {value}" for key, value in tuning.items())
        variants[f"link-state, {settings}"] = network.replace(
            routing="link-state", parameters={"link-state": tuning}
        )
    if ablation:
        variants |= {name: network.replace(**each) for name, each in _without(ADDITIONS).items()}
        variants["none of them"] = network.replace(
            parameters={"cpn": dict.fromkeys(ADDITIONS, False)}
        )
        variants["no smart packets"] = network.replace(parameters={"cpn": {"smart_pps": 0}})
        variants["cpn-classic"] = network.replace(routing="cpn-classic")
    return variants


def _excess_percent(stretches: Sequence[float | None]) -> tuple[float, float]:
    """The mean and the 95th percentile, over the pairs that had a route."""
    found = sorted(100 * (each - 1) for each in stretches if each is not None) or [math.nan]
    return round(statistics.fmean(found), 2), round(found[math.ceil(0.95 * len(found)) - 1], 2)


def _claim(name: str, figures: Sequence[float], missing: int) -> Claim:
    mean, p95 = max(figures[::2]), max(figures[1::2])
    return Claim(
        f"{name}: within {MEAN_TARGET_PERCENT}% of the optimum on average, "
        f"and {P95_TARGET_PERCENT}% at the 95th percentile",
        f"{mean:.2f}% and {p95:.2f}%, at the worse of the two moments",
        mean <= MEAN_TARGET_PERCENT and p95 <= P95_TARGET_PERCENT and not missing,
    )
