import statistics

import pytest

from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow.messages import PacketOut
from cpnlab.experiments.cre import convergence, steadiness, triangle
from cpnlab.networks import resolve_network
from cpnlab.sdn.fabric import settings_for
from cpnlab.sdn.model import Model
from tests.sdn.networks import DETOUR, DIRECT, counter, diamond, model_of, network, path, row

SLOW_SHORTCUT = "a-d:50 a-b:5 b-d:5"


def link_row(model, a, b):
    return next(r for r in model.query("links")["links"] if (r["from"], r["to"]) == (a, b))


@pytest.mark.parametrize("at_s", [9, 9.4, 9.8, 10.2])
def test_scenario_1(at_s):
    model = Model(triangle.NETWORK, settings_for(triangle.NETWORK), access_ms=triangle.ACCESS_MS)
    outcome = triangle.slow_the_direct_link(model, at_s)
    assert outcome[:3] == pytest.approx(triangle.ROUND_TRIPS_MS)
    assert outcome.settled_s < 3


@pytest.mark.parametrize("search", ["guided", "published", "exhaustive"])
def test_a_flow_begins_on_the_fewest_hops_and_is_held_there_before_it_moves(search):
    model = model_of(network(SLOW_SHORTCUT), hold_s=20, search=search)
    model.start_ping("a", "d", 0.5)
    model.run(19.9)
    assert path(model) == ["a", "d"]
    model.run(2)
    assert path(model) == DIRECT


def test_the_networks_learn_to_prefer_the_better_link():
    model = model_of(network(SLOW_SHORTCUT), search="published")
    model.start_ping("a", "d", 0.5)
    model.run(30)
    first = next(r for r in model.query("rnn", source="a")["rnn"] if r["switch"] == "a")
    q = dict(zip(first["next_switches"], first["q"], strict=True))
    assert q["b"] > q["d"]


def test_delays_are_corrected_for_the_distance_to_the_controller():
    model = model_of(diamond())
    model.control_delay_ms |= {"a": 40, "b": 3, "c": 3, "d": 15}
    model.run(10)
    model.start_ping("a", "d", 0.5)
    model.run(8)
    assert row(model)["delay_ms"] == pytest.approx(10, abs=0.01)


def test_nothing_is_probed_without_a_flow_and_flows_share_their_probes():
    def probes(classes):
        model = model_of(network("a-d:5", [{"name": f"c{n}", "dscp": n} for n in range(classes)]))
        for dscp in range(classes):
            model.hosts["a"].ping(model.hosts["d"], 0.5, dscp)
        model.run(4)
        return counter(model, "probes")

    assert probes(0) == 0
    assert probes(10) < 3 * probes(1)


def test_probing_quickens_after_a_sudden_change_and_slows_again():
    model = model_of(network("a-d:5"))
    model.start_ping("a", "d", 0.5)
    times = []

    def note(switch, request):
        is_frame = switch == "a" and isinstance(request, PacketOut)
        if is_frame and frames.parse(request.frame).ethertype == frames.PROBE:
            times.append(model.now)

    model.run(10)
    model.on_request = note
    model.set_link("a", "d", delay_ms=20)
    model.run(10)
    assert sum(at < times[0] + 1.5 for at in times) >= 4
    assert times[-1] - times[-2] > 1.4


def test_a_flow_returns_to_a_link_that_has_recovered():
    model = model_of(diamond(), explore_percent=0)
    model.start_ping("a", "d", 0.5)
    model.run(5)
    model.set_link("a", "b", delay_ms=80)
    model.run(20)
    assert path(model) == DETOUR
    model.set_link("a", "b", delay_ms=5)
    model.run(15)
    assert path(model) == DIRECT


def test_each_direction_finds_its_own_best_path():
    model = model_of(diamond())
    model.set_direction("b", "a", delay_ms=80)
    model.start_ping("a", "d", 0.5)
    model.run(60)
    assert (path(model), path(model, "d")) == (DIRECT, DETOUR[::-1])


def test_nearly_equal_paths_do_not_make_a_flow_flap():
    model = model_of(network("a-b:10 b-d:10 a-c:10 c-d:10", jitter_ms=0.3))
    model.start_ping("a", "d", 0.5)
    model.run(120)
    assert counter(model, "path_changes") <= 1


