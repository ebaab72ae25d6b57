"""cpn-classic and the GA on whole networks, in virtual time."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpnd.config import ClassConfig
from cpnd.routing.classic import Ack, Smart
from cpnlab.networks import resolve_network, sketch
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

DIAMOND = {"ab": 5, "bd": 5, "ac": 10, "cd": 10}
DETOUR = {"ad": 40, "ab": 4, "bc": 4, "cd": 4}
FAST, SLOW = list("abd"), list("acd")


def network_of(delays_ms, *classes, **parameters):
    """Each key names a link by its two ends. A third letter only makes the key differ."""
    links = [(*key[:2], ms) for key, ms in delays_ms.items()]
    names = sorted({name for link in links for name in link[:2]})
    keys = {"routing": "cpn-classic", "parameters": {"cpn-classic": parameters}}
    return sketch(links, nodes=names, classes=classes, **keys)


def start(network, ga=True, seed=1, **flow):
    simulation = Simulation(network, seed, ga)
    return simulation, simulation.add_flow(Flow(**{"from": "a", "to": "d", "pps": 100} | flow))


def delay_ms_since(record, at):
    bins = [each for each in record.summary()["timeline"] if each["at"] >= at and each["received"]]
    return sum(each["delay_ms"] for each in bins) / len(bins)


def lost_since(record, at):
    bins = [each for each in record.summary()["timeline"] if each["at"] >= at]
    assert bins
    return sum(each["sent"] - each["received"] for each in bins)


@pytest.mark.parametrize("ga", [False, True])
def test_a_cold_flow_loses_nothing_and_finds_the_detour(ga):
    simulation, record = start(network_of(DETOUR), ga, pps=200, stop=5)
    simulation.run(5.5)
    assert record.received_count == record.sent_count == 1000
    assert record.summary()["delay_ms"]["p50"] == pytest.approx(12, abs=0.2)


def test_mailboxes_hold_half_the_round_trip_from_each_node():
    simulation, _ = start(network_of(DIAMOND))
    simulation.run(1)
    entries = {
        (name, entry["via"]): entry["delay_ms"]
        for name in "abc"
        for entry in simulation.query(name, "mailboxes", destination="d")["mailboxes"]
    }
    expected = {("a", "b"): 10, ("a", "c"): 20, ("b", "d"): 5, ("c", "d"): 10}
    assert entries == pytest.approx(expected, abs=0.01)
    (rnn,) = simulation.query("a", "rnn", destination="d")["rnn"]
    q = dict(zip(rnn["links"], rnn["q"], strict=True))
    assert q["b"] > q["c"]


def test_every_dumb_packet_is_acknowledged():
    simulation, record = start(network_of(DIAMOND), stop=1)
    algorithm, sequences = simulation.nodes["a"].algorithm, []
    on_answer = algorithm.on_answer

    def note(connection, ack, quality):
        sequences.append(ack.sequence)
        on_answer(connection, ack, quality)

    algorithm.on_answer = note
    simulation.run(1.5)
    assert len({each for each in sequences if each is not None}) >= record.sent_count == 100
    assert sequences.count(None) == pytest.approx(25 + 100 / 10, abs=1)


def test_the_newest_route_wins_unless_the_ga_lives():
    def switches(ga):
        simulation, _ = start(network_of(DIAMOND, explore_percent=50), ga)
        simulation.run(5)
        return simulation.query("a", "routes")["routes"][0]["switches"]

    assert switches(ga=True) <= 3 and switches(ga=False) >= 10


@pytest.mark.parametrize("ga", [False, True])
@pytest.mark.parametrize("link", ["ab", "bd"])
def test_a_cut_is_left_within_three_retries(ga, link):
    simulation, record = start(network_of(DIAMOND), ga, stop=6)
    simulation.run(2)
    simulation.set_link(*link, state="down")
    simulation.run(4.5)
    assert simulation.path("a", "d") == SLOW
    assert lost_since(record, 3.5) == 0


@pytest.mark.parametrize("ga", [False, True])
def test_a_path_that_slows_down_is_left(ga):
    simulation, record = start(network_of(DIAMOND), ga)
    simulation.run(2)
    simulation.set_link("b", "d", delay_ms=65)
    simulation.run(10)
    assert delay_ms_since(record, 8) < (21 if ga else 35)  # the paths now take 20 and 70 ms


@pytest.mark.parametrize("ga", [False, True])
def test_two_goals_take_two_paths(ga):
    classes = [
        ClassConfig(name=goal, goal=goal, dscp=i) for i, goal in enumerate(["delay", "loss"])
    ]
    network = network_of(DIAMOND, *classes, loss_per_route=True)
    simulation, quick = start(network, ga, **{"class": "delay"})
    clean = simulation.add_flow(quick.flow.model_copy(update={"class_name": "loss"}))
    simulation.set_link("b", "d", loss_percent=4)
    simulation.run(15)
    assert delay_ms_since(quick, 10) < 12 and delay_ms_since(clean, 10) > 18


@pytest.mark.parametrize("name", "bd")
def test_traffic_resumes_after_a_restart(name):
    simulation, record = start(network_of({"ab": 5, "bd": 5}), stop=7)
    simulation.run(1)
    simulation.stop_node(name)
    simulation.run(2)
    simulation.start_node(name)
    simulation.run(4.5)
    assert lost_since(record, 5) == 0


def test_the_sender_hears_when_its_destination_is_gone():
    simulation, _ = start(network_of({"ab": 5, "bd": 5}), pps=10)
    simulation.run(1)
    simulation.stop_node("d")
    simulation.run(13)
    assert simulation.path("a", "d") == []
    assert (1, 3) in {(packet[9], packet[20]) for packet in simulation.other_packets}  # unreachable


def test_the_quicker_of_two_links_between_two_nodes_is_used():
    simulation, record = start(network_of({"ab": 1, "bd0": 30, "bd1": 2}))
    simulation.run(3)
    assert delay_ms_since(record, 1) == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize(
    "rule", [{"avoid_nodes": ["b"]}, {"avoid_links": [("d", "b")]}, {"path": ["d", "c", "a"]}]
)
def test_a_reload_with_a_constraint_moves_the_flow_and_loses_nothing(rule):
    simulation, record = start(network_of(DIAMOND), stop=4)
    simulation.run(2)
    assert simulation.path("a", "d") == FAST
    simulation.reload(network_of(DIAMOND, ClassConfig(name="default", **rule)))
    simulation.run(2.5)
    assert delay_ms_since(record, 2.2) == pytest.approx(20, abs=0.1)
    assert lost_since(record, 0) == 0


def test_an_idle_connection_closes_and_opens_again():
    simulation, record = start(network_of(DIAMOND, idle_s=1), stop=0.5)
    simulation.run(3)
    assert simulation.query("a", "routes")["routes"] == []
    again = simulation.add_flow(record.flow.model_copy(update={"start": 3, "stop": 4}))
    simulation.run(1.5)
    assert again.received_count == again.sent_count > 0


def test_the_gas_death_loses_nothing_and_smart_packets_take_over():
    simulation, record = start(network_of(DIAMOND, explore_percent=30), stop=6)
    simulation.run(2)
    assert simulation.query("a", "ga")["alive"]
    simulation.hosts["a"].stop_ga()
    simulation.run(4.5)
    assert not simulation.query("a", "ga")["alive"]
    assert simulation.query("a", "routes")["routes"][0]["found_by"] == "smart packet"
    assert lost_since(record, 0) == 0


def test_on_the_papers_testbed_the_ga_breeds_quicker_paths():
    network = resolve_network("cpn-testbed").replace(routing="cpn-classic")
    delays_ms = []
    for ga in (False, True):
        simulation, record = start(network, ga, **{"from": "10", "to": "7"})
        simulation.run(3)
        delays_ms.append(delay_ms_since(record, 1))
    assert delays_ms[1] < 0.9 * delays_ms[0]
    assert {each["origin"] for each in simulation.query("10", "ga")["fittest"]} != {"measured"}


def test_a_seed_repeats_its_run():
    def run(seed):
        simulation, record = start(network_of(DETOUR, explore_percent=50), False, seed)
        simulation.run(2)
        return record.summary()

    assert run(1) == run(1) != run(2)


def test_no_message_from_a_neighbour_raises():
    simulation, record = start(network_of(DIAMOND), stop=3)
    simulation.run(1)
    words = st.sampled_from([0, 1, 1 << 31, (1 << 32) - 1])
    paths = st.lists(st.integers(1, 5), min_size=1, max_size=4).map(tuple)
    stamps = st.lists(words, min_size=1, max_size=3).map(tuple)
    reports = st.lists(st.tuples(words, words, st.sampled_from([0, 999_999])), max_size=2)
    classes = st.integers(0, 1)
    smarts = st.builds(Smart, classes, st.integers(1, 5), paths, stamps)
    acks = st.builds(Ack, classes, paths, stamps, reports.map(tuple), st.none() | words)

    @settings(max_examples=100)
    @given(st.lists(smarts | acks, min_size=5))
    def deliver(messages):
        for node in simulation.nodes.values():
            for link in node.algorithm.router.links.values():
                for message in messages:
                    node.algorithm.on_message(link, message)

    deliver()
    simulation.run(2.5)
    assert simulation.query("a", "counters")["drops"]["off_route"] > 0
    assert lost_since(record, 2) == 0


@pytest.mark.parametrize("per_route", [False, True])
def test_loss_is_counted_for_each_destination_unless_told_otherwise(per_route):
    parameters = {"cpn-classic": {"loss_per_route": per_route}}
    network = resolve_network("diamond").replace(routing="cpn-classic", parameters=parameters)
    sim = Simulation(network, ga=False)
    sim.add_flow(Flow(source="a", destination="d", pps=100))
    sim.run(1)
    sim.set_link(*sim.path("a", "d")[1:], state="down")
    sim.run(2)
    (connection,) = sim.nodes["a"].algorithm.connections.values()
    assert connection.path and (connection.path_loss.loss < 0.01) == per_route
