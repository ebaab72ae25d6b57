"""cpnlab bench recovery: how soon a flow is healthy again. See docs/operators/recovery.md."""

import math
import statistics
from collections.abc import Iterable
from functools import partial
from typing import Annotated

import typer

from cpnd.files import InputError, suggest
from cpnlab import flags
from cpnlab.benchmarks.recovery import trial
from cpnlab.benchmarks.recovery.routers import FAST, ROUTERS
from cpnlab.benchmarks.recovery.trial import FAULTS, GIVE_UP_S, Outcome, Overhead, Trial
from cpnlab.netns import LabError, obstacle
from cpnlab.netns.process import find_tool
from cpnlab.report import ReportOption, write_reports
from cpnlab.report.document import Cell, Claim, Document, Table
from cpnlab.report.terminal import print_document

EXAMPLE = "sudo cpnlab bench recovery --router cpnd --trials 3"
TARGETS_S = {"cut": 0.25, "delay": 0.5, "loss": 1.5}
RETURN_TARGET_S = 10
IDLE_TARGET_BYTES_PER_S = 300
CONTROL_TARGET_PERCENT = 8
LATE = f"later than {1000 * trial.LATE_S:g} ms"

Findings = dict[str, tuple[list[Outcome], Overhead | None]]


def command(
    router: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help=f"Only this one of {', '.join(ROUTERS)}. May repeat."),
    ] = None,
    trials: Annotated[int, typer.Option(min=1, max=1000, help="Trials of each fault.")] = 10,
    jobs: Annotated[int, typer.Option(min=1, max=50, help="Trials side by side.")] = 5,
    seed: Annotated[int, typer.Option(help="The first trial's seed.")] = 1,
    realtime: flags.Realtime = False,
    report: ReportOption = None,
    as_json: flags.Json = False,
) -> None:
    """Measure what a cut, added delay and loss cost a flow, beside BIRD, babeld and Yggdrasil.

    Needs root, and takes about 25 minutes.
    """
    names = [name.lower() for name in router or ROUTERS]
    for name in names:
        if name not in ROUTERS:
            raise InputError(f"--router: unknown router {name!r}{suggest(name, ROUTERS)}")
    if lacking := obstacle():
        raise LabError(f"this benchmark needs {lacking}")
    findings: Findings = {}
    notes, failures = [], []
    for name in dict.fromkeys(names):
        title, program, _ = ROUTERS[name]
        if program and not find_tool(program):
            notes.append(f"Left out {title}: {program} is not installed.")
            continue
        try:
            findings[name] = _measure(name, range(seed, seed + trials), jobs, realtime)
        except LabError as error:
            failures.append(f"{title}: {error}")
    document = _document(findings, as_json)
    document.notes += notes
    document.seeds = range(seed, seed + trials)
    print_document(document, as_json)
    write_reports(report, document)
    if failures:
        raise LabError("\n".join(failures))


def _measure(
    name: str, seeds: range, jobs: int, realtime: bool
) -> tuple[list[Outcome], Overhead | None]:
    faults = FAULTS[:1] if name == "copies" else FAULTS
    tasks: list[tuple[int, Trial]] = [
        (seed, partial(trial.fault_trial, fault, seed)) for fault in faults for seed in seeds
    ]
    results = []
    for start in range(0, len(tasks), jobs):
        batch = tasks[start : start + jobs]
        title = ROUTERS[name].title
        typer.echo(f"{title}: trials {start + 1} to {start + len(batch)} of {len(tasks)}", err=True)
        if start + jobs >= len(tasks) and name != "copies":
            batch.append((seeds[0], trial.overhead_trial))
        results += trial.run_side_by_side(ROUTERS[name], batch, realtime)
    outcomes = sorted((each for each in results if isinstance(each, Outcome)), key=lambda o: o[:2])
    return outcomes, next((each for each in results if isinstance(each, Overhead)), None)


def _seconds(times: Iterable[float | None]) -> list[float]:
    return [math.inf if each is None else each for each in times]


def _recoveries(outcomes: list[Outcome], fault: str) -> list[float]:
    return _seconds(each.recovery_s for each in outcomes if each.fault == fault)


def _returns(outcomes: list[Outcome]) -> list[float]:
    moved = (each for each in outcomes if each.recovery_s is not None and each.relay == FAST)
    return _seconds(each.return_s for each in moved)


