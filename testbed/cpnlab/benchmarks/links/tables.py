"""The findings as a document, and as the Markdown table of docs/operators/bad-links.md."""

from collections.abc import Iterator, Sequence

from cpnlab.benchmarks.links.targets import Case, Findings, Spread
from cpnlab.benchmarks.links.trials import Trial
from cpnlab.benchmarks.links.tunnels import PLAIN, TUNNELS
from cpnlab.report.document import Cell, Document, Table, heading


def document(trials: Sequence[Trial], findings: Findings) -> Document:
    rows: list[list[Cell]] = []
    repeats: list[list[Cell]] = []
    for (case, tunnel), outcomes in findings.items():
        for figure in outcomes[0]:
            rows.append([*case, tunnel, figure, *Spread.of(outcomes, figure)])
            repeats += [[*case, tunnel, figure, outcome[figure]] for outcome in outcomes]
    labels = [*Case._fields, "tunnel", "figure"]
    targets = {trial.name: trial.targets for trial in trials}
    cases = dict.fromkeys(case for case, _ in findings)
    claims = (target.judge(case, findings) for case in cases for target in targets[case.trial])
    return Document(
        "Bad links",
        [Table("Medians, and their spread", [*labels, *Spread._fields], rows)],
        list(filter(None, claims)),
        details=[Table("Runs", [*labels, "value"], repeats)],
    )


def markdown(trials: Sequence[Trial], findings: Findings) -> Iterator[str]:
    tunnels = [name for name in (PLAIN, *TUNNELS) if any(name == tunnel for _, tunnel in findings)]
    by_name = {trial.name: trial for trial in trials}
    rows = [["Trial", "Figure", *tunnels, "Target"]]
    figures = {case: outcomes[0] for (case, _), outcomes in findings.items()}
    for case, keys in figures.items():
        for figure in keys:
            found = (findings.get((case, tunnel)) for tunnel in tunnels)
            cells = (str(Spread.of(outcomes, figure)) if outcomes else "" for outcomes in found)
            verdicts = (
                f"{target}: {'met' if claim.holds else '**missed**'}"
                for target in by_name[case.trial].targets
                if target.figure == figure and (claim := target.judge(case, findings))
            )
            rows.append([str(case), heading(figure), *cells, "; ".join(verdicts)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    for row in rows:
        yield f"| {' | '.join(map(str.ljust, row, widths))} |"
