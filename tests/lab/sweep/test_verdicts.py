"""The verdicts, and the rounds that add seeds."""

import json
from random import Random

import pytest
from pytest import approx
from typer.testing import CliRunner

from cpnlab.experiments import Document, Estimate, Options, estimate, framework
from cpnlab.experiments.framework import run_until_decided
from cpnlab.experiments.verdicts import RISK, above, all_of, any_of, below, between, judge
from cpnlab.main import build_app
from cpnlab.sweep.statistics import change_percent, difference

CLEAR, UNCLEAR, BARELY = Estimate(5, 1, 10), Estimate(1, 3, 10), Estimate(1.05, 1, 10)


@pytest.mark.parametrize(
    ("test", "verdict"),
    [
        (above(CLEAR), "holds"),
        (below(CLEAR), "does not hold"),
        (above(UNCLEAR), "undecided"),
        (below(UNCLEAR), "undecided"),
        (above(estimate([5])), "undecided"),
        (above(estimate([0, 0, 0])), "does not hold"),
        (between(CLEAR, 3, 7), "holds"),
        (between(CLEAR, 4.5, 7), "undecided"),
        (all_of([above(CLEAR), above(UNCLEAR)]), "undecided"),
        (all_of([below(CLEAR), above(UNCLEAR)]), "does not hold"),
        (any_of([above(CLEAR), above(UNCLEAR)]), "holds"),
        (any_of([below(CLEAR), above(UNCLEAR)]), "undecided"),
        (above(UNCLEAR, margin=5), "too small to matter"),
        (above(UNCLEAR, margin=3.5), "undecided"),
        (above(CLEAR, margin=9), "holds"),
        (all_of([above(CLEAR), above(UNCLEAR, margin=5)]), "too small to matter"),
        (all_of([above(UNCLEAR), above(UNCLEAR, margin=5)]), "undecided"),
        (any_of([above(UNCLEAR, margin=5), below(CLEAR)]), "too small to matter"),
        (below(BARELY), "does not hold"),
        (all_of([below(BARELY), *[above(CLEAR)] * 20]), "undecided"),  # one in 20 may be chance
    ],
)
def test_a_verdict_needs_the_whole_interval(test, verdict):
    (claim,) = Document(claims=[judge("", "", test)]).to_json()["claims"]
    assert (claim["verdict"], claim["holds"]) == (verdict, verdict == "holds")


def test_pairing_shows_a_small_change_among_seeds_that_differ_widely():
    old, new = [100, 300, 900, None], [110, 331, 989, 5]
    assert above(difference([101, 302, 901], old[:3]))(RISK) is None
    assert above(difference([110, 311, 909], old[:3]))(RISK)
    change = change_percent(new, old)
    assert (change.mean, change.samples) == (approx(10), 3) and change.margin < 1


def test_a_changes_interval_covers_the_truth_as_often_as_it_says():
    random, covered = Random(1), 0
    for _ in range(1000):
        old = [random.uniform(50, 150) for _ in range(8)]
        change = change_percent([1.2 * each + random.gauss(0, 10) for each in old], old)
        covered += change.low < 20 < change.high
    assert covered == approx(950, abs=25)


def noisy_experiment(effect, calls, stop_at=None):
    def draw(seed: int) -> float:
        if seed == stop_at:
            raise KeyboardInterrupt
        calls.append(seed)
        return Random(seed).gauss(effect, 1)

    def reproduce(options):
        seeds = options.seed_range(2)
        figure = estimate(options.map(draw, seeds))
        return Document(claims=[judge("It helps", str(figure), above(figure))], seeds=seeds)

    return reproduce


def test_seeds_are_added_until_the_claim_is_decided_and_none_runs_twice():
    calls = []
    document = run_until_decided(noisy_experiment(0.7, calls), Options(), budget_s=600)
    assert document.claims[0].holds and "every claim was decided" in document.notes[-1]
    assert calls == list(document.seeds) and 10 < len(calls) < 100


@pytest.mark.parametrize(("budget_s", "seeds", "why"), [(0, 3, "budget"), (600, 20, "limit")])
def test_a_claim_that_cannot_be_decided_stops_at_the_budget_or_the_limit(budget_s, seeds, why):
    document = run_until_decided(noisy_experiment(0, []), Options(seeds=20), budget_s)
    assert document.claims[0].verdict == "undecided"
    assert len(document.seeds) == seeds and why in document.notes[-1]


def test_full_resumes_after_an_interruption_with_no_flag(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    calls = []

    def run(stop_at):
        experiment = noisy_experiment(0.7, calls, stop_at)
        monkeypatch.setattr(framework, "find_experiment", lambda name: experiment)
        return CliRunner().invoke(build_app(), "reproduce noise --full --jobs 1 --json")

    assert run(stop_at=8).exit_code and calls == list(range(1, 8))
    found = json.loads(run(stop_at=None).stdout)
    assert calls == found["seeds"] and found["claims"][0]["verdict"] == "holds"
