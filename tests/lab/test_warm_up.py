"""What comes before time 0 shapes a run, and is no part of its result."""

import pytest

from cpnlab.netns import runner
from cpnlab.networks import sketch
from cpnlab.scenario import Scenario, bind
from cpnlab.sim import simulate

LINE = sketch([("a", "b", 20), ("b", "c", 20)])


def scenario(*flows, **keys):
    flows = [{"from": "a", "to": "c", **flow} for flow in flows]
    return Scenario.model_validate({"seconds": 1, "ga": False, "flow": flows, **keys})


@pytest.mark.parametrize("run", [simulate, pytest.param(runner.run, marks=pytest.mark.root)])
def test_the_search_for_a_route_falls_in_the_warm_up(run):
    result = run(*bind(scenario({"frame_packets": 4}, {"start": 0.5}, warmup_s=1), LINE))
    early, late = result["flows"]
    assert early["sent"] == early["received"] == 100 == 4 * early["frames"]["whole"]
    assert early["timeline"][0]["at"] == 0 and late["sent"] == 50
    assert early["timeline"][0]["delay_ms"] < 100 or run is not simulate
    assert result["data_bytes"] == pytest.approx(2 * 150 * 1150, rel=0.15)
    assert result["overall"]["sent"] == 150


def test_tcp_leaves_out_its_slow_start():
    line = LINE.replace(links=[each.model_copy(update={"rate_mbps": 5}) for each in LINE.links])
    cold, warm = (
        simulate(scenario({"protocol": "tcp"}, warmup_s=each), line)["flows"][0] for each in (0, 3)
    )
    assert cold["goodput_mbps"] < 4 < warm["goodput_mbps"] < 7  # a filled gap is read at once
    assert warm["sent"] * 1328 == pytest.approx(warm["bytes"], rel=0.2)


def test_antnet_gets_its_papers_time_to_settle():
    ring = sketch([("a", "b", 5), ("b", "c", 5), ("a", "d", 50), ("d", "c", 50)])
    cold, settled = (
        simulate(scenario({}, routing="antnet", settle_s=each), ring) for each in (0, "Paper")
    )
    assert settled["overall"]["delay_ms"]["mean"] < cold["overall"]["delay_ms"]["mean"] - 10
    assert settled["control_bytes"] < 2 * cold["control_bytes"]
    assert scenario(settle_s="paper").prelude_s(ring.replace(routing="link-state")) == 0
