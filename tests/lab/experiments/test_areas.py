import json

import pytest
import typer
from typer.testing import CliRunner

from cpnd.files import InputError
from cpnlab.benchmarks.areas import command
from cpnlab.experiments import Options, areas
from cpnlab.experiments.areas import findings
from cpnlab.experiments.areas.sessions import Outcome, Run, run_sessions, with_routing
from cpnlab.networks import resolve_network


def test_the_experiment_runs_every_variant(monkeypatch):
    monkeypatch.setattr(areas, "QUICK_SESSIONS", {3: 1})
    monkeypatch.setattr(areas, "QUICK_SEEDS", 2)
    document = areas.reproduce(Options(networks=["grid:2x4:areas=2"])).to_json()
    rows = {row["routing"]: row for row in document["tables"][0]["rows"]}
    assert list(rows) == list(areas.VARIANTS)
    assert all(row["delivered_percent"]["mean"] == 100 for row in rows.values())
    assert rows[findings.ALONE]["connections_per_session"]["mean"] == 1
    assert rows[findings.UNSHARED]["connections_per_session"]["mean"] < 1


def test_a_network_too_small_for_the_sources_is_refused():
    with pytest.raises(InputError, match="needs 45 sources"):
        areas.reproduce(Options(networks=["diamond"]))


def test_a_session_is_measured_as_it_happened():
    line = resolve_network("ring:2:delay_ms=2")
    outcome = run_sessions(Run(with_routing(line, "link-state"), 1, 1, 1))
    assert outcome.median_delay_ms == pytest.approx(2)
    assert outcome.worst_delay_ms == pytest.approx(6)  # the handshake comes first
    assert (outcome.delivered_percent, outcome.overhead_pps) == (100, 0)


@pytest.mark.parametrize(
    ("delays", "verdict"),
    [((7, 7, 7.1), "holds"), ((2, 8, 14), "undecided"), ((11, 11, 11.1), "does not hold")],
)
def test_a_claim_needs_its_whole_interval(delays, verdict):
    def outcomes(values):
        return [Outcome(value, *[1] * (len(Outcome._fields) - 1)) for value in values]

    results = {(10, variant): outcomes((9, 9, 9)) for variant in areas.VARIANTS}
    results[10, findings.UNSHARED] = outcomes(delays)
    assert findings.claims(results)[0].verdict == verdict


def test_the_benchmark_shows_areas_confining_state():
    app = typer.Typer()
    app.command()(command)
    flags = "--network grid:4x4 --routing link-state --routing cpn-areas --jobs 1 --json"
    flat, split = json.loads(CliRunner().invoke(app, flags).stdout)["tables"][0]["rows"]
    assert flat["mean_entries"] >= 16 > split["mean_entries"]
    assert flat["kB_per_link_change"] > 3 * split["kB_per_link_change"] > 0
