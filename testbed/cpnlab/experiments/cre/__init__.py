"""The Cognitive Routing Engine on OpenFlow switches (Francois and Gelenbe)."""

import importlib.util
import statistics
import sys
from collections.abc import Sequence
from functools import partial

from cpnd.config import Network
from cpnd.files import InputError
from cpnd.sdn.settings import Search
from cpnlab.experiments import Claim, Curve, Document, Estimate, Options, Table, estimate
from cpnlab.experiments.cre import steadiness, triangle
from cpnlab.experiments.cre.changes import PACKETS_PER_S, SteadyFlow
from cpnlab.experiments.cre.convergence import Outcome, Trial, draw_cases, on_model, on_switches
from cpnlab.experiments.graphs import connected_network
from cpnlab.experiments.verdicts import MARGIN_PERCENT, above, all_of, below, judge
from cpnlab.netns import obstacle
from cpnlab.report.document import Cell, cell_text
from cpnlab.sdn import ovs
from cpnlab.sdn.fabric import settings_for
from cpnlab.sdn.model import Model
from cpnlab.sdn.real import RealFabric
from cpnlab.sweep.statistics import change_percent

# Table I: probes of the optimal controller and of the engine, extra seconds, and excess percent.
PAPER = (355.2, 37.4, 30.8, 1.65)
PAPER_RATIO = 9.5
PAPER_MEDIAN_PERCENT = 2.03
PAIRS, FEWER_PAIRS, REAL_PAIRS = 100, 30, 3  # the first two for each seed
LOADED_SHARE, OTHER_LOADED_SHARES = 0.2, (0.0, 0.5)
FORCED_CHANGES = 50
STARTS = 30
DEAD_S = 70  # Linux checks a neighbour again within 50 s, so this covers ARP too
SETTLE_TARGET_S = 3
ROUND_TRIP_TOLERANCE = 0.05
MOST_SWITCHES = 200

_COLUMNS = (
    *("controller", "pairs", "probes_of_all_links", "probes", "times_fewer"),
    *("extra_time_s", "above_optimum_percent", "median_percent", "times_fewer_in_90_s"),
)


def reproduce(options: Options) -> Document:
    networks = {spec: _checked(spec) for spec in options.networks or ["geant"]}
    document, lacking = Document(seeds=options.seed_range(1)), _lacking()
    if lacking:
        document.notes.append(f"Real switches need {lacking}, so every figure is from the model.")
    _scenario_1(document, options, is_real=not lacking)
    if options.full and not lacking:
        document.claims += options.once("disruptions", _disruptions)
        document.claims += options.once("steadiness", _steadiness)
    for spec, network in networks.items():
        _scenario_2(document, options, spec, network, with_real=options.full and not lacking)
    document.notes += [
        "The model runs the engine's own code against switches in virtual time. --full adds real "
        "switches for some pairs, forced path changes, a dead controller, many starts, and other "
        "loads. Intervals are 95%, over pairs of nodes, and each seed draws its own.",
        "The paper's figures are lost, so scenario 1's delays and scenario 2's load are ours. The "
        f"load adds 10 to 50 ms to one link of the path in use, and to {LOADED_SHARE:.0%} of all.",
        "As in table I, probes count from the first packet to the last path change, for both "
        "directions. LLDP frames and echoes count for neither controller.",
    ]
    return document


def _checked(spec: str) -> Network:
    network = connected_network(spec, 2)
    if len(network.nodes) > MOST_SWITCHES:
        raise InputError(f"{spec}: this needs a connected network of 2 to {MOST_SWITCHES} nodes")
    if not any(link.delay_ms for link in network.all_links()):
        raise InputError(f"{spec}: this needs links that have delays")
    return network


def _lacking() -> str | None:
    if not ovs.is_installed():
        return "Open vSwitch"
    return obstacle() or (None if importlib.util.find_spec("os_ken") else "the extra `sdn`")


def _triangle() -> RealFabric:
    network = triangle.NETWORK
    return RealFabric(network, settings_for(network), triangle.HOSTS, access_ms=triangle.ACCESS_MS)


def _slow_a_real_link() -> triangle.Adaptation:
    print("scenario 1 on Open vSwitch", file=sys.stderr)
    with _triangle() as fabric:
        return triangle.slow_the_direct_link(fabric)


