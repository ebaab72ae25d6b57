"""sweep and compare, on the real simulator."""

import fcntl
import json
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import pytest

from cpnd.files import InputError
from cpnd.routing.registry import algorithm_names
from cpnlab.experiments.framework import Options
from cpnlab.scenario import load_scenario
from cpnlab.sim import simulate
from cpnlab.sweep import journal, study
from cpnlab.sweep.statistics import estimate
from tests.lab.helpers import as_from_a_terminal

JOURNAL = Path("ring.sweep.jsonl")


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def start(*arguments):
    program = [sys.executable, "-c", "from cpnlab.main import main; main()", *arguments]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(program, **pipes, text=True, preexec_fn=as_from_a_terminal)


def finished_runs(path=JOURNAL):
    return path.read_text().split("\n")[1:-1] if path.exists() else []


@pytest.fixture
def simulated(monkeypatch):
    """The seeds that this process simulates."""
    seeds = []

    def counted(scenario, network):
        seeds.append(scenario.seed)
        return simulate(scenario, network)

    monkeypatch.setattr(study, "simulate", counted)
    return seeds


def test_a_sweep_sums_up_the_runs_that_sim_would_make(cpnlab, scenario):
    found = cpnlab("sweep", "--vary", "link.delay_ms=5,30", "--seeds", "3", "--seed", "7")
    (near, far), (gap,), runs = (table["rows"] for table in found["tables"])
    assert near["delay_ms"]["mean"] < 30 <= far["delay_ms"]["mean"]
    assert near["loss_percent"]["mean"] == pytest.approx(
        sum(r["loss_percent"] for r in runs[:3]) / 3
    )
    assert near["loss_percent"]["margin"] > 0
    gaps = [b["loss_percent"] - a["loss_percent"] for a, b in zip(runs[:3], runs[3:], strict=True)]
    assert gap["loss_percent"] == pytest.approx(vars(estimate(gaps)))
    flows = simulate(*load_scenario(scenario, seed=8))["flows"]
    sent, received = (sum(flow[key] for flow in flows) for key in ("sent", "received"))
    assert runs[1]["loss_percent"] == pytest.approx(100 - 100 * received / sent)
    assert [x for x, _ in next(iter(found["curves"][0]["series"].values()))] == [5, 30]


def test_local_processes_give_the_same_results(cpnlab):
    alone = cpnlab("sweep", "--seeds", "4")
    assert cpnlab("sweep", "--seeds", "4", "--jobs", "2", "--journal", "other") == alone


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_sweep_neither_repeats_nor_loses_a_run(cpnlab, simulated, how):
    process = start("sweep", "ring.toml", "--seeds", "5000", "--jobs", "2")
    try:
        wait_for(lambda: len(finished_runs()) >= 3 or process.poll() is not None)
    finally:
        process.send_signal(how)
    # The workers hold the pipes too, so this also waits for them to end.
    assert "Traceback" not in process.communicate(timeout=60)[1]
    done = len(finished_runs())
    with JOURNAL.open("a") as file:
        file.write('{"key": "cut sh')
    seeds = ["--seeds", str(done + 6)]
    resumed = cpnlab("sweep", *seeds)
    assert done >= 3
    assert len(simulated) == 6
    assert cpnlab("sweep", *seeds) == resumed
    assert len(simulated) == 6
    assert cpnlab("sweep", *seeds, "--journal", "fresh") == resumed


def test_a_changed_scenario_or_changed_code_runs_again(cpnlab, scenario, simulated, monkeypatch):
    cpnlab("sweep", "--seeds", "1")
    scenario.write_text(scenario.read_text() + "# only a comment\n")
    cpnlab("sweep", "--seeds", "1")
    assert len(simulated) == 1
    scenario.write_text(scenario.read_text() + "bytes = 100\n")
    cpnlab("sweep", "--seeds", "1")
    monkeypatch.setattr(journal, "_code_digest", lambda: "edited")
    cpnlab("sweep", "--seeds", "1")
    assert len(simulated) == 3


