"""The commands, run as a user runs them."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from cpnlab.netns import program, wait_until
from tests.lab.helpers import as_from_a_terminal, cpnlab, cpnlab_json

PAIR = """
node = [{name = "a"}, {name = "[b] b"}]
link = [{between = ["a", "[b] b"], delay_ms = 2}]
"""
SCENARIO = """
network = "pair.toml"
seconds = 1
flow = [{from = "a", to = "[b] b", pps = 100}]
event = [{at = 0.5, link = ["a", "[b] b"], delay_ms = 20}]
"""
HOLDER = """
import time
from cpnlab.netns import Rig, Shape
with Rig() as rig:
    a, b = rig.namespace(), rig.namespace()
    rig.connect(a, b, Shape(delay_ms=1))
    print(rig.directory, a.spawn("sleep", 60).pid, flush=True)
    time.sleep(60)
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "pair.toml").write_text(PAIR)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


def remains_of(directory):
    return [*Path("/run").glob(directory.name), *Path("/run/netns").glob(f"{directory.name}-*")]


def is_running(pid):
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    except OSError:
        return False


@pytest.mark.root
def test_run_measures_a_scenario_in_the_form_of_the_simulator(scenario):
    report = scenario.with_name("report.html")
    real, simulated = cpnlab_json("run", scenario, "--report", report), cpnlab_json("sim", scenario)
    (flow,) = real["flows"]
    assert flow.keys() == simulated["flows"][0].keys()
    assert real.keys() <= simulated.keys()
    assert (flow["sent"], flow["received"], flow["path"]) == (100, 100, ["a", "[b] b"])
    assert flow["timeline"][-1]["delay_ms"] >= 20
    assert real["data_bytes"] == pytest.approx(simulated["data_bytes"], rel=0.1)
    assert real["control_bytes"] > 0
    assert "[b] b" in report.read_text()


@pytest.mark.root
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_nothing_is_left_however_a_run_ends(number):
    command = [sys.executable, "-c", HOLDER]
    with subprocess.Popen(command, stdout=subprocess.PIPE, preexec_fn=as_from_a_terminal) as holder:
        directory, pid = holder.stdout.readline().decode().split()
        assert len(remains_of(Path(directory))) == 3
        holder.send_signal(number)
    wait_until(lambda: not remains_of(Path(directory)), "the run to go")
    assert not is_running(pid)


@pytest.mark.root
def test_playing_with_a_network_by_hand(scenario, monkeypatch):
    monkeypatch.setenv("CPNLAB", f"test-{os.getpid()}")
    state = cpnlab_json("up", scenario.with_name("pair.toml"), "--no-ga")
    try:
        assert "up already" in cpnlab("up", exit_code=1).stderr
        assert cpnlab_json("link", "A", "[b] b", "--delay-ms", 30)["links"][0]["delay_ms"] == 30
        ping = cpnlab("exec", "[b] b", "ping", "-c1", "-w10", "a").stdout
        assert float(ping.split("time=")[1].split()[0]) >= 60
        routes = json.loads(cpnlab("exec", "a", "cpnctl", "--json", "routes").stdout)["routes"]
        assert routes[0]["path"] == ["a", "[b] b"]
        assert "no node is named 'c'" in cpnlab("link", "a", "c", "--down", exit_code=2).stderr
    finally:
        assert cpnlab_json("down") == {"removed": True}
    assert not remains_of(Path(state["nodes"][0]["directory"]).parent)
    assert "no lab named" in cpnlab("link", exit_code=1).stderr


def test_without_privileges_the_demo_simulates_and_says_so():
    drop = ["setpriv", "--bounding-set=-net_admin,-sys_admin"] if os.geteuid() == 0 else []
    command = [*drop, *program("cpnlab"), "demo", "--json"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    result = json.loads(done.stdout)
    assert "Using the simulator" in done.stderr
    assert "london → paris → frankfurt → vienna" in done.stderr
    assert result["engine"] == "simulator"
    assert result["flows"][0]["path"] == ["london", "amsterdam", "berlin", "vienna"]
    assert "the cut lost nothing" in done.stderr
    assert result["flows"][0]["loss_percent"] == 0
