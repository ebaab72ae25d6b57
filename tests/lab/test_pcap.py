"""--pcap, and the dissector in real tshark."""

import shutil
import subprocess

import pytest

from cpnd.routing.registry import BUILT_IN
from cpnlab.pcap import Writer
from cpnlab.pcap.dissector import dissector
from cpnlab.scenario import load_scenario
from cpnlab.sim import simulate
from tests.lab.helpers import cpnlab, cpnlab_json

pytestmark = pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is missing")

NETWORK = """
node = [{name = "a"}, {name = "Zürich"}, {name = "c"}, {name = "d"}]
link = [
  {between = ["a", "Zürich"], delay_ms = 5},
  {between = ["Zürich", "c"], delay_ms = 10},
  {between = ["a", "d"], delay_ms = 100},
  {between = ["d", "c"], delay_ms = 100},
]
class = [{name = "voice", dscp = 46}]
"""
SCENARIO = """
network = "network.toml"
seconds = 1.5
flow = [{from = "a", to = "c", pps = 100, class = "voice"}]
"""
RESTART = 'event = [{at = 0.5, node = "d", state = "down"}, {at = 0.6, node = "d", state = "up"}]'
ROUTE = "a > Zürich > c"
FIELDS = (
    *("frame.time_epoch", "ip.dst", "cpnd.malformed", "cpnd.node", "cpnd.direction"),
    *("cpnd.message", "cpnd.route", "cpnd.class", "cpnd.dumb.position", "cpnd.smart.destination"),
    *("cpnd.smart.class", "cpnd.ack.kind", "cpnd.report.peer", "cpnd.report.least_delay_ms"),
)


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "network.toml").write_text(NETWORK)
    (tmp_path / "scenario.toml").write_text(SCENARIO)
    return tmp_path / "scenario.toml"


def tshark(pcap):
    """Each record's fields, by the names that follow `cpnd.`."""
    (script := pcap.with_suffix(".lua")).write_text(dissector())
    command = ["tshark", "-n", "-X", f"lua_script:{script}", "-r", pcap, "-T", "fields"]
    command += [word for name in FIELDS for word in ("-e", name)]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120)
    assert done.returncode == 0 and "Lua" not in done.stderr, done.stderr
    names = [name.removeprefix("cpnd.") for name in FIELDS]
    return [dict(zip(names, line.split("\t"), strict=True)) for line in done.stdout.splitlines()]


def having(records, **fields):
    return [each for each in records if fields.items() <= each.items()]


def check_a_run(command, scenario):
    pcap = scenario.with_name("run.pcap")
    (flow,) = cpnlab_json(command, scenario, "--pcap", pcap)["flows"]
    records = tshark(pcap)
    times = [float(each["frame.time_epoch"]) for each in records]
    assert times == sorted(times) and times[-1] > 1.4 and not any(r["malformed"] for r in records)
    assert sum(bool(each["ip.dst"]) for each in records) == flow["sent"] + flow["received"]
    relayed = having(records, message="dumb", route=ROUTE, node="Zürich", direction="out")
    assert len(having(relayed, **{"class": "voice", "dumb.position": "2"})) >= flow["received"] > 0
    smart = having(records, message="smart", node="a", direction="out")
    assert {(each["smart.destination"], each["smart.class"]) for each in smart} == {("c", "voice")}
    ack = having(records, message="ack", route=ROUTE, node="a", **{"ack.kind": "probe"})[-1]
    delays = dict(
        zip(*(ack[f"report.{n}"].split(",") for n in ("peer", "least_delay_ms")), strict=True)
    )
    return float(delays["c"])


def test_a_simulated_run(scenario):
    assert check_a_run("sim", scenario) == pytest.approx(10, abs=0.1)


def test_every_algorithms_messages_have_names_and_no_run_changes(scenario):
    """One file holds them all, as each run begins by naming its routing."""
    scenario.write_text(SCENARIO + RESTART)
    with Writer(path := scenario.with_name("all.pcap")) as pcap:
        for routing in BUILT_IN:
            loaded = load_scenario(scenario, routing=routing)
            flows = simulate(*loaded, pcap=pcap)["flows"]
            assert routing != "cpn" or flows == simulate(*loaded)["flows"]
    records = tshark(path)
    names = {name for each in records for name in each["message"].split(",")}
    assert not any(each["malformed"] for each in records) and not pcap.missed
    assert {"forward_ant", "carrier", "update", "discovery", "receipt", "pong"} <= names
    assert not any(name.startswith("unknown") for name in names)
    assert float(having(records, node="d", direction="out")[-1]["frame.time_epoch"]) > 0.6


def test_a_damaged_frame_is_marked(tmp_path):
    bodies = b"", b"\x01\x00", b"\x04\xc1", b"\x04\xdd\xff\xff\xff\xff", b"\x03" + b"\x91" * 999
    with Writer(path := tmp_path / "bad.pcap") as pcap:
        for body in bodies:
            pcap.add(0, 0, 2, True, body, b"")
    assert [bool(each["malformed"]) for each in tshark(path)] == [True] * len(bodies)


@pytest.mark.root
def test_a_run_on_real_daemons(scenario):
    assert check_a_run("run", scenario) >= 10


def test_a_file_that_cannot_be_written_costs_no_run(scenario):
    error = cpnlab("run", scenario, "--pcap", scenario / "x.pcap", exit_code=2).stderr
    assert "x.pcap: Not a directory" in error
