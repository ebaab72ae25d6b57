import json
import os
import subprocess
import sys

import pytest

from cpnlab.networks import sketch
from cpnlab.scenario import Scenario
from cpnlab.sim import Simulation, simulate
from tests.simulated import DIAMOND, SLOW, flow

SCENARIO = """
network = "random:12:jitter_ms=1"
seconds = 3
[[flow]]
from = "n1"
to = "n9"
pattern = "poisson"
[[event]]
at = 1
node = "n1"
loss_percent = 5
"""


def one_link(link, seconds=10, background_mbps=0, link_layer=True, **traffic):
    flows = [{"from": "a", "to": "b", **traffic}]
    scenario = Scenario(seconds=seconds, flows=flows, background_mbps=background_mbps)
    return simulate(scenario, sketch([("a", "b", 10, link)], link_layer=link_layer))


def test_a_seed_repeats_its_run_in_another_process_and_another_seed_does_not(tmp_path):
    (path := tmp_path / "scenario.toml").write_text(SCENARIO)

    def run(seed, hash_seed):
        code = "from cpnlab.main import main; main()"
        command = [sys.executable, "-c", code, "sim", path, "--json", "--seed", seed]
        environment = os.environ | {"PYTHONHASHSEED": hash_seed}
        return json.loads(subprocess.check_output(command, env=environment))

    first = run("1", "1")
    assert first == run("1", "2")
    assert first["flows"] != run("2", "1")["flows"]


def test_delay_is_propagation_plus_transmission_and_bytes_include_every_header():
    result = one_link({"rate_mbps": 1}, pps=10, bytes=1000)
    # Inner headers, payload seal, route, the link layer's trailer, link seal, outer headers.
    size = 1000 + 28 + 24 + 12 + 7 + 26 + 28
    assert result["data_bytes"] == 100 * size
    assert result["flows"][0]["delay_ms"]["p50"] == pytest.approx(10 + size * 8 / 1000, rel=0.01)


def test_an_overloaded_link_fills_its_queue_and_carries_its_rate():
    link = {"rate_mbps": 1, "queue_ms": 200}
    (result,) = one_link(link, link_layer=False, pps=200, bytes=1000)["flows"]
    assert result["received"] == pytest.approx(10e6 / 8 / 1118, rel=0.05)
    assert result["delay_ms"]["p50"] == pytest.approx(215, abs=10)


def test_background_traffic_delays_as_queueing_theory_says():
    link = {"rate_mbps": 10}
    (result,) = one_link(link, 100, background_mbps=7, pps=20, bytes=16, pattern="poisson")["flows"]
    service_ms, load = 1052 * 8 / 1e4, 0.7
    waiting_ms = service_ms * load / (2 * (1 - load))  # M/D/1
    assert result["delay_ms"]["mean"] - 10.106 == pytest.approx(waiting_ms, rel=0.2)


def test_events_fail_and_restart_a_node():
    events = [{"at": 1, "node": "b", "state": "down"}, {"at": 3, "node": "b", "state": "up"}]
    scenario = Scenario(seconds=9, flows=[{"from": "a", "to": "d"}], events=events)
    (result,) = simulate(scenario, sketch(DIAMOND))["flows"]
    assert [each["path"][1] for each in result["paths"] if each["path"]] == ["b", "c", "b"]
    assert result["paths"][-2]["path"] == SLOW


def test_skipping_the_ciphers_changes_nothing_else():
    def run(ciphers):
        simulation = Simulation(
            sketch(DIAMOND, {"jitter_ms": 2, "loss_percent": 1}), ciphers=ciphers
        )
        record = flow(simulation)
        simulation.run(3)
        return record.summary(), simulation.data_bytes, simulation.control_bytes

    assert run(True) == run(False)
