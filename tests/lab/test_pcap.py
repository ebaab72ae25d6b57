"""--pcap, and the dissector in real tshark."""

import shutil
import subprocess

import pytest

from cpnlab.pcap.dissector import dissector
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


@pytest.mark.root
def test_a_run_on_real_daemons(scenario):
    assert check_a_run("run", scenario) >= 10


def test_a_file_that_cannot_be_written_costs_no_run(scenario):
    error = cpnlab("run", scenario, "--pcap", scenario / "x.pcap", exit_code=2).stderr
    assert "x.pcap: Not a directory" in error
