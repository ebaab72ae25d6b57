"""cpnlab bench links: cpnd on bad links, beside the bare line. See docs/operators/bad-links.md."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError, suggest
from cpnlab import flags
from cpnlab.benchmarks.links import draws, search, tables
from cpnlab.benchmarks.links.loads import WARM_UP_S, Figures
from cpnlab.benchmarks.links.runs import MAX_JOBS, Run, duration_s, run_all, simulate_all
from cpnlab.benchmarks.links.settings import SIMULATED_TUNNELS
from cpnlab.benchmarks.links.targets import Case, Findings, Spread
from cpnlab.benchmarks.links.trials import Trial, all_trials
from cpnlab.benchmarks.links.tunnels import OURS, PLAIN, TUNNELS, WIREGUARD
from cpnlab.netns import LabError, obstacle
from cpnlab.netns.loads.transfers import check_congestion_control
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Document, heading
from cpnlab.report.terminal import print_document
from cpnlab.sim.tcp.transfer import CONTROLS

EXAMPLE = "sudo cpnlab bench links --trial lossy --tunnel cpnd --cc cubic --repeats 1"
MAX_REAL_MBPS = 100  # what the wire carries faithfully


def _names_option(flag: str, text: str) -> object:
    return typer.Option(flag, metavar="NAMES", help=f"{text} Repeat it, or use commas.")


Names = list[str] | None


def command(
    trial: Annotated[Names, _names_option("--trial", "Trials, or the starts of names.")] = None,
    skip: Annotated[Names, _names_option("--skip", "Trials to leave out.")] = None,
    tunnel: Annotated[Names, _names_option("--tunnel", f"Of {', '.join(TUNNELS)}.")] = None,
    cc: Annotated[
        Names, _names_option("--cc", "Congestion controls; else each trial's own.")
    ] = None,
    random: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, max=100_000, help="Draw N lines and loads, not trials."),
    ] = None,
    simulated: Annotated[
        bool | None,
        typer.Option("--sim/--real", help="Where to run; else trials are real and draws not."),
    ] = None,
    max_mbps: Annotated[
        float | None,
        typer.Option(min=1, max=10_000, help="The fastest line to draw; else 500, or 100 if real."),
    ] = None,
    save: Annotated[
        Path, typer.Option(metavar="FOLDER", file_okay=False, help="Where the worst draws go.")
    ] = Path("worst-draws"),
    repeats: Annotated[int, typer.Option(min=1, max=1000, help="Runs of each.")] = 3,
    seconds: Annotated[
        float | None,
        typer.Option(min=WARM_UP_S + 1, max=86_400, help="Each run's length; most have 12."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_JOBS, help="Runs side by side; else what the cores allow."),
    ] = None,
    seed: Annotated[
        int, typer.Option(min=1, help="The first repeat's seed, or the first draw's.")
    ] = 1,
    traces: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", exists=True, file_okay=False, help="Recorded lines."),
    ] = None,
    list_only: Annotated[bool, typer.Option("--list", help="Name the trials, run none.")] = False,
    realtime: flags.Realtime = False,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Measure cpnd on bad links, beside the bare line and the peers that are installed.

    Real runs need root. On two cores the trials take about 25 minutes with one peer installed.
    """
    if random:
        if trial or skip or cc or list_only:
            raise InputError("--random draws its own lines and loads, so it takes no trials")
        is_real = simulated is False
        most_mbps = max_mbps or (MAX_REAL_MBPS if is_real else draws.MAX_MBPS)
        drawn = [draws.draw(number, most_mbps) for number in range(seed, seed + random)]
        pair = _pair(_split(tunnel), is_real)
        runs = list(search.runs(drawn, pair, repeats, seconds, realtime))
        findings, failures = _measure(runs, jobs, is_real)
        if outcomes := list(search.outcomes(drawn, pair, findings)):
            document = search.document(outcomes, save)
            print_document(document, as_json)
            write_reports(report, document)
        if failures:
            raise LabError("\n".join(failures))
        return
    notes = [] if traces else ["Left out the recorded lines: name their folder with --traces."]
    known = all_trials(traces)
    skipped = _matching("--skip", skip, known)
    trials = [t for t in _matching("--trial", trial, known) or known if t not in skipped]
    if list_only:
        print(*(each.name for each in trials), sep="\n")
        return
    tunnels = _simulated_tunnels(_split(tunnel)) if simulated else _tunnels(_split(tunnel), notes)
    controls = _split(cc)
    for control in controls:
        _check_control(control, not simulated)
    seeds = range(seed, seed + repeats)
    # Tunnels take turns, so that they share the machine's slow spells.
    runs = [
        Run(each, name, control, number, seconds or each.seconds, realtime)
        for each in trials
        for control in (controls or each.controls if each.has_tcp else [None])
        for number in seeds
        for name in tunnels
        if (not each.needs_daemons if simulated else _suits(name, each))
    ]
    if not runs:
        raise InputError("none of these trials runs on these tunnels")
    findings, failures = _measure(runs, jobs, not simulated)
    document = tables.document(trials, findings)
    document.notes, document.seeds = notes, seeds
    if as_json:
        print_document(document, as_json)
    else:
        print(*tables.markdown(trials, findings), "", sep="\n", flush=True)
        missed = [claim for claim in document.claims if not claim.holds]
        met = f"Targets met: {len(document.claims) - len(missed)} of {len(document.claims)}."
        print_document(Document(claims=missed, notes=[met, *notes]))
    write_reports(report, document)
    if failures:
        raise LabError("\n".join(failures))


