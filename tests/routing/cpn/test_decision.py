"""The rule that moves traffic, where smart packets go, and classes with limits."""

import pytest

from cpnd.routing.cpn import composing
from cpnd.routing.cpn.constants import ROUGH_HOPS
from cpnlab.benchmarks.routes import limits
from cpnlab.networks import resolve_network, sketch
from cpnlab.sim import Simulation
from tests.lab.helpers import cpnlab_json
from tests.simulated import DIAMOND, FAST, SLOW, events, flow, seconds_until


def settled(links=DIAMOND, **tables):
    simulation = Simulation(sketch(links, **tables))
    flow(simulation, pps=100, bytes=100)
    simulation.run(5)
    return simulation


def takes(simulation, path):
    return lambda: simulation.path("a", "d") == path


def test_a_larger_gain_pays_for_a_move_sooner():
    waits_s = []
    for delay_ms in 15.7, 65:
        simulation = settled()
        simulation.set_link("b", "d", delay_ms=delay_ms)
        waits_s.append(seconds_until(simulation, takes(simulation, SLOW), 10))
    assert waits_s[0] > 2 * waits_s[1]


def test_a_gain_within_the_uncertainty_never_pays():
    simulation = settled()
    simulation.set_link("b", "d", delay_ms=15.1)
    simulation.run(30)
    assert simulation.path("a", "d") == FAST
    (explanation,) = simulation.query("a", "explain", destination="d")["explanations"]
    assert "uncertainty" in explanation["why"]


def test_a_move_that_disappoints_does_not_bar_a_path_that_was_never_tried():
    simulation = settled([*DIAMOND, ("a", "e", 40), ("e", "d", 15)])
    simulation.set_link("b", "d", delay_ms=35)
    seconds_until(simulation, takes(simulation, SLOW), 2)
    simulation.set_link("c", "d", delay_ms=28)
    simulation.run(4)
    simulation.set_link("a", "e", delay_ms=10)
    assert seconds_until(simulation, takes(simulation, ["a", "e", "d"]), 60) < 5


def test_a_path_that_recovered_a_little_is_barred_only_a_little():
    simulation = settled()
    simulation.set_link("b", "d", delay_ms=40)
    seconds_until(simulation, takes(simulation, SLOW), 2)
    simulation.set_link("c", "d", delay_ms=30)
    simulation.set_link("a", "b", delay_ms=4)
    simulation.run(4)
    simulation.set_link("c", "d", delay_ms=45)
    assert seconds_until(simulation, takes(simulation, FAST), 60) < 2


def test_a_path_that_heals_long_after_the_traffic_left_is_not_barred():
    simulation = settled()
    simulation.set_link("b", "d", delay_ms=40)
    seconds_until(simulation, takes(simulation, SLOW), 2)
    simulation.set_link("c", "d", delay_ms=30)
    simulation.run(7)
    simulation.set_link("b", "d", delay_ms=20)
    assert seconds_until(simulation, takes(simulation, FAST), 60) < 4


def test_trouble_on_a_link_that_both_paths_take_is_no_penalty():
    diamond = [("m" if near == "a" else near, far, delay) for near, far, delay in DIAMOND]
    simulation = settled([("a", "m", 5), *diamond])
    simulation.set_link("b", "d", delay_ms=40)
    seconds_until(simulation, takes(simulation, ["a", "m", "c", "d"]), 2)
    simulation.set_link("a", "m", delay_ms=40)
    simulation.set_link("b", "d", delay_ms=30)
    simulation.run(5)
    simulation.set_link("c", "d", delay_ms=30)
    assert seconds_until(simulation, takes(simulation, ["a", "m", "b", "d"]), 60) < 2


@pytest.mark.parametrize("links", [[("a", "d", 5)], DIAMOND[:2]], ids=["direct", "relayed"])
def test_no_smart_packets_watch_the_only_way(links):
    simulation = settled(links)

    def sent():
        return simulation.query("a", "counters")["counters"].get("smart_packets", 0)

    before = sent()
    simulation.run(20)
    assert sent() == before


def test_the_search_for_one_route_leaves_out_the_other_spokes_of_a_hub(monkeypatch):
    leaves = [f"x{i}" for i in range(10)]
    simulation = Simulation(sketch([("a", "hub", 5), *(("hub", leaf, 5) for leaf in leaves)]))
    for leaf in leaves:
        flow(simulation, destination=leaf, pps=2, bytes=64)
    simulation.run(3)
    sizes, grow_tree = [], composing.grow_tree

    def measured(forecast, source, target, shunned, goal):
        sizes.append(len(grow_tree(forecast, source, goal, shunned, target)))
        return composing.best_path(forecast, source, target, shunned, goal)

    monkeypatch.setattr("cpnd.routing.cpn.finder.best_path", measured)
    simulation.set_link("a", "hub", delay_ms=10)
    simulation.run(5)
    assert set(sizes) == {3}


