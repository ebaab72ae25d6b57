"""The experiment's tables and charts, and the paper's claims beside them."""

from cpnlab.experiments.areas.sessions import Outcome
from cpnlab.experiments.verdicts import MARGIN_PERCENT, above, all_of, below, falls, judge, signed
from cpnlab.report.document import Claim, Curve, Table
from cpnlab.sweep.statistics import Estimate, change_percent, estimate, format_number

ALONE = "CPN alone"
UNSHARED = "areas, no sharing"
REQUEST = "areas, requests"
PATIENT = "areas, requests, derived wait"
ADVERT = "areas, adverts"
STEERED = "areas, adverts, steered"

RETRY_MS = 500

Results = dict[tuple[int, str], list[Outcome]]
"""By the number of sources and the variant; one outcome for each seed."""

_MEASURES = {
    "mean_delay_ms": "mean delay, ms",
    "worst_delay_ms": "worst delay, ms",
    "overhead_pps": "overhead, packets/s",
    "connections_per_session": "connections per session",
}
_COLUMNS = [*_MEASURES, "shared_percent", "delivered_percent"]


def _estimate(outcomes: list[Outcome], measure: str) -> Estimate:
    return estimate(getattr(outcome, measure) for outcome in outcomes)


def tables(results: Results) -> list[Table]:
    return [
        Table(
            f"{level} sources",
            ["routing", *_COLUMNS],
            [
                [variant, *(_estimate(outcomes, column) for column in _COLUMNS)]
                for (sources, variant), outcomes in results.items()
                if sources == level
            ],
        )
        for level in dict.fromkeys(sources for sources, _ in results)
    ]


def curves(results: Results) -> list[Curve]:
    charts = []
    for measure, label in _MEASURES.items():
        series: dict[str, list[tuple[str, Estimate]]] = {}
        for (sources, variant), outcomes in results.items():
            series.setdefault(variant, []).append((str(sources), _estimate(outcomes, measure)))
        charts.append(Curve(label.partition(",")[0].capitalize(), "sources", label, series))
    return charts


def _samples(results: Results, measure: str, variant: str) -> list[float]:
    """Each seed's mean over the numbers of sources."""
    levels = (outcomes for (_, name), outcomes in results.items() if name == variant)
    return [_estimate(list(runs), measure).mean for runs in zip(*levels, strict=True)]


def _change(results: Results, measure: str, before: str, after: str) -> Estimate:
    return change_percent(_samples(results, measure, after), _samples(results, measure, before))


def _falls(results: Results, text: str, measure: str, before: str, after: str) -> Claim:
    old, new = (estimate(_samples(results, measure, name)).mean for name in (before, after))
    change = _change(results, measure, before, after)
    measured = f"{format_number(old)} to {format_number(new)}, a change of {signed(change)}%"
    return judge(text, measured, falls(change))


def _request_claims(results: Results, variant: str, wait: str) -> list[Claim]:
    saving = _change(results, "connections_per_session", UNSHARED, variant)
    cost = _change(results, "overhead_pps", UNSHARED, variant)
    shared = estimate(_samples(results, "shared_percent", variant))
    return [
        judge(
            f"Sharing by request saves connections, with {wait}",
            f"a change of {signed(saving)}%; {shared.text(1)}% of sessions share",
            falls(saving),
        ),
        judge(
            f"It saves no overhead (taken as under {MARGIN_PERCENT}%), with {wait}",
            f"a change of {signed(cost)}%",
            above(cost, -MARGIN_PERCENT, MARGIN_PERCENT),
        ),
        _falls(
            results,
            f"Adverts save more connections than requests with {wait}",
            "connections_per_session",
            variant,
            ADVERT,
        ),
    ]


def _worst_delay_claims(results: Results, lasts_an_hour: bool) -> list[Claim]:
    unsteered, steered = (
        estimate(_samples(results, "worst_delay_ms", name)) for name in (ADVERT, STEERED)
    )
    exceeds = above(unsteered, RETRY_MS)
    return [
        judge(
            "Without steering, the worst delay of an hour is 0.6 to 1.5 s: above the 500 ms retry",
            f"{unsteered} ms" + ("" if lasts_an_hour else ", in runs too short to refute it"),
            exceeds if lasts_an_hour else lambda risk: exceeds(risk) or None,
        ),
        judge(
            "With steering, the worst delay of a run is under the 500 ms retry",
            f"{steered} ms",
            below(steered, RETRY_MS),
        ),
    ]


def claims(results: Results, lasts_an_hour: bool = False) -> list[Claim]:
    delay, _, overhead, connections = _MEASURES
    advert_costs = {
        name: _change(results, overhead, name, ADVERT) for name in (ALONE, UNSHARED, REQUEST)
    }
    return [
        _falls(results, "Areas cut mean delay (from almost 9 ms to 7)", delay, ALONE, UNSHARED),
        _falls(results, "Areas need fewer connections", connections, ALONE, UNSHARED),
        _falls(results, "Areas have less overhead", overhead, ALONE, UNSHARED),
        *_request_claims(results, REQUEST, "the paper's wait"),
        *_request_claims(results, PATIENT, "a derived wait"),
        judge(
            "Sharing by advert has the least overhead",
            "; ".join(f"{signed(cost)}% against {name}" for name, cost in advert_costs.items()),
            all_of(map(falls, advert_costs.values())),
        ),
        _falls(results, "Steering by the table lowers mean delay again", delay, ADVERT, STEERED),
        _falls(results, "Steering lowers overhead", overhead, ADVERT, STEERED),
        *_worst_delay_claims(results, lasts_an_hour),
    ]
