"""AntNet 1.1 against 1.0, RIP, OSPF and LBR: throughput and delay in 12 scenarios."""

import itertools

from cpnd.config import Network
from cpnd.routing.antnet import AntNet
from cpnlab.experiments import Document, Options
from cpnlab.experiments.antnet import paper
from cpnlab.experiments.antnet.findings import OURS, TAMED, Findings
from cpnlab.experiments.antnet.trial import Effort, Trial, places_of, run_trials
from cpnlab.experiments.graphs import connected_network, graph_of
from cpnlab.sweep.command import link_layer_note

QUICK = Effort(seeds=3, pairs=24, packet_bytes=1024, transient_s=3, situation_s=2)
FULL = Effort(seeds=10, pairs=30, packet_bytes=512, transient_s=10, situation_s=10)
QUICK_RATE_MBPS = 1.0
# The paper's networks are public data that cpnd does not ship. SNDlib's nobel-us has NSFNET's
# graph, and the grid is long and thin, as NTTnet is.
STAND_INS = ["nobel-us", "grid:3x19:delay_ms=5..30"]
TAMING = {"unvisited_only": True, "max_reward": 0.9}
QUEUE_MS = 20  # short, since the paper's OSPF has no more delay than its links'
LEAST_NODES = 4


def reproduce(options: Options) -> Document:
    effort = FULL if options.full else QUICK
    specs = options.networks or STAND_INS
    networks = {s: _with_rates(connected_network(s, LEAST_NODES), options) for s in specs}
    seeds = options.seed_range(effort.seeds)
    levels = dict.fromkeys(paper.ROUTINGS, tuple(paper.LOSS_THRESHOLDS))
    levels |= dict.fromkeys((*(TAMED if options.full else ()), OURS), (paper.PRINTED_TRAFFIC,))
    keys = [
        (spec, routing, seed)
        for seed, spec, routing in itertools.product(seeds, networks, levels)
        if routing in paper.ROUTINGS or seed in seeds[: effort.seeds]
    ]
    series = [
        [
            Trial(_routed(networks[spec], routing), *_traffic(level, seed), effort)
            for level in levels[routing]
        ]
        for spec, routing, seed in keys
    ]
    backbones = {spec: paper.backbone_like(len(each.nodes)) for spec, each in networks.items()}
    figures = {
        (spec, level, routing, seed): each
        for (spec, routing, seed), found in zip(keys, options.map(run_trials, series), strict=True)
        for level, each in zip(levels[routing], found, strict=True)
    }
    document = Findings(figures, backbones, seeds).document()
    document.notes = [*(_describe(*each) for each in networks.items()), *_method(effort, seeds)]
    document.notes.append(link_layer_note(options.link_layer))
    if not options.networks:
        document.notes.append("These stand in for the paper's networks; name those with --network.")
    return document


def _traffic(level: str, seed: int) -> tuple[float, int]:
    """Each level draws its own pairs, so that the three are independent samples."""
    levels = list(paper.LOSS_THRESHOLDS)
    return paper.LOSS_THRESHOLDS[level], seed * len(levels) + levels.index(level)


def _routed(network: Network, variant: str) -> Network:
    if routing := TAMED.get(variant):
        return network.replace(routing=routing, parameters={routing: TAMING})
    return network.replace(routing=variant)


def _with_rates(network: Network, options: Options) -> Network:
    """Links that have no rate get the paper's, or a lower one that takes fewer packets to fill."""
    printed_mbps = paper.backbone_like(len(network.nodes)).rate_mbps
    update = {"rate_mbps": printed_mbps if options.full else QUICK_RATE_MBPS, "queue_ms": QUEUE_MS}
    return network.replace(
        links=[
            each if each.rate_mbps else each.model_copy(update=update)
            for each in network.all_links()
        ],
        link_layer=options.link_layer,
    )


def _describe(spec: str, network: Network) -> str:
    places, links = places_of(graph_of(network)), network.all_links()
    rates = sorted({link.rate_mbps or 0 for link in links})
    span = f"{rates[0]:g}" if len(rates) == 1 else f"{rates[0]:g} to {rates[-1]:g}"
    return (
        f"{spec}, for {paper.backbone_like(len(network.nodes)).name}: {len(network.nodes)} nodes "
        f"and {len(links)} links of {span} Mbit/s. Link {' – '.join(places.link)} and node "
        f"{places.node} fail, and node {places.hot_spot} is the hot spot."
    )


def _method(effort: Effort, seeds: range) -> list[str]:
    return [
        f"The traffic is reconstructed: {effort.pairs} random pairs send Poisson streams of "
        f"{effort.packet_bytes}-byte packets, and the load follows the loss threshold of table I. "
        "The paper gives no unit of time for its throughput, so compare ratios, not counts.",
        f"The transient is the first {effort.transient_s:g} s from a cold start. Each other "
        f"situation lasts {effort.situation_s:g} s, and AntNet meets them after "
        f"{AntNet.settle_s:g} s of ants alone, as in Di Caro and Dorigo's runs. "
        "Intervals are 95%, over "
        f"{len(seeds)} seeds. A seed draws pairs for each level of traffic, and gives every "
        "routing the same. So an average over the 12 scenarios has three samples from each seed.",
        "--full adds a tamed AntNet, with two rules of ours: its ants draw only among "
        f"unvisited neighbours, and a reward is at most {TAMING['max_reward']}. It and {OURS} "
        f"bear on no claim, and have at most {effort.seeds} seeds.",
    ]