def test_the_next_best_path_is_kept_as_a_spare():
    (route,) = settled().query("a", "routes")["routes"]
    assert (route["paths"], route["spare_paths"], route["protected"]) == ([FAST], [SLOW], True)


def test_the_search_for_spares_is_bounded_however_many_routes_there_are(monkeypatch):
    hops_searched = []

    def counted(forecast, source, target, shunned, goal):
        hops_searched.append(forecast.pool.size * bool(shunned))
        return composing.best_path(forecast, source, target, shunned, goal)

    monkeypatch.setattr("cpnd.routing.cpn.finder.best_path", counted)
    leaves = [f"x{i}" for i in range(100)]
    simulation = Simulation(sketch([("a", "hub", 5), *(("hub", leaf, 5) for leaf in leaves)]))
    for leaf in leaves:
        flow(simulation, destination=leaf, pps=2, bytes=64)
    for second in range(15):
        simulation.set_link("a", "hub", delay_ms=5 + second % 2)
        simulation.run(1)
    rate, burst = ROUGH_HOPS
    assert 0 < sum(hops_searched) <= burst + rate * simulation.now
    assert all(simulation.path("a", leaf) == ["a", "hub", leaf] for leaf in leaves)


def test_smart_packets_go_where_a_better_route_could_be():
    """Five long branches lead nowhere, and one detour is nearly as good as the route."""
    branches = [("a", f"x{i}", 40) for i in range(5)] + [(f"x{i}", f"y{i}", 40) for i in range(5)]

    def share_wasted(**parameters):
        simulation = settled(DIAMOND + branches, parameters={"cpn": parameters})

        def bytes_to(peers):
            rows = simulation.query("a", "links")["links"]
            return sum(row["control_bytes"] for row in rows if row["peer"][0] in peers)

        before = bytes_to("x"), bytes_to("c")
        simulation.run(20)
        return (bytes_to("x") - before[0]) / (bytes_to("c") - before[1])

    assert share_wasted() < 0.7 * share_wasted(explore_percent=100)


def test_a_class_takes_the_least_loss_within_its_delay_and_says_when_no_path_is():
    lossy = [("a", "b", 5, {"loss_percent": 3}), *DIAMOND[1:], ("a", "d", 60)]
    simulation = settled(lossy, classes=[{"name": "default", "goal": "loss", "max_delay_ms": 30}])
    simulation.run(10)
    assert simulation.path("a", "d") == SLOW and not events(simulation, "limits", since=5)

    for relay, delay_ms in ("b", 35), ("c", 70):
        simulation.set_link(relay, "d", delay_ms=delay_ms, loss_percent=0)
    simulation.set_link("a", "b", loss_percent=0)
    simulation.run(15)
    assert simulation.path("a", "d") == FAST  # the nearest
    assert events(simulation, "limits")[-1]["met"] is False

    simulation.set_link("b", "d", delay_ms=5)
    simulation.run(5)
    assert events(simulation, "limits")[-1]["met"] is True


def test_the_ga_finds_paths_within_limits_that_a_shortest_path_search_misses():
    def excess_percent(ga):
        kind, graph = "fewest hops within a limit of delay", resolve_network("sndlib/germany50")
        outcomes = limits.measure(limits.Task(graph, kind, 2, ga))
        assert all(each.is_within for each in outcomes)
        return sum(each.excess_percent for each in outcomes) / len(outcomes)

    assert excess_percent(ga=True) < 2 < excess_percent(ga=False)


def test_the_benchmark_shows_rivals_at_their_best_and_both_searchers():
    arguments = "bench routes --network diamond --pairs 2 --ablation --seeds 2 --jobs 1"
    tables = {table["title"]: table["rows"] for table in cpnlab_json(*arguments.split())["tables"]}
    changed = {row["routing"]: row for row in tables["Delay above the optimum"]}
    assert changed["link-state, metric = goal"]["changed_mean_percent"] == pytest.approx(0, abs=1)
    assert [row["steering"] for row in tables["While links keep changing"]] == ["rnn", "random"]
    assert {row["ga"] for row in tables["Classes with limits"]} == {"with", "without"}
