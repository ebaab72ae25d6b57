"""Bad lines and TCP on real daemons, and `cpnlab bench links`.

A busy machine may slow these runs, so they hold only what a line itself rules out.
"""

import math

import pytest

from cpnlab.benchmarks.links import tables
from cpnlab.benchmarks.links.targets import Case, Spread, Target
from cpnlab.benchmarks.links.trials import all_trials
from tests.lab.helpers import cpnlab, cpnlab_json

NETWORK = """
link_layer = false
node = [{name = "a"}, {name = "b"}]
[[link]]
between = ["a", "b"]
delay_ms = 5
capacity_trace = "6-mbps.txt"
back = {capacity_mbps = 50, delay_trace = "delays.txt"}
"""
SCENARIO = """
network = "network.toml"
seconds = 2
ga = false
[[flow]]
from = "b"
to = "a"
bytes = 100
[[flow]]
from = "a"
to = "b"
protocol = "tcp"
congestion_control = "reno"
start = 0.5
"""


@pytest.fixture
def scenario(tmp_path):
    files = {"network.toml": NETWORK, "6-mbps.txt": "2", "delays.txt": "25", "s.toml": SCENARIO}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    return tmp_path / "s.toml"


@pytest.mark.root
def test_the_kernels_tcp_crosses_a_recorded_line_whose_directions_differ(scenario):
    result = cpnlab_json("run", scenario)
    (call, upload), (out, back) = result["flows"], result["links"]
    assert call["delay_quantiles"][0]["delay_ms"] >= 30
    assert upload["congestion_control"] == "reno"
    assert 0.2 < upload["goodput_mbps"] < 8
    assert upload["round_trip_ms"] >= 35
    assert upload["timeline"][0]["at"] == 0.5
    megabits = sum(point["throughput_mbps"] for point in upload["timeline"]) / 10
    assert megabits == pytest.approx(upload["bytes"] * 8e-6, rel=0.001)
    assert out["utilisation_percent"] == pytest.approx(100 * out["mbps"] / 6, rel=0.01)
    assert back["utilisation_percent"] == pytest.approx(100 * back["mbps"] / 50, abs=0.01)


@pytest.mark.root
def test_a_congestion_control_that_the_kernel_lacks_is_refused(scenario):
    scenario.write_text(SCENARIO.replace("reno", "renno"))
    assert "did you mean 'reno'?" in cpnlab("run", scenario, exit_code=2).stderr


@pytest.mark.root
def test_the_benchmark_runs_trials_side_by_side_and_judges_them():
    found = cpnlab_json(
        *("bench", "links", "--trial", "dropouts-1s-relay,bloat", "--tunnel", "bare,cpnd"),
        *("--cc", "reno", "--repeats", 1, "--seconds", 4, "--jobs", 4),
    )
    rows = found["tables"][0]["rows"]
    medians = {(row["trial"], row["tunnel"], row["figure"]): row["median"] for row in rows}
    for tunnel in "bare", "cpnd":
        assert 20 < medians["dropouts-1s-relay", tunnel, "on_time_percent"] < 85
        assert medians["bloat", tunnel, "goodput_mbps"] > 0
        assert medians["bloat", tunnel, "p95_ms"] >= 10
    assert [claim["text"] for claim in found["claims"]] == [
        "dropouts-1s-relay: on time %: ≥ bare − 2",
        "bloat, reno: p95 ms: ≤ 40",
        "bloat, reno: goodput Mbit/s: ≥ 7.9",
    ]


def test_each_recording_in_a_folder_gets_its_trials(tmp_path):
    for name in "Car.up", "dish-delay.txt", "LICENSE.txt":
        (tmp_path / name).write_text("7\n")
    recorded = {trial.name for trial in all_trials(tmp_path)} - {t.name for t in all_trials(None)}
    assert recorded == {"call-car-up", "loaded-car-up", "call-dish-delay", "wander-dish-delay"}


def test_trials_are_chosen_by_the_starts_of_their_names():
    listed = cpnlab("bench", "links", "--list", "--trial", "Two,wire", "--skip", "two-lines-udp")
    assert listed.stdout.split() == ["wire", "two-lines"]
    refused = cpnlab("bench", "links", "--trial", "losy", exit_code=2)
    assert "did you mean 'lossy'?" in refused.stderr


def test_a_target_is_held_against_medians_and_silence_never_meets_it():
    case = Case("call", None)
    target = Target("p95_ms", "<=", times=1.1, of="bare")

    def holds(ours, bare):
        found = {"cpnd": ours, "bare": bare}
        findings = {(case, name): [{"p95_ms": ms} for ms in found[name]] for name in found}
        return target.judge(case, findings).holds

    assert holds([21, 900, 20], [20, 20, 5])
    assert not holds([23, 23, 1], [20, 20, 90])
    assert not holds([None], [None])
    assert target.judge(case, {(case, "cpnd"): [{"p95_ms": 1}]}) is None
    assert Spread.of([{"x": 1}, {"x": None}, {"x": 2}], "x") == (2, 1, math.inf)


def test_the_table_gives_medians_their_spread_and_verdicts():
    case = Case("lossy", "cubic")
    findings = {
        (case, "cpnd"): [{"goodput_mbps": mbps} for mbps in (30, 35.25, 29)],
        (case, "bare"): [{"goodput_mbps": 0.8}],
    }
    head, _, row = (
        [cell.strip() for cell in line.strip("|").split("|")]
        for line in tables.markdown(all_trials(None), findings)
    )
    assert head == ["Trial", "Figure", "bare", "cpnd", "Target"]
    assert row == ["lossy, cubic", "goodput Mbit/s", "0.8", "30 (29–35.2)", "≥ 31: **missed**"]