def test_the_default_goal_leaves_a_fast_path_that_loses_packets():
    model = model_of(diamond())
    model.start_ping("a", "d", 0.01)
    model.run(5)
    model.set_link("b", "d", loss_percent=10)
    model.run(8)
    assert path(model) == DETOUR


def test_loss_and_utilisation_come_from_counters_and_packets_in_flight_are_not_lost():
    model = model_of(network("a-b:100 b-d:100", rate_mbps=1))
    model.set_direction("b", "d", loss_percent=5)
    model.start_ping("a", "d", 0.005)
    model.run(20)
    clean, lossy = link_row(model, "a", "b"), link_row(model, "b", "d")
    assert clean["loss_percent"] < 0.1
    assert lossy["loss_percent"] == pytest.approx(5, abs=1)
    assert clean["utilisation_percent"] == pytest.approx(100 * 200 * 59 * 8 / 1e6, rel=0.05)


@pytest.mark.parametrize("after_ms", range(0, 60, 6))
def test_a_burst_between_the_first_readings_is_not_taken_for_loss(after_ms):
    model = model_of(steadiness.NETWORK)
    model.control_delay_ms |= dict.fromkeys(model.switches, 3)
    model.start_ping("n1", "n2", 0.05)
    model.run(0.03 + after_ms / 1e3)
    for _ in range(5):
        model.start_ping("n1", "n2", 3600)
    model.run(5)
    assert link_row(model, "n1", "n2")["loss_percent"] == 0
    assert counter(model, "path_changes") == 0


def test_a_flow_leaves_five_percent_of_loss():
    assert steadiness.seconds_to_leave_loss(model_of(steadiness.NETWORK)) < 5


def test_the_published_search_gives_every_network_the_whole_paths_reward():
    def thresholds(**parameters):
        model = model_of(network("a-b:5 b-d:15"), search="published", **parameters)
        model.start_ping("a", "d", 0.5)
        model.run(20)
        flows = model.engine._flows.searches
        explorer = next(s.explorer for flow, s in flows.items() if flow.ends == (1, 3))
        return [explorer.networks[switch][1].threshold for switch in (1, 2)]

    assert thresholds() == pytest.approx([1 / 0.020] * 2, rel=0.01)
    assert thresholds(relative_rewards=True) == pytest.approx([1 / 20, 1 / 15], rel=0.01)


def test_classes_take_their_own_paths():
    classes = [
        {"name": "voice", "goal": "jitter", "dscp": 46},
        {"name": "private", "ports": "5000-5010", "avoid_nodes": "b"},
        {"name": "fixed", "dscp": 8, "path": DETOUR},
        {"name": "default", "goal": "delay"},
    ]
    model = model_of(diamond(classes))
    model.set_link("a", "b", jitter_ms=4)
    for marking in ({}, {"dscp": 46}, {"port": 5005}, {"dscp": 8}):
        model.hosts["a"].ping(model.hosts["d"], 0.5, **marking)
    model.run(20)
    paths = {each["class"]: each["path"] for each in model.query("paths", source="a")["paths"]}
    assert paths == {"default": DIRECT, "voice": DETOUR, "private": DETOUR, "fixed": DETOUR}
    assert path(model, "d", **{"class": "fixed"}) == DETOUR[::-1]


def test_a_seed_repeats_its_run():
    def run():
        model = model_of(diamond(jitter_ms=2, loss_percent=1))
        stream = model.start_ping("a", "d", 0.1)
        model.run(10)
        return stream, model.query("probes")

    assert run() == run()


def test_scenario_2_finds_near_optimal_paths_with_a_fraction_of_the_probes():
    geant = resolve_network("geant")
    cases = convergence.draw_cases(geant, 6, loaded_share=0.2, seed=1)
    ours = [convergence.on_model(convergence.Trial(geant, case, "guided")) for case in cases]
    everything = convergence.on_model(convergence.Trial(geant, cases[0], "exhaustive"))
    rounds = 2 + cases[0].load_at_s // convergence.INTERVAL_S
    assert everything.probes == rounds * 2 * len(geant.all_links())
    assert everything.excess_percent == pytest.approx(0, abs=1e-6)
    assert statistics.fmean(each.probes for each in ours) < everything.probes / 7
    assert statistics.fmean(each.excess_percent for each in ours) < 1.65
    assert all(each.ping_ms == pytest.approx(each.round_trip_ms, abs=0.1) for each in ours)
