"""Scenarios on three hosts, over SSH."""

import os
import signal

import pytest

from cpnd.keys import encode_key
from cpnlab.generate import complete
from cpnlab.netns import wait_until
from cpnlab.netns.daemon import Daemon
from cpnlab.networks import sketch
from cpnlab.scenario import load_scenario
from cpnlab.sim import simulate
from tests.lab.remote.conftest import CLOCKS_AHEAD_S

pytestmark = pytest.mark.root

TRIANGLE = """
node = [{name = "a"}, {name = "b"}, {name = "c"}]
link = [
  {between = ["a", "c"]},
  {between = ["a", "b"], delay_ms = 30},
  {between = ["b", "c"]},
]
"""
CUT = """
network = "triangle.toml"
seconds = 5
ga = false
flow = [
  {from = "a", to = "c", pps = 100},
  {from = "b", to = "c", protocol = "tcp", transfer_bytes = 100_000, off_s = 0.5},
]
event = [{at = 2, link = ["a", "c"], state = "down"}]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "triangle.toml").write_text(TRIANGLE)
    (tmp_path / "cut.toml").write_text(CUT)
    return tmp_path / "cut.toml"


@pytest.fixture
def in_service(site):
    """A daemon on b, with the port and the overlay address that the experiment would like."""
    nodes = [{"name": "one"}, {"name": "two"}]
    network, keys = complete(sketch(nodes=nodes), seed=1)
    daemon = Daemon("two", site.hosts["b"], ())
    daemon.configure(network, encode_key(keys["two"]))
    daemon.start(ga=False)
    daemon.wait_until_ready(0, 60)
    yield daemon
    daemon.kill()


def test_a_cut_on_three_hosts_with_unequal_clocks(site, scenario, in_service):
    before, report = site.state(), scenario.with_name("run.html")
    result = site.cpnlab("run", scenario, "--report", report)
    stream, transfers = result["flows"]

    simulated = simulate(*load_scenario(scenario))
    assert result.keys() == simulated.keys()
    assert [flow.keys() for flow in result["flows"]] == [f.keys() for f in simulated["flows"]]
    assert "<html" in report.read_text()

    for host in result["hosts"]:
        off_ms = host["clock_offset_ms"] - 1000 * CLOCKS_AHEAD_S[host["node"]]
        assert abs(off_ms) <= host["clock_error_ms"] + 0.001
    assert 0 < stream["clock_error_ms"] < 10

    assert stream["sent"] == 500 and 300 < stream["received"] <= 500
    assert all(each["received"] <= each["sent"] for each in stream["timeline"])
    assert stream["path"] == ["a", "b", "c"]
    assert all(each["at"] >= 2 for each in stream["paths"][-1:])
    direct = [
        each["delay_ms"] for each in stream["timeline"] if each["at"] < 1.9 and each["received"]
    ]
    detour = [
        each["delay_ms"] for each in stream["timeline"] if each["at"] > 3 and each["received"]
    ]
    assert -stream["clock_error_ms"] < min(direct) < 20
    assert 30 - stream["clock_error_ms"] < min(detour) < 60
    assert transfers["transfers"]["completed"] and transfers["bytes"] >= 100_000
    mbps = {(way["from"], way["to"]): way["mbps"] for way in result["links"]}
    assert mbps["a", "c"] > 0.1 and mbps["a", "b"] > 0.1 > mbps["b", "a"]

    site.expect_state(before)
    in_service.check()
    assert in_service.query("links")["links"][0]["peer"] == "one"


def daemons_run(site):
    return all(
        any("cpnd --socket" in line for line in site.processes(name).values())
        for name in site.hosts
    )


def test_a_host_that_dies_is_named_and_nothing_is_left(site, scenario):
    before = site.state()
    controller = site.start("run", scenario, "--seconds", 600)
    try:
        wait_until(lambda: daemons_run(site), "the daemons", 90)
        agent = max(pid for pid, line in site.processes("b").items() if "cpnlab agent" in line)
        os.kill(agent, signal.SIGKILL)
        errors = controller.communicate(timeout=60)[1]
    finally:
        controller.kill()
    assert controller.returncode == 1
    assert errors.startswith("cpnlab: host b (") and "lost during the run" in errors
    site.expect_state(before)


def test_nothing_is_left_when_the_controller_is_killed(site, scenario):
    before = site.state()
    with site.start("run", scenario, "--seconds", 600) as controller:
        try:
            wait_until(lambda: daemons_run(site), "the daemons", 90)
        finally:
            controller.kill()
    site.expect_state(before)


def test_compare_runs_there_too(site, scenario):
    found = site.cpnlab("compare", scenario, "--routing", "cpn", "--seconds", 0.5, "--warmup", 0.5)
    (row,) = found["tables"][0]["rows"]
    assert row["loss_percent"]["mean"] == 0 and row["throughput_mbps"]["mean"] > 0.8
    assert any("real machines" in note for note in found["notes"])
