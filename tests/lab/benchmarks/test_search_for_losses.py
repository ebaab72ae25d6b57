"""`cpnlab bench links --random`: its draws, its verdicts, and what it saves."""

import pytest

from cpnlab.benchmarks.links import runs, search
from cpnlab.benchmarks.links.draws import draw
from cpnlab.benchmarks.links.targets import Case
from cpnlab.scenario import bind, load_scenario
from tests.lab.helpers import cpnlab, cpnlab_json

PAIR = "cpnd", "plain"


def test_draws_are_valid_repeatable_and_wide():
    drawn = [bind(*draw(seed).parsed()) for seed in range(200)]
    assert draw(7) == draw(7) != draw(8)
    lines = [network.links[0] for _, network in drawn]
    flows = [flow for scenario, _ in drawn for flow in scenario.flows]
    for key, low, high in ("capacity_mbps", 2, 400), ("delay_ms", 2, 250), ("queue_ms", 7, 800):
        values = [getattr(line, key) for line in lines]
        assert min(values) < low and max(values) > high
    assert {len(network.links) for _, network in drawn} == {1, 2, 3, 4}
    assert max(flow.connections or 0 for flow in flows) > 80
    assert any(flow.outside for flow in flows) and any(flow.frame_packets for flow in flows)


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        ({}, "level"),
        ({"up_mbps": [8.4, 8.4, 20]}, "lost"),
        ({"up_mbps": [8.6, 8.6, 1]}, "level"),
        ({"up_mbps": [12]}, "won"),
        ({"up_mbps": [12], "up_frames_percent": [47]}, "lost"),
        ({"up_mbps": [7], "up_stream_mbps": [4], "up_frames_percent": [99]}, "won"),
        ({"up_mbps": [6], "up_stream_mbps": [4], "up_frames_percent": [99]}, "lost"),
    ],
)
def test_a_draw_is_judged_by_medians_and_its_worst_figure(ours, verdict):
    plain = {"up_mbps": 10, "up_stream_mbps": 2, "up_frames_percent": 50}
    repeats = [
        plain | dict(zip(ours, row, strict=True)) for row in zip(*ours.values(), strict=True)
    ]
    findings = {
        (Case("draw-1", None), "cpnd"): repeats or [plain],
        (Case("draw-1-plain", None), "plain"): [plain],
    }
    (outcome,) = search.outcomes([draw(1)], PAIR, findings)
    assert outcome.verdict == verdict


def test_the_command_ranks_draws_and_saves_them_as_scenarios(tmp_path):
    found = cpnlab_json(
        *("bench", "links", "--random", 2, "--seed", 5, "--max-mbps", 2, "--seconds", 4),
        *("--repeats", 1, "--jobs", 1, "--save", tmp_path / "worst"),
    )
    shares, ranked = (table["rows"] for table in found["tables"][:2])
    assert sum(row["draws"] for row in shares) == len(ranked) == 2
    assert load_scenario(tmp_path / "worst" / "draw-6.toml")[0].flows == (
        bind(*draw(6, 2).parsed())[0].flows
    )


@pytest.mark.parametrize("seed", [1, 2, 7, 11, 17])
def test_these_draws_are_not_lost(seed):
    drawn = [draw(seed, 8)]
    findings = {(run.case, run.tunnel): [runs.simulate(run)] for run in search.runs(drawn, PAIR, 1)}
    (outcome,) = search.outcomes(drawn, PAIR, findings)
    assert outcome.verdict != "lost", outcome.gaps


def test_it_refuses_what_the_simulator_lacks():
    refused = cpnlab("bench", "links", "--random", 1, "--tunnel", "nebula", exit_code=2)
    assert "the simulator has only plain, cpnd" in refused.stderr
