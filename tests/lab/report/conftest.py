import os
import shutil
from collections import Counter

import pytest

from cpnlab.networks import sketch
from cpnlab.report.document import Claim, Curve, Document, Table
from cpnlab.results import FlowRecord, TransferRecord, build_result
from cpnlab.scenario import Scenario
from cpnlab.sweep.statistics import Estimate
from cpnlab.utilisation import link_use
from tests.lab.report.browser import Browser

# Names that HTML, a spreadsheet, a template or mathtext would take for code.
SOURCE, FAST, SLOW, SINK = "=1+2", "</script><i>", "<img src=x>", "$\\no$ &lt; 東京"


def scripted_result(network, first_path, second_path):
    """Ten seconds of one flow, whose first path is cut at 4 s and replaced at 5 s."""
    scenario = Scenario.model_validate(
        {
            "network": "nets/five.toml",
            "seconds": 10,
            "seed": 77,
            "flow": [{"from": first_path[0], "to": first_path[-1], "pps": 100, "bytes": 1000}],
            "event": [{"at": 4, "link": first_path[:2], "state": "down"}],
        }
    )
    record = FlowRecord(scenario.flows[0])
    for now in (tick / 100 for tick in range(1000)):
        record.path_seen(now, first_path if now < 5 else second_path)
        sequence = record.sent(now)
        if not 4 <= now < 5:
            record.received(sequence, now, now + (0.01 if now < 5 else 0.02))
    return result_of(scenario, network, [record], {(*first_path[:2], 0): 500_000})


def result_of(scenario, network, records, carried_bytes):
    links = link_use(scenario, network, Counter(carried_bytes))
    totals = {"data_bytes": 1000, "control_bytes": 30}
    return build_result(scenario, network, records, engine="simulator", links=links, **totals)


@pytest.fixture(scope="session")
def upload():
    """A call from 1 to 4 s and an upload of 8 Mbit/s from 2 to 6 s, in a run of 10 s."""
    network = sketch("a-b", {"capacity_mbps": 10})
    ends = {"from": "a", "to": "b"}
    flows = [ends | {"start": 1, "stop": 4}, ends | {"start": 2, "stop": 6, "protocol": "tcp"}]
    scenario = Scenario.model_validate({"seconds": 10, "flow": flows})
    call, transfer = FlowRecord(scenario.flows[0]), TransferRecord(scenario.flows[1])
    for now in (tick / 100 for tick in range(100, 400)):
        call.path_seen(now, ["a", "b"])
        call.received(call.sent(now), now, now + 0.01)
    for now in (tick / 100 for tick in range(200, 600)):
        transfer.path_seen(now, ["a", "b"])
        transfer.delivered(10_000, now)
        transfer.round_trip_seen(0.03, now)
    return result_of(scenario, network, [call, transfer], {("a", "b", 0): 5_000_000})


@pytest.fixture(scope="session")
def result():
    pairs = [(SOURCE, FAST), (FAST, SINK), (SOURCE, SLOW), (SLOW, SINK), (SINK, "spare")]
    network = sketch(pairs, {"delay_ms": 5}, (SOURCE, FAST, SLOW, SINK))
    return scripted_result(network, [SOURCE, FAST, SINK], [SOURCE, SLOW, SINK])


@pytest.fixture
def document(result):
    rows = [(FAST, Estimate(10.5, 0.25, 5)), (SOURCE, Estimate(9.0, 1.0, 5)), ("[bold]z", None)]
    line = [(1, Estimate(2.0, 0.5, 3)), (2, None), (3, 40.0)]
    return Document(
        title=SLOW,
        tables=[Table(FAST, ["name", "delay_ms"], rows)],
        claims=[Claim(SLOW, "3 ms", True), Claim("It is fast", FAST, False)],
        curves=[
            Curve("Lines", "load", "delay", {SINK: line, "flat": [(1, 1.0)]}, log_y=True),
            Curve("Bars", "name", "delay", {"all": rows}),
            Curve("Nothing", "load", "delay", {"lost": [(1, None)]}),
        ],
        notes=[SLOW],
        runs={"first": result, "second": result | {"control_bytes": 990}},
        seeds=range(1, 6),
    )


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    program = next(filter(None, map(shutil.which, ("chromium", "google-chrome"))), None)
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    browser = Browser(program, tmp_path_factory.mktemp("profile"))
    yield browser
    browser.close()