def test_a_journal_is_never_another_file_nor_shared(cpnlab, scenario):
    before = scenario.read_text()
    with pytest.raises(InputError, match="not a journal"):
        cpnlab("sweep", "--journal", str(scenario))
    assert scenario.read_text() == before
    with JOURNAL.open("w") as held, pytest.raises(InputError, match="another command"):
        fcntl.flock(held, fcntl.LOCK_EX)
        cpnlab("sweep")


def test_compare_has_a_row_and_a_replay_for_every_algorithm(cpnlab):
    rows = cpnlab("compare", "--report", "all.html")["tables"][0]["rows"]
    assert [row["routing"] for row in rows] == algorithm_names()
    assert all(row["throughput_mbps"]["mean"] > 0 for row in rows)
    data = Path("all.html").read_text().partition('"application/json">')[2].partition("<")[0]
    assert [run["label"] for run in json.loads(data)["runs"]] == algorithm_names()


def test_compare_shows_a_rival_at_its_best_and_gives_nobody_the_link_layer(cpnlab, monkeypatch):
    networks = []

    def watched(scenario, network):
        networks.append(network)
        if network.parameters.get("link-state") != {"metric": "goal"}:
            slow = [link.model_copy(update={"delay_ms": 50}) for link in network.all_links()]
            network = network.replace(links=slow)
        return simulate(scenario, network)

    monkeypatch.setattr(study, "simulate", watched)
    usual, best = cpnlab("compare", "--routing", "cpn,link-state")["tables"][:2]
    (row,) = best["rows"]
    assert (row["routing"], row["with"]) == ("link-state", 'metric = "goal"')
    assert row["delay_ms"]["mean"] < usual["rows"][1]["delay_ms"]["mean"]
    cpnlab("compare", "--routing", "cpn", "--link-layer")
    assert [each.link_layer for each in networks] == [False, False, False, True]


def test_a_failing_algorithm_costs_only_its_own_row(cpnlab, monkeypatch):
    def faulty(scenario, network):
        return 1 / 0 if network.routing == "antnet" else simulate(scenario, network)

    monkeypatch.setattr(study, "simulate", faulty)
    found = cpnlab(
        "compare", "--routing", "antnet,gradient", "--journal", str(JOURNAL), exit_code=1
    )
    broken, sound = (row["delay_ms"]["mean"] for row in found["tables"][0]["rows"])
    assert broken is None and sound >= 5
    assert "antnet, seed 1, failed: ZeroDivisionError" in found["notes"][-1]
    assert len(finished_runs()) == 1


class Root(NamedTuple):
    value: float
    by_power: dict[int, float]


def test_an_experiment_resumes_with_results_of_their_own_type(tmp_path):
    calls = []

    def root(number: int) -> Root:
        calls.append(number)
        return Root(number**0.5, {2: float("inf")})

    options = Options(journal=tmp_path / "journal")
    first = options.map(root, [2, 3])
    again = options.map(root, [2, 3, 4])
    assert calls == [2, 3, 4]
    assert again[:2] == first and isinstance(again[0], Root)


def test_sweep_and_compare_treat_the_algorithms_alike(cpnlab):
    both = "link-state,cpn"
    swept = cpnlab("sweep", "--vary", f"routing={both}", "--seeds", "2")
    compared = cpnlab("compare", "--routing", both, "--seeds", "2")
    assert swept["tables"][:2] == [compared["tables"][0], compared["tables"][2]]
    assert swept["tables"][1]["title"] == "Paired differences from cpn"
    assert any("without the link layer" in note for note in swept["notes"])
    layered = cpnlab("sweep", "--vary", f"routing={both}", "--seeds", "2", "--link-layer")
    losses = [each["tables"][0]["rows"][1]["loss_percent"]["mean"] for each in (layered, swept)]
    assert losses[0] < losses[1]
