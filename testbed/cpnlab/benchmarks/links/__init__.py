"""cpnlab bench links: cpnd on bad links, beside the bare line. See docs/operators/bad-links.md."""

import math
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated

import typer

from cpnd.files import InputError, suggest
from cpnlab import flags
from cpnlab.benchmarks.links import tables
from cpnlab.benchmarks.links.loads import WARM_UP_S, Figures
from cpnlab.benchmarks.links.runs import MAX_JOBS, Run, duration_s, run_all
from cpnlab.benchmarks.links.targets import Case, Findings, Spread
from cpnlab.benchmarks.links.trials import Trial, all_trials
from cpnlab.benchmarks.links.tunnels import TUNNELS
from cpnlab.netns import LabError, obstacle
from cpnlab.netns.transfers import check_congestion_control
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Document, heading
from cpnlab.report.terminal import print_document

EXAMPLE = "sudo cpnlab bench links --trial lossy --tunnel cpnd --cc cubic --repeats 1"
SHARED_TRACES = Path(__file__).resolve().parents[5] / "shared" / "data" / "traces"
CONGESTION_CONTROLS = ("cubic", "bbr")


def _names_option(flag: str, text: str) -> object:
    return typer.Option(flag, metavar="NAMES", help=f"{text} Repeat it, or use commas.")


Names = list[str] | None


def command(
    trial: Annotated[Names, _names_option("--trial", "Trials, or the starts of names.")] = None,
    skip: Annotated[Names, _names_option("--skip", "Trials to leave out.")] = None,
    tunnel: Annotated[Names, _names_option("--tunnel", f"Of {', '.join(TUNNELS)}.")] = None,
    cc: Annotated[Names, _names_option("--cc", "Congestion controls; else cubic and bbr.")] = None,
    repeats: Annotated[int, typer.Option(min=1, max=1000, help="Runs of each.")] = 3,
    seconds: Annotated[
        float | None,
        typer.Option(min=WARM_UP_S + 1, max=86_400, help="Each run's length; most have 12."),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(min=1, max=MAX_JOBS, help="Runs side by side; else what the cores allow."),
    ] = None,
    seed: Annotated[int, typer.Option(min=1, help="The first repeat's seed.")] = 1,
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

    Needs root. On two cores it takes about 15 minutes with one peer installed.
    """
    traces = traces or (SHARED_TRACES if SHARED_TRACES.is_dir() else None)
    notes = [] if traces else ["Left out the recorded lines: name their folder with --traces."]
    known = all_trials(traces)
    skipped = _matching("--skip", skip, known)
    trials = [t for t in _matching("--trial", trial, known) or known if t not in skipped]
    if list_only:
        print(*(each.name for each in trials), sep="\n")
        return
    tunnels = _tunnels(_split(tunnel), notes)
    if lacking := obstacle():
        raise LabError(f"this benchmark needs {lacking}")
    controls = _split(cc) or CONGESTION_CONTROLS
    for control in controls if any(each.has_tcp for each in trials) else ():
        check_congestion_control(control)
    seeds = range(seed, seed + repeats)
    # Tunnels take turns, so that they share the machine's slow spells.
    runs = [
        Run(each, name, control, number, seconds or each.seconds, realtime)
        for each in trials
        for control in (controls if each.has_tcp else [None])
        for number in seeds
        for name in tunnels
        if TUNNELS[name].suits(each.network) and (each.has_tcp or name != "mptcp")
    ]
    if not runs:
        raise InputError("none of these trials runs on these tunnels")
    findings, failures = _measure(runs, jobs)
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


def _measure(runs: Sequence[Run], jobs: int | None) -> tuple[Findings, list[str]]:
    minutes = math.ceil(duration_s(runs, jobs) / 60)
    typer.echo(f"Runs: {len(runs)}. Minutes: about {minutes}.", err=True)
    findings: dict[tuple[Case, str], list[Figures]] = {(run.case, run.tunnel): [] for run in runs}
    failures = []
    for run, outcome in run_all(runs, jobs):
        if isinstance(outcome, LabError):
            text = f"failed: {outcome}"
            failures.append(f"{run}: {outcome}")
        else:
            findings[run.case, run.tunnel].append(outcome)
            text = ", ".join(f"{heading(key)} {Spread.of([outcome], key)}" for key in outcome)
        typer.echo(f"{run}: {text}", err=True)
    return {key: outcomes for key, outcomes in findings.items() if outcomes}, failures
