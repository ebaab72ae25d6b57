import json

from cpnlab.benchmarks import routes
from cpnlab.benchmarks.routes import trials
from cpnlab.networks import sketch
from tests.simulated import DIAMOND


def test_the_routes_benchmark_judges_its_targets(capsys):
    routes.command(["ring:6"], reach="grid:2x3", pairs=4, jobs=1, as_json=True)
    claims = json.loads(capsys.readouterr().out)["claims"]
    assert [claim["holds"] for claim in claims] == [True, True]
    assert claims[1]["measured"].startswith("5 of 5")


def test_the_judge_sees_a_route_that_is_not_the_best():
    detour = sketch(DIAMOND, classes=[{"name": "default", "avoid_nodes": ["b"]}])
    (stretch,) = trials.stretches(trials.Batch(detour, [("a", "d")], 1))
    assert round(stretch.cold, 6) == 2