def _scenario_1(document: Document, options: Options, is_real: bool) -> None:
    settings = settings_for(triangle.NETWORK)
    model = Model(triangle.NETWORK, settings, options.seed, triangle.ACCESS_MS)
    runs = {"model": (found := triangle.slow_the_direct_link(model))}
    if is_real:
        runs["Open vSwitch"] = found = options.once("scenario 1", _slow_a_real_link)
    rows: list[Sequence[Cell]] = [("paper", *triangle.ROUND_TRIPS_MS, 11)]
    rows += [(name, *run[:4]) for name, run in runs.items()]
    columns = "on", "before_ms", "slowed_ms", "after_ms", "settled_s"
    document.tables.append(Table("Scenario 1: a link becomes slow", columns, rows))
    series = {name: run.pings for name, run in runs.items()}
    document.curves.append(Curve("Scenario 1", "time, s", "round trip, ms", series))
    agrees = all(
        ours is not None and abs(ours / theirs - 1) < ROUND_TRIP_TOLERANCE
        for ours, theirs in zip(found[:3], triangle.ROUND_TRIPS_MS, strict=True)
    )
    document.claims.append(
        Claim(
            f"The round trip goes from 120 to 420 to 140 ms, in 11 s (our aim: {SETTLE_TARGET_S})",
            "{}, {} and {} ms, in {} s".format(*map(cell_text, found[:4])) + f" ({list(runs)[-1]})",
            agrees and found.settled_s is not None and found.settled_s < SETTLE_TARGET_S,
        )
    )


def _disruptions() -> list[Claim]:
    print("forced path changes and a dead controller on Open vSwitch", file=sys.stderr)
    with _triangle() as fabric:
        with SteadyFlow(fabric, *triangle.HOSTS) as flow:
            for change in range(FORCED_CHANGES):
                flow.force(["n1", "n2"] if change % 2 else ["n1", "n3", "n2"])
            changes = flow.stop()
        with SteadyFlow(fabric, *triangle.HOSTS) as flow:
            flow.outlive_controller(settings_for(triangle.NETWORK), DEAD_S)
            death = flow.stop()
    claims = []
    for text, harm in (
        (f"Path changes lose nothing ({FORCED_CHANGES} at {PACKETS_PER_S} packets/s)", changes),
        (f"Traffic goes on while the controller is dead ({DEAD_S} s, and a restart)", death),
    ):
        measured = f"{harm.lost} of {harm.sent} lost, {harm.packet_ins} Packet-Ins (Open vSwitch)"
        claims.append(Claim(text, measured, not harm.lost and not harm.packet_ins))
    return claims


def _steadiness() -> list[Claim]:
    print(f"{STARTS} starts on Open vSwitch", file=sys.stderr)
    network, intervals_s, stayed = steadiness.NETWORK, steadiness.PING_INTERVALS_S, 0
    setup = network, settings_for(network), steadiness.HOSTS
    for start in range(STARTS):
        with RealFabric(*setup, seed=start, wait=False) as fabric:
            stayed += steadiness.stays_direct(fabric, intervals_s[start % len(intervals_s)])
    with RealFabric(*setup) as fabric:
        left_s = steadiness.seconds_to_leave_loss(fabric)
    return [
        Claim("A new flow keeps a clean link", f"in {stayed} starts of {STARTS}", stayed == STARTS),
        Claim(
            f"A flow leaves a link that loses {steadiness.LOSS_PERCENT}%",
            f"after {cell_text(left_s)} s",
            left_s is not None,
        ),
    ]


