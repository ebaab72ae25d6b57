import pytest

from cpnd.files import InputError
from cpnlab.sweep.parameters import parse_axis, plan_points
from cpnlab.sweep.statistics import estimate


def plan(scenario, *texts):
    return plan_points(scenario, [parse_axis(text) for text in texts])


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1, 2.5,2.5", [1, 2.5]),
        ("1..3,10", [1, 2, 3, 10]),
        ("0..0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("True,false", [True, False]),
        ("antnet-1.0,random:9:seed=2", ["antnet-1.0", "random:9:seed=2"]),
        ('[1,2],"a,b",{delay=1,loss=2}', [[1, 2], "a,b", {"delay": 1, "loss": 2}]),
    ],
)
def test_values(text, values):
    assert parse_axis(f"x={text}").values == values


def test_every_combination_is_planned(scenario):
    points = plan(scenario, "flow.2.pps=5,6", "link.delay_ms=1,2", "network=ring:4")
    found = [(p.scenario.flows[1].pps, {x.delay_ms for x in p.network.links}) for p in points]
    assert found == [(5, {1}), (5, {2}), (6, {1}), (6, {2})]
    assert all(p.scenario.flows[0].pps == 100 and len(p.network.nodes) == 4 for p in points)


def test_classes_nodes_and_algorithms_can_be_varied(scenario):
    texts = ["class.default.goal=loss", "node.N2.area=7", "routing=antnet-1.0", "mtu=1400"]
    (point,) = plan(scenario, *texts, "parameters.antnet-1.0.ant_interval_s=0.1")
    assert point.network.classes[0].goal == "loss"
    assert [node.area for node in point.network.nodes] == [None, 7, None]
    assert point.network.parameters == {"antnet-1.0": {"ant_interval_s": 0.1}}
    assert (point.network.routing, point.network.mtu) == ("antnet-1.0", 1400)


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["flow.pps"], "write NAME=VALUES"),
        (["flow.pss=1"], "did you mean 'pps'"),
        (["flow.pps=10,-1"], "with flow.pps=-1: flow.1.pps"),
        (["flow.3.pps=1"], "numbered 1 to 2"),
        (["flow.to=n9"], "no node is named"),
        (["event.at=1"], r"no \[\[event\]\]"),
        (["routin=cpn"], "did you mean 'routing'"),
        (["seed=1,2"], "--seeds"),
        (["seconds=5..1"], "runs upwards"),
        (["seconds=1", "seconds=2"], "twice"),
        (["seconds=1..200", "flow.pps=1..200"], "40,000 combinations"),
        (["parameters.antnet.ant_interval_s=0.1"], "add --routing antnet"),
    ],
)
def test_mistakes_are_found_before_any_run(scenario, texts, message):
    with pytest.raises(InputError, match=message):
        plan(scenario, *texts)


@pytest.mark.parametrize(("count", "student_t"), [(2, 12.706), (4, 3.182), (5, 2.776), (31, 2.042)])
def test_intervals_match_the_printed_table_of_t(count, student_t):
    found = estimate([*range(count), None, float("nan")])
    standard_error = ((count + 1) / 12) ** 0.5
    assert (found.mean, found.samples) == ((count - 1) / 2, count)
    assert found.margin == pytest.approx(student_t * standard_error, rel=1e-3)