def _harm(outcomes: list[Outcome], fault: str) -> list[tuple[int, ...]]:
    """The packets that were lost, late and delivered twice: for each, the count in every trial."""
    counts = [
        (each.lost_packets + each.return_lost_packets, each.late_packets, each.duplicate_packets)
        for each in outcomes
        if each.fault == fault
    ]
    return list(zip(*counts, strict=True))


def _harm_table(findings: Findings) -> Table:
    rows: list[list[Cell]] = [
        [ROUTERS[name].title, fault, *(f(each) for each in harm for f in (statistics.median, max))]
        for name, (outcomes, _) in findings.items()
        for fault in FAULTS
        if (harm := _harm(outcomes, fault))
    ]
    counts = (column for kind in ("lost", "late", "twice") for column in (kind, f"most_{kind}"))
    title = f"Packets lost, {LATE} and delivered twice (medians, and the most in one trial)"
    return Table(title, ["router", "fault", *counts], rows)


def _cell(seconds: float, as_json: bool) -> Cell:
    if math.isfinite(seconds):
        return round(seconds, 3)
    return None if as_json else f"> {GIVE_UP_S}"


def _document(findings: Findings, as_json: bool) -> Document:
    rows: list[list[Cell]] = []
    trials: list[list[Cell]] = []
    for name, (outcomes, overhead) in findings.items():
        times = [*(_recoveries(outcomes, fault) for fault in FAULTS), _returns(outcomes)]
        rows.append(
            [
                ROUTERS[name].title,
                *(_cell(statistics.median(each), as_json) if each else None for each in times),
                statistics.median(each.lost_packets for each in outcomes if each.fault == "cut"),
                round(overhead.idle_bytes_per_s) if overhead else None,
            ]
        )
        trials += [[ROUTERS[name].title, *outcome] for outcome in outcomes]
    columns = ["router", *(f"{fault}_s" for fault in FAULTS), "return_s"]
    columns += ["cut_lost_packets", "idle_bytes_per_s"]
    tables = [Table("Time until the flow is healthy again (medians)", columns, rows)]
    tables.append(_harm_table(findings))
    if as_json:
        tables.append(Table("Trials", ["router", *Outcome._fields], trials))
    healthy = (
        f"A flow is healthy from the first of {trial.HEALTHY_PACKETS} packets in a row that all "
        f"arrive: the first {trial.STRICT_PACKETS}, and {1 - trial.LATE_SHARE:.0%} of them all, "
        f"within {1e3 * trial.HEALTHY_DELAY_S:g} ms."
    )
    return Document("Recovery", tables, list(_claims(findings)), notes=[healthy])


def _claims(findings: Findings) -> Iterable[Claim]:
    if "copies" in findings:
        total = sum(each.lost_packets for each in findings["copies"][0])
        yield Claim("With two copies, a cut loses nothing", f"{total} lost in all", total == 0)
    outcomes, overhead = findings.get("cpnd", ([], None))
    if overhead is None or overhead.control_percent is None:
        return
    for fault, target_s in TARGETS_S.items():
        median, worst = (f(_recoveries(outcomes, fault)) for f in (statistics.median, max))
        measured = f"median {_cell(median, False)} s, worst {_cell(worst, False)} s"
        yield Claim(f"{fault}: healthy within {target_s} s", measured, median <= target_s)
        lost, late, _ = _harm(outcomes, fault)
        medians = statistics.median(lost), statistics.median(late)
        measured = "median {:g} lost and {:g} late".format(*medians)
        measured += f", at most {max(lost)} and {max(late)}"
        yield Claim(f"{fault}: no packet is lost, or {LATE}", measured, not any(medians))
    twice = sum(each.duplicate_packets for each in outcomes)
    yield Claim("No packet is delivered twice", f"{twice} in all", twice == 0)
    worst = max(_returns(outcomes), default=math.inf)
    text = f"The flow is back on a healed path within {RETURN_TARGET_S} s"
    yield Claim(text, f"worst {_cell(worst, False)} s", worst <= RETURN_TARGET_S)
    share, idle = overhead.control_percent, overhead.idle_bytes_per_s
    text = f"With no fault, control and repeats add under {CONTROL_TARGET_PERCENT}% to the flow"
    yield Claim(text, f"{share:.2f}%", share < CONTROL_TARGET_PERCENT)
    text = f"An idle link costs under {IDLE_TARGET_BYTES_PER_S} bytes/s each way"
    yield Claim(text, f"{idle:.0f} bytes/s", idle < IDLE_TARGET_BYTES_PER_S)
