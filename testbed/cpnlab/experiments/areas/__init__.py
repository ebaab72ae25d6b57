"""Akinwande: CPN alone, against areas with each way of sharing connections."""

from itertools import product
from random import Random
from typing import Any

from cpnd.config import Network
from cpnd.files import InputError
from cpnlab.areas import split_into_areas
from cpnlab.experiments.areas import findings
from cpnlab.experiments.areas.sessions import Outcome, Run, run_sessions, with_routing
from cpnlab.experiments.framework import Options
from cpnlab.networks import resolve_network
from cpnlab.report.document import Document
from cpnlab.sweep.command import link_layer_note

DEFAULT_NETWORK = "gabriel/100/0"
AREAS = 5
RATE_MBPS = 100
DELAY_MS = (0.1, 1.0)
# For each number of sources, how many sessions each of them has.
QUICK_SESSIONS = {10: 2, 25: 1, 45: 1}
FULL_SESSIONS = dict.fromkeys(QUICK_SESSIONS, 154)  # an hour
QUICK_SEEDS, FULL_SEEDS = 3, 10

_PAPER = {
    "metric": "delay",
    "steer": "never",
    "keep_best": False,
    "request_wait_ms": 0.5,
    "carrier_wait_ms": 0,
}
# These bear on no claim, so further seeds are not spent on them.
OURS: dict[str, tuple[str, dict[str, Any]]] = {
    "cpn-areas, defaults": ("cpn-areas", {}),
    "cpn, defaults": ("cpn", {}),
}
VARIANTS: dict[str, tuple[str, dict[str, Any]]] = {
    findings.ALONE: ("cpn-classic", {}),
    findings.UNSHARED: ("cpn-areas", _PAPER | {"sharing": "none"}),
    findings.REQUEST: ("cpn-areas", _PAPER | {"sharing": "request"}),
    findings.PATIENT: ("cpn-areas", _PAPER | {"sharing": "request", "request_wait_ms": None}),
    findings.ADVERT: ("cpn-areas", _PAPER | {"sharing": "advert"}),
    findings.STEERED: ("cpn-areas", _PAPER | {"sharing": "advert", "steer": "destination"}),
    **OURS,
}


def reproduce(options: Options) -> Document:
    if len(options.networks) > 1:
        raise InputError("--network: this experiment takes one network")
    name = options.networks[0] if options.networks else DEFAULT_NETWORK
    network = _in_areas(name).replace(link_layer=options.link_layer)
    sessions = FULL_SESSIONS if options.full else QUICK_SESSIONS
    seeds = options.seed_range(FULL_SEEDS if options.full else QUICK_SEEDS)
    drawn = {seed: _with_the_papers_links(network, seed) for seed in seeds}
    cases = [
        (sources, variant, seed)
        for sources, variant, seed in product(sessions, VARIANTS, seeds)
        if variant not in OURS or seed in seeds[:FULL_SEEDS]
    ]
    runs = []
    for sources, variant, seed in cases:
        routing, parameters = VARIANTS[variant]
        routed = with_routing(drawn[seed], routing, **parameters)
        runs.append(Run(routed, sources, sessions[sources], seed))
    results: findings.Results = {}
    for (sources, variant, _), outcome in zip(cases, options.map(run_sessions, runs), strict=True):
        results.setdefault((sources, variant), []).append(Outcome(*outcome))
    return Document(
        "Areas, shared connections and carrier packets",
        findings.tables(results),
        findings.claims(results, lasts_an_hour=options.full),
        findings.curves(results),
        [*_notes(name, network, sessions, results), link_layer_note(options.link_layer)],
        seeds=seeds,
    )


def _in_areas(name: str) -> Network:
    """A network keeps the areas that it has."""
    network = resolve_network(name)
    if len(network.nodes) < max(QUICK_SESSIONS):
        raise InputError(
            f"--network {name}: it has {len(network.nodes)} nodes, "
            f"and the paper's traffic needs {max(QUICK_SESSIONS)} sources"
        )
    if any(node.area for node in network.nodes):
        return network
    return split_into_areas(network, AREAS)


def _with_the_papers_links(network: Network, seed: int) -> Network:
    random = Random(f"delays {seed}")
    fixed = {"rate_mbps": RATE_MBPS, "jitter_ms": 0, "loss_percent": 0}
    links = [
        link.model_copy(update=fixed | {"delay_ms": random.uniform(*DELAY_MS)})
        for link in network.all_links()
    ]
    return network.replace(links=links, classes=())


def _notes(
    name: str, network: Network, sessions: dict[int, int], results: findings.Results
) -> list[str]:
    areas = len({node.area for node in network.nodes})
    counts = ", ".join(f"{count} with {sources} sources" for sources, count in sessions.items())
    carriers = sum(each.carrier_packets for outcomes in results.values() for each in outcomes)
    return [
        f"{name}: {len(network.nodes)} nodes and {len(network.all_links())} links in {areas} "
        "areas, with 100 Mbit/s and 0.1 to 1 ms on each link. The paper's own graph of 98 nodes, "
        "cut from Deltacom and given more links, cannot be recovered.",
        f"Sessions from each source: {counts}. The gaps in a session are reconstructed as 1 to "
        "1.5 s. Intervals are 95%, over seeds, and a seed gives every routing the same sessions.",
        "A request waits for the paper's 0.5 ms, which is less than most round trips here. The "
        "derived wait follows the delays in the node's table.",
        "Delay includes the search, and the handshake that two nodes make before their first "
        "packet, which the paper has not. Overhead counts routing packets at each link, "
        "without link monitoring. Connections include repeated searches.",
        f"Carrier packets sent: {carriers}. Two payloads of 1,016 bytes exceed a link's MTU.",
    ]
