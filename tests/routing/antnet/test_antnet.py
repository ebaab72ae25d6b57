"""AntNet on simulated nodes: what ants measure, and the improvements that concern them."""

from pytest import approx

from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from tests.routing.networks import counted, network_of

DIAMOND = "a-b:5 b-d:5 a-c:10 c-d:10"


def start(links, routing="antnet", figures=None, **parameters):
    return Simulation(network_of(links, routing, parameters=parameters, **(figures or {})))


def probability(sim, node, destination, onward):
    rows = sim.query(node, "state")["probabilities"]
    return next(
        r["probability"] for r in rows if (r["destination"], r["next"]) == (destination, onward)
    )


def test_ants_time_the_way_there_and_data_follows_a_change():
    sim = start(DIAMOND, ant_interval_s=0.1)
    sim.add_flow(Flow(source="a", destination="d", pps=10))
    sim.run(4)
    trips = {row["destination"]: row for row in sim.query("a", "state")["trips"]}
    assert trips["d"]["best_ms"] == approx(10, abs=0.1)
    assert probability(sim, "a", "d", "b") > 0.9
    sim.set_link("b", "d", delay_ms=60)
    sim.run(15)
    assert probability(sim, "a", "d", "c") > 0.9


def test_it_carries_more_than_one_path_can():
    tamed = {"unvisited_only": True, "max_reward": 0.9}
    sim = start("a-b:5 b-d:5 a-c:6 c-d:6", figures={"rate_mbps": 1}, **tamed)
    record = sim.add_flow(Flow(source="a", destination="d", pps=170))  # one path takes 110
    sim.run(8)
    assert record.received_count > 8 * 125


def test_a_node_caps_its_own_ants():
    def alive(routing):
        sim = start("a-b:100", routing, ant_interval_s=0.01)
        sim.run(1)
        return sim.query("a", "state")["ants_alive"], counted(sim, "ants_withheld")

    assert alive("antnet-1.0") == (approx(20, abs=1), 0)
    count, withheld = alive("antnet")
    assert count == 4 and withheld > 100


def test_self_destruction_ends_ants_that_cannot_arrive():
    def crossings(self_destruction):
        sim = start("a-b b-c c-a c-d", self_destruction=self_destruction)
        sim.stop_node("d")
        sim.run(5)
        assert counted(sim, "ants_destroyed")
        return sim.crossings

    assert 3 * crossings(True) < crossings(False)


def test_noise_sends_ants_where_the_table_would_not():
    def detours(noise):
        sim = start("a-d:1 a-b:20 b-d:20", noise=noise, queue_weight=0, ant_interval_s=0.05)
        sim.add_flow(Flow(source="a", destination="d", pps=5))
        sim.run(5)
        return next(
            r["mean_ms"] for r in sim.query("a", "state")["trips"] if r["destination"] == "d"
        )

    assert detours(0) < 3 and detours(0.5) > 6


def test_the_hop_limit_ends_data_for_a_dead_node():
    sim = start("a-b b-c c-a c-d")
    record = sim.add_flow(Flow(source="a", destination="d", pps=10, stop=3))
    sim.at(1, lambda: sim.stop_node("d"))
    sim.run(4)
    assert record.received_count >= 9
    assert counted(sim, "hop_limit") >= 15


def test_an_ant_draws_among_all_neighbours_unless_told_otherwise():
    def destroyed(**parameters):
        sim = start("a-b b-c c-d d-a", "antnet-1.0", ant_interval_s=0.05, **parameters)
        sim.run(1)
        before = counted(sim, "ants_destroyed")
        sim.run(2)
        return counted(sim, "ants_destroyed") - before

    # On a ring, only an ant that draws the node that it came from can close a cycle.
    assert destroyed() > 0 == destroyed(unvisited_only=True)


def test_a_best_time_freezes_the_table_unless_rewards_are_capped():
    def highest(**parameters):
        sim = start("a-b a-c", "antnet-1.0", ant_interval_s=3600, **parameters)
        table, link = sim.nodes["a"].algorithm.table, sim.nodes["a"].algorithm.up_links[0]
        table.learn(link.peer, link.hop, 5.0, sub_path=False)
        return max(table.row(link.peer).values())

    assert (highest(), highest(max_reward=0.9)) == approx((1, 0.95))
