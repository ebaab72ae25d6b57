"""Gradient routing (PGBR) against ants and shortest paths: blocking, balance and path length."""

from cpnd.config import Network
from cpnlab.experiments import Document, Options
from cpnlab.experiments.gradient import paper
from cpnlab.experiments.gradient.findings import LIMITS, Findings
from cpnlab.experiments.gradient.trial import FILL_S, RUN_S, START_S, Effort, Trial, run_trial
from cpnlab.experiments.graphs import connected_network
from cpnlab.networks import resolve_network

QUICK = Effort(seeds=3, loads=(150, paper.TOP_LOAD), shrink=10, ants_per_s=40, deposit=4)
FULL = Effort(seeds=5, loads=(100, 200, paper.TOP_LOAD), shrink=1, ants_per_s=None, deposit=1)
LEAST_NODES = 3


def reproduce(options: Options) -> Document:
    effort = FULL if options.full else QUICK
    seeds = options.seed_range(effort.seeds)
    networks = _networks(options.networks, seeds)
    cases = [(routing, load) for routing in paper.PART_A for load in effort.loads]
    cases += [(routing, paper.TOP_LOAD) for routing in paper.WEIGHTS if routing not in paper.PART_A]
    cases += [(name, paper.TOP_LOAD) for name in LIMITS if name not in paper.PART_A]
    keys = [
        (label, name, load, seed)
        for label, seed in networks
        for name, load in cases
        if seed in seeds[: effort.seeds] or _bears_on_claims(name, load)
    ]
    trials = [
        Trial(networks[label, seed], "gradient", load, seed, effort, LIMITS[name])
        if name in LIMITS
        else Trial(networks[label, seed], name, load, seed, effort)
        for label, name, load, seed in keys
    ]
    sizes = {label: len(network.nodes) for (label, _), network in networks.items()}
    figures = dict(zip(keys, options.map(run_trial, trials), strict=True))
    document = Findings(figures, sizes, effort.loads, seeds).document()
    document.notes = _notes(effort, len(seeds), generated=not options.networks)
    return document


def _bears_on_claims(name: str, load: int) -> bool:
    return load == paper.TOP_LOAD and name in (*paper.PART_A, *paper.WEIGHTS)


def _networks(specs: list[str], seeds: range) -> dict[tuple[str, int], Network]:
    if specs:
        given = {spec: connected_network(spec, LEAST_NODES) for spec in specs}
        return {(spec, seed): network for spec, network in given.items() for seed in seeds}
    return {
        (f"{nodes} nodes", seed): resolve_network(
            f"random:{nodes}:degree={2 * links / nodes:.4f}:seed={abs(seed)}"
        )
        for nodes, links in paper.LINKS.items()
        for seed in seeds
    }


def _notes(effort: Effort, seeds: int, generated: bool) -> list[str]:
    notes = [
        f"A flow is a reserved rate on links of 100 Mbit/s. Each run starts empty and "
        f"with no ant's trail, and all of its {RUN_S} s count. Its start is the first {START_S} s, "
        f"and it is steady from {FILL_S} s. Intervals are 95%, over {seeds} seeds, and a seed "
        "gives every routing the same requests.",
        "Reconstructed, as the paper gives none of them: an equal mix of its three kinds of "
        "traffic, edge nodes drawn at random, and a path length limit of twice the diameter.",
        "Balance is the paper's measure: the mean of the nodes' loads over the network's load. "
        "Fairness is Jain's index of the links' loads. Both are best at 1.",
    ]
    if seeds > effort.seeds:
        notes.append(
            f"Lower loads and other limits bear on no claim, and have {effort.seeds} seeds."
        )
    if generated:
        notes.append("Each seed has its own random graphs, with the sizes and links of table I.")
    if effort.shrink > 1:
        notes.append(
            f"Link rates and request rates are both 1/{effort.shrink:g} of the paper's, which "
            f"raises blocking a little; figures are scaled back. Ants have {effort.deposit:g} "
            f"times the deposit, and come that much less often than the paper's; after the start, "
            f"{effort.ants_per_s:g} a second. --full does none of this."
        )
    return notes