def _split(values: Names) -> list[str]:
    return list(dict.fromkeys(" ".join(values or ()).lower().replace(",", " ").split()))


def _matching(flag: str, values: Names, trials: Sequence[Trial]) -> list[Trial]:
    names, chosen = [trial.name for trial in trials], set()
    for word in _split(values):
        found = {word} if word in names else {name for name in names if name.startswith(word)}
        if not found:
            hint = suggest(word, names) or "; --list names them"
            raise InputError(f"{flag}: unknown trial {word!r}{hint}")
        chosen |= found
    return [trial for trial in trials if trial.name in chosen]


def _tunnels(named: Collection[str], notes: list[str]) -> list[str]:
    chosen = []
    for name in named or (name for name, tunnel in TUNNELS.items() if tunnel.by_default):
        if name not in TUNNELS:
            raise InputError(f"--tunnel: unknown tunnel {name!r}{suggest(name, TUNNELS)}")
        if TUNNELS[name].is_installed():
            chosen.append(name)
        elif named:
            raise InputError(f"--tunnel: {name} is not installed")
        else:
            notes.append(f"Left out {name}, which is not installed.")
    return chosen


def _simulated_tunnels(named: Sequence[str]) -> list[str]:
    for name in named:
        if name not in SIMULATED_TUNNELS:
            raise InputError(f"--tunnel: the simulator has only {', '.join(SIMULATED_TUNNELS)}")
    return list(named or (PLAIN, OURS))


def _suits(tunnel: str, trial: Trial) -> bool:
    return TUNNELS[tunnel].suits(trial.network) and (trial.has_tcp or tunnel != "mptcp")


def _check_control(name: str, is_real: bool) -> None:
    if not is_real and name not in CONTROLS:
        raise InputError(f"--cc: the simulator has only {', '.join(CONTROLS)}")
    if is_real:
        check_congestion_control(name)


def _pair(named: Sequence[str], is_real: bool) -> tuple[str, str]:
    """The tunnel that is judged, and the plain one. They may be the same, to show the noise."""
    if len(named) > 1:
        raise InputError("--tunnel: with --random, name one, to set beside the plain tunnel")
    (judged,) = named or [OURS]
    if is_real:
        _tunnels([judged, WIREGUARD], [])
        return judged, WIREGUARD
    return _simulated_tunnels([judged])[0], PLAIN


def _measure(runs: Sequence[Run], jobs: int | None, is_real: bool) -> tuple[Findings, list[str]]:
    if is_real:
        if lacking := obstacle():
            raise LabError(f"real runs need {lacking}; --sim does not")
        minutes = math.ceil(duration_s(runs, jobs) / 60)
        typer.echo(f"Runs: {len(runs)}. Minutes: about {minutes}.", err=True)
    findings: dict[tuple[Case, str], list[Figures]] = {(run.case, run.tunnel): [] for run in runs}
    failures = []
    for run, outcome in (run_all if is_real else simulate_all)(runs, jobs):
        if isinstance(outcome, LabError):
            text = f"failed: {outcome}"
            failures.append(f"{run}: {outcome}")
        else:
            findings[run.case, run.tunnel].append(outcome)
            text = ", ".join(f"{heading(key)} {Spread.of([outcome], key)}" for key in outcome)
        if is_real:
            typer.echo(f"{run}: {text}", err=True)
    return {key: outcomes for key, outcomes in findings.items() if outcomes}, failures
