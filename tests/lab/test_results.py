"""The measuring instruments, against values worked out by hand."""

import json

import pytest

from cpnlab.benchmarks.agreement import judge
from cpnlab.benchmarks.recovery.trial import PacketLog
from cpnlab.networks import sketch
from cpnlab.report.runs import brief_document
from cpnlab.report.terminal import print_document
from cpnlab.results import FlowRecord, build_result, overall
from cpnlab.scenario import Flow, Scenario
from cpnlab.tally import MAX_BINS

FLOW = Flow(source="a", destination="[bold]b")


def test_loss_delay_order_and_duplicates():
    record = FlowRecord(FLOW, origin=100)
    times = [100 + number / 100 for number in range(5)]
    assert [record.sent(time) for time in times] == [0, 1, 2, 3, 4]
    for number, delay_s in (0, 0.01), (2, 0.01), (1, 0.04), (2, 0.05), (4, 0.02):
        record.received(number, times[number], times[number] + delay_s)
    summary = record.summary()
    counts = [summary[key] for key in ("sent", "received", "reordered", "duplicates")]
    assert counts == [5, 4, 1, 1]
    assert summary["loss_percent"] == 20
    assert summary["delay_ms"] == {"mean": 20, "p50": 10, "p99": 40}
    assert summary["jitter_ms"] == pytest.approx((0 + 30 + 20) / 3, abs=1e-3)


def test_a_long_flow_keeps_its_totals_in_a_bounded_timeline():
    record, count = FlowRecord(FLOW), 70_000  # more than its window of duplicates
    for number in range(count):
        record.received(record.sent(number / 100), number / 100, number / 100 + 0.005)
    summary = record.summary()
    assert len(summary["timeline"]) <= MAX_BINS
    assert sum(point["received"] for point in summary["timeline"]) == count
    assert summary["duplicates"] == 0


def test_a_gap_in_the_route_is_no_switch():
    record = FlowRecord(FLOW)
    for time, path in enumerate(["", "ab", "ab", "", "ab", "acb"]):
        record.path_seen(time, path)
    summary = record.summary()
    assert (summary["switches"], summary["path"]) == (1, ["a", "c", "b"])
    assert [change["at"] for change in summary["paths"]] == [1, 3, 4, 5]


def test_a_flow_that_never_arrives_gives_strict_json_and_names_stay_text(capsys):
    record = FlowRecord(FLOW)
    record.sent(0)
    network = sketch([("a", "[bold]b", 1)])
    result = build_result(Scenario(), network, [record], engine="x", data_bytes=0, control_bytes=9)
    assert json.loads(json.dumps(result, allow_nan=False))["flows"][0]["delay_ms"]["mean"] is None
    print_document(brief_document(result))
    assert "[bold]b" in capsys.readouterr().out


def test_recovery_counts_from_the_first_packet_of_an_unbroken_run():
    log = PacketLog(origin=0)
    for time, delay_s in enumerate([0.01, None, 0.01, 0.01, 0.07, 0.02, 0.02, 0.02]):
        number = log.sent(time)
        if delay_s:
            log.received(number, time, time + delay_s)
    assert log.first_run(since=0.5, packets=3, limit_s=0.04) == 4.5
    assert log.first_run(since=0.5, packets=4, limit_s=0.04) is None
    assert (log.missed(0, 8), log.missed(0, 8, limit_s=0.04)) == (1, 2)


@pytest.mark.parametrize(
    ("late", "start"), [(range(500, 510), 0), (range(500, 511), 511), (range(50, 51), 51)]
)
def test_recovery_forgives_only_a_brief_stall_well_inside_the_run(late, start):
    log = PacketLog(origin=0)
    for time in range(2000):
        log.received(log.sent(time), time, time + (0.07 if time in late else 0.01))
    assert log.first_run(since=0, packets=1000, limit_s=0.04) == start


@pytest.mark.parametrize(
    ("real_ms", "simulated_ms", "path", "agree"),
    [(11.9, 10, "ab", True), (100, 91, "ab", True), (30, 26, "ab", False), (10, 10, "acb", False)],
)
def test_agreement_needs_the_same_path_and_a_close_delay(real_ms, simulated_ms, path, agree):
    real = {"path": list("ab"), "delay_ms": {"mean": real_ms}}
    simulated = {"path": list(path), "delay_ms": {"mean": simulated_ms}}
    assert judge("flow", real, simulated).holds is agree


def test_the_overall_row_pools_the_packets_and_not_the_flows_figures():
    records = [FlowRecord(Flow(source="a", destination="b")) for _ in range(2)]
    for record, count, delay_s in zip(records, (990, 10), (0.01, 1.0), strict=True):
        for _ in range(count):
            record.received(record.sent(0), 0, delay_s)
    records[1].sent(0)
    whole = overall(records)
    assert (whole["sent"], whole["received"], whole["jitter_ms"]) == (1001, 1000, 0)
    assert whole["delay_ms"] == pytest.approx({"mean": 19.9, "p50": 10, "p99": 10})