def _scenario_2(
    document: Document, options: Options, spec: str, network: Network, with_real: bool
) -> None:
    def sweep(
        search: Search, pairs: int = PAIRS, share: float = LOADED_SHARE, relative: bool = False
    ) -> list[Outcome]:
        trials = [
            Trial(network, case, search, relative)
            for seed in document.seeds
            for case in draw_cases(network, PAIRS, share, seed)[:pairs]
        ]
        return options.map(on_model, trials, search)

    optimal, ours, published = sweep("exhaustive"), sweep("guided"), sweep("published")
    rows: list[Sequence[Cell]] = [
        ("paper, table I", 5, *PAPER[:2], PAPER_RATIO, *PAPER[2:], PAPER_MEDIAN_PERCENT, None),
        _row("cpnd-cre", optimal, ours),
        _row('search = "published"', optimal, published),
        _row("published, with our rewards", optimal, sweep("published", relative=True)),
    ]
    for share in OTHER_LOADED_SHARES if options.full else ():
        both = sweep("exhaustive", FEWER_PAIRS, share), sweep("guided", FEWER_PAIRS, share)
        rows.append(_row(f"cpnd-cre, {share:.0%} of links loaded", *both))
    size = f"{len(network.nodes)} switches, {2 * len(network.all_links())} links"
    document.tables.append(Table(f"Scenario 2 on the model: {spec}, {size}", _COLUMNS, rows))
    document.claims += _claims("cpnd-cre", optimal, ours)
    document.claims += _claims("The published search", optimal, published)
    if with_real:
        confirm = partial(_confirm, network, options.seed, ours)
        document.tables.append(options.once(f"pairs of {spec}", confirm))


def _row(label: str, optimal: list[Outcome], ours: list[Outcome]) -> Sequence[Cell]:
    return (
        label,
        len(ours),
        statistics.fmean(each.probes for each in optimal),
        estimate(each.probes for each in ours),
        _ratio(optimal, ours, "probes").mean,
        estimate(_extra_times_s(optimal, ours)),
        estimate(each.excess_percent for each in ours),
        statistics.median(each.excess_percent for each in ours),
        _ratio(optimal, ours, "probes_in_all").mean,
    )


def _claims(subject: str, optimal: list[Outcome], ours: list[Outcome]) -> list[Claim]:
    ratio, extra_s = _ratio(optimal, ours, "probes"), estimate(_extra_times_s(optimal, ours))
    excesses = [each.excess_percent for each in ours]
    excess = estimate(excesses)
    arrives = below(excess, PAPER[3])  # a search that stops short has met no claim about its time
    return [
        judge(
            f"{subject} needs {PAPER_RATIO} times fewer probes",
            f"{ratio.text(1)} (model)",
            above(ratio, PAPER_RATIO, PAPER_RATIO * MARGIN_PERCENT / 100),
        ),
        judge(
            f"{subject} ends within {PAPER[3]}% of the optimum",
            f"a mean of {excess}%, and a median of {statistics.median(excesses):.1f}% (model)",
            arrives,
        ),
        judge(
            f"{subject} gets there in at most {PAPER[2]} s more",
            f"its last change came {extra_s} s later, {excess}% above the optimum (model)",
            all_of([arrives, below(extra_s, PAPER[2])]),
        ),
    ]


def _ratio(optimal: list[Outcome], ours: list[Outcome], field: str) -> Estimate:
    more = change_percent(*([getattr(each, field) for each in runs] for runs in (optimal, ours)))
    return Estimate(1 + more.mean / 100, more.margin and more.margin / 100, more.samples)


def _extra_times_s(optimal: list[Outcome], ours: list[Outcome]) -> list[float]:
    return [b.found_after_s - a.found_after_s for a, b in zip(optimal, ours, strict=True)]


def _confirm(network: Network, seed: int, modelled: list[Outcome]) -> Table:
    rows: list[Sequence[Cell]] = []
    cases = draw_cases(network, PAIRS, LOADED_SHARE, seed)[:REAL_PAIRS]
    for case, on_the_model in zip(cases, modelled, strict=False):
        pair = f"{case.source} – {case.destination}"
        print(f"{pair} on Open vSwitch", file=sys.stderr)
        for label, run in (
            ("model", on_the_model),
            ("Open vSwitch", on_switches(Trial(network, case, "guided"))),
            ("Open vSwitch, all links", on_switches(Trial(network, case, "exhaustive"))),
        ):
            figures = run.found_after_s, run.excess_percent, run.optimum_ms, run.ping_ms
            rows.append((pair, label, run.probes, *figures))
    columns = "pair", "on", "probes", "found_s", "above_optimum_percent", "optimum_ms", "ping_ms"
    return Table("Scenario 2: the first pairs on real switches", columns, rows)
