"""The search for losses: cpnd beside a plain tunnel on random draws, with the worst ranked."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from cpnd.config.dump import dump_toml
from cpnd.files import InputError
from cpnlab.benchmarks.links.draws import Draw
from cpnlab.benchmarks.links.loads import Figures, Mix, goodput_mbps
from cpnlab.benchmarks.links.runs import Run
from cpnlab.benchmarks.links.settings import Setting
from cpnlab.benchmarks.links.targets import Case, Findings, Spread, rounded
from cpnlab.benchmarks.links.trials import HEAVY, Trial
from cpnlab.records import StreamRecord
from cpnlab.report.document import Cell, Claim, Document, Table

LEAST_GOODPUT = 0.85  # of the plain tunnel's, in each direction
MOST_POINTS = 3  # of a stream's frames, whole and on time
MOST_LOST_PERCENT = 2
RANKED = 10
DIRECTIONS = {"up": "a", "down": "b"}  # by their sources


@dataclass(frozen=True)
class _Drawn:
    mix: Mix

    def __call__(self, run: Setting) -> Figures:
        records = [each for each in self.mix.play(run) if not each.flow.outside]
        figures: Figures = {}
        for way, source in DIRECTIONS.items():
            own = [each for each in records if each.flow.source == source]
            streams = [each for each in own if isinstance(each, StreamRecord)]
            if bulk := [each for each in own if each not in streams]:
                figures[f"{way}_mbps"] = goodput_mbps(run, bulk)
            for stream in streams:  # at most one
                figures[f"{way}_stream_mbps"] = goodput_mbps(run, streams)
                figures[f"{way}_frames_percent"] = stream.frames()["on_time_percent"]
        return figures


def _names(draw: Draw) -> tuple[str, str]:
    """Of its two trials, which tell the sides apart even if they have one tunnel."""
    return f"draw-{draw.scenario['seed']}", f"draw-{draw.scenario['seed']}-plain"


def runs(
    draws: Sequence[Draw],
    pair: tuple[str, str],
    repeats: int,
    seconds: float | None = None,
    realtime: bool = False,
) -> Iterator[Run]:
    """`pair` is the tunnel that is judged, and the plain one. Both meet the same faults."""
    for draw in draws:
        scenario, network = draw.parsed()
        load = _Drawn(Mix(scenario.flows, (), scenario.events))
        for seed in range(scenario.seed, scenario.seed + repeats):
            for name, tunnel in zip(_names(draw), pair, strict=True):
                trial = Trial(name, network, load, (), cores=HEAVY, phase_s=0)
                yield Run(trial, tunnel, None, seed, seconds or scenario.seconds, realtime)


class Gap(NamedTuple):
    """One figure of both tunnels. `gain` is in percent of goodput, or in points of frames."""

    figure: str
    ours: float
    plain: float
    gain: float
    verdict: str

    def __str__(self) -> str:
        way, kind, *_ = self.figure.split("_")
        unit = "Mbit/s" if kind == "mbps" else "% of frames"
        return f"{way}: {rounded(self.ours)} {unit}, against {rounded(self.plain)}"


def _gaps(ours: Sequence[Figures], plain: Sequence[Figures]) -> Iterator[Gap]:
    def medians(figure: str) -> tuple[float, float]:
        if figure not in ours[0]:
            return 0, 0
        return Spread.of(ours, figure).median, Spread.of(plain, figure).median

    for way in DIRECTIONS:
        if (figure := f"{way}_mbps") in ours[0]:
            (got, other), streams = medians(figure), medians(f"{way}_stream_mbps")
            credited = got + max(0, streams[0] - streams[1])  # what a rescued stream takes
            is_lost, is_won = credited < LEAST_GOODPUT * other, other < LEAST_GOODPUT * got
            gain = 100 * (credited - other) / (max(credited, other) or 1)
            yield Gap(figure, got, other, gain, _verdict(is_lost, is_won))
        if (figure := f"{way}_frames_percent") in ours[0]:
            got, other = medians(figure)
            is_lost, is_won = got <= other - MOST_POINTS, got >= other + MOST_POINTS
            yield Gap(figure, got, other, got - other, _verdict(is_lost, is_won))


def _verdict(is_lost: bool, is_won: bool) -> str:
    return "lost" if is_lost else "won" if is_won else "level"


class Outcome(NamedTuple):
    """A draw is lost if any figure is, and else won if any is."""

    draw: Draw
    gaps: Sequence[Gap]  # the worst first

    @property
    def verdict(self) -> str:
        verdicts = {gap.verdict for gap in self.gaps}
        return _verdict("lost" in verdicts, "won" in verdicts)


def outcomes(draws: Sequence[Draw], pair: tuple[str, str], findings: Findings) -> Iterator[Outcome]:
    for draw in draws:
        sides = zip(_names(draw), pair, strict=True)
        ours, plain = (findings.get((Case(name, None), tunnel)) for name, tunnel in sides)
        if ours and plain:
            yield Outcome(draw, sorted(_gaps(ours, plain), key=_badness))


def _badness(gap: Gap) -> tuple[bool, float]:
    return gap.verdict != "lost", gap.gain


def worst(outcomes: Sequence[Outcome]) -> list[Outcome]:
    """All that were lost, and at least ten."""
    lost = sum(each.verdict == "lost" for each in outcomes)
    return sorted(outcomes, key=lambda each: _badness(each.gaps[0]))[: max(lost, RANKED)]


def save(draw: Draw, folder: Path) -> Path:
    """Returns the scenario's file. Its network lies beside it."""
    path = folder / f"draw-{draw.scenario['seed']}.toml"
    network = path.with_stem(f"{path.stem}-network")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        network.write_text(dump_toml(draw.network))
        path.write_text(dump_toml({"network": network.name} | draw.scenario))
    except OSError as error:
        raise InputError(f"--save: {error.filename}: {error.strerror}") from None
    return path


def document(outcomes: Sequence[Outcome], folder: Path) -> Document:
    verdicts = [each.verdict for each in outcomes]
    shares: list[list[Cell]] = [
        [name, verdicts.count(name), 100 * verdicts.count(name) / len(verdicts)]
        for name in ("won", "level", "lost")
    ]
    ranked: list[list[Cell]] = [
        [str(save(each.draw, folder)), each.verdict, each.gaps[0].gain, str(each.gaps[0])]
        for each in worst(outcomes)
    ]
    figures: list[list[Cell]] = [
        [each.draw.scenario["seed"], *gap] for each in outcomes for gap in each.gaps
    ]
    lost = verdicts.count("lost")
    claim = Claim(
        f"At most {MOST_LOST_PERCENT}% of draws are worse than the plain tunnel",
        f"{lost} of {len(verdicts)}",
        100 * lost <= MOST_LOST_PERCENT * len(verdicts),
    )
    return Document(
        "Random lines and loads",
        [
            Table("Beside a plain tunnel", ["verdict", "draws", "share_percent"], shares),
            Table("The worst", ["scenario", "verdict", "gain_percent", "figure"], ranked),
        ],
        [claim],
        details=[Table("Medians", ["draw", *Gap._fields], figures)],
    )
