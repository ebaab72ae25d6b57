"""Links that are measured on demand, and what they cost."""

from itertools import combinations, pairwise

import pytest

from cpnd.protocol import sessions
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.protocol.timing import bytes_sent, timed_flow
from tests.simulated import DIAMOND, SLOW, events, flow, link_row, lost, seconds_until

MONTH_S = 30.44 * 86_400
PAIR = [("a", "b", 10)]


def times_of_datagrams(simulation, near, far):
    times, (wire,) = [], simulation.wires(near, far)
    deliver = wire.deliver
    wire.deliver = lambda datagram: (times.append(simulation.now), deliver(datagram))
    return times


def test_a_node_in_an_idle_mesh_of_20_sends_and_receives_under_half_a_gigabyte_a_month():
    names = "abcd"  # each link costs the same, so these stand for 19
    simulation = Simulation(sketch([(*ends, 10) for ends in combinations(names, 2)]))
    simulation.run(3600)
    each_link = sum(bytes_sent(simulation, name) for name in names) / 6 / 3600
    assert 19 * each_link * MONTH_S < 0.4e9  # which leaves room for IPv6's larger headers
    assert link_row(simulation, "a", "b")["handshakes"] >= 4
    assert not events(simulation, "link_down")


@pytest.mark.parametrize("keepalive_s", [25, 4, 0.5])
def test_each_direction_of_an_idle_link_carries_a_datagram_in_each_keepalive(keepalive_s):
    simulation = Simulation(sketch(PAIR, keepalive_s=keepalive_s))
    simulation.run(5)
    both = [times_of_datagrams(simulation, *ends) for ends in ("ab", "ba")]
    simulation.run(20 * keepalive_s)
    for times in both:
        assert 20 <= len(times) <= 42
        assert max(later - earlier for earlier, later in pairwise(times)) < keepalive_s + 0.03
    assert link_row(simulation, "a", "b")["measured_s_ago"] < 2 * keepalive_s + 0.03


def test_an_idle_link_is_measured_each_second_for_tables():
    simulation = Simulation(sketch(PAIR, routing="link-state"))
    for _ in range(10):
        simulation.run(3.3)
        row = link_row(simulation, "a", "b")
        assert row["measured_s_ago"] < 1.2 and not row["layered"]


def test_five_pings_a_second_cost_under_twice_a_plain_tunnel():
    simulation = Simulation(sketch(PAIR))
    for ends in "ab", "ba":
        flow(simulation, *ends, pps=5, bytes=56)
    simulation.run(10)
    before = bytes_sent(simulation, "a")
    simulation.run(130)
    wireguard = 5 * (96 + 32 + 28)  # padded to 16, its header and tag, and UDP and IP
    assert (bytes_sent(simulation, "a") - before) / 130 < 2 * wireguard


@pytest.mark.parametrize("dead", ["ab", "bd"])
@pytest.mark.parametrize("dead_for_s", [0.1, 12])
def test_a_flow_after_ten_idle_minutes_avoids_a_link_that_died_meanwhile(dead, dead_for_s):
    simulation = Simulation(sketch(DIAMOND))
    flow(simulation, pps=50, seconds=2, bytes=16)
    simulation.run(602 - dead_for_s)
    simulation.set_link(*dead, state="down")
    simulation.run(dead_for_s)
    record, delays = timed_flow(simulation, "a", "d", pps=50, seconds=3, bytes=16)
    simulation.run(3.1)
    assert sum(delay < 0.1 for delay in delays) > record.sent_count - 50
    assert simulation.path("a", "d") == SLOW


def test_waking_renews_the_figures_of_a_resting_link():
    simulation = Simulation(sketch(PAIR))
    simulation.run(10)
    simulation.set_link("a", "b", delay_ms=40)
    simulation.run(5)
    row = link_row(simulation, "a", "b")
    assert row["measured_s_ago"] > 10 and row["delay_ms"] == pytest.approx(10, abs=0.1)
    router = simulation.nodes["a"].algorithm.router
    router.wake(router.links[2])
    simulation.run(0.5)
    assert link_row(simulation, "a", "b")["delay_ms"] == pytest.approx(40, abs=0.1)


def test_a_peer_that_restarts_beside_a_resting_link_is_back_at_once():
    simulation = Simulation(sketch(PAIR))
    simulation.run(40)
    simulation.stop_node("b")
    simulation.start_node("b")
    seconds_until(simulation, lambda: link_row(simulation, "b", "a")["up"], 0.2)
    simulation.run(0.1)
    row = link_row(simulation, "a", "b")
    assert (row["up"], row["peer_restarts"], row["shared_key_of"]) == (True, 1, None)


def test_an_idle_node_soon_spends_little_on_a_peer_that_is_off():
    simulation = Simulation(sketch(PAIR))
    simulation.stop_node("b")
    simulation.run(3000)
    before = bytes_sent(simulation, "a")
    simulation.run(1000)
    assert (bytes_sent(simulation, "a") - before) / 1000 < 8


def test_an_old_link_key_is_replaced_once_data_uses_it():
    simulation = Simulation(sketch(PAIR))
    simulation.run(600)
    assert link_row(simulation, "a", "b")["session_age_s"] > 590
    record = flow(simulation, "a", "b", pps=10, seconds=6, bytes=16)
    simulation.run(6.1)
    assert link_row(simulation, "a", "b")["session_age_s"] < 6.1 and lost(record) == 0


@pytest.mark.parametrize("slept_s", [sessions.REKEY_AFTER_S, 3600])
def test_keys_age_while_the_host_sleeps(slept_s):
    simulation = Simulation(sketch(PAIR))
    record = flow(simulation, "a", "b", pps=10, seconds=6, bytes=16)
    simulation.run(2.05)
    node = simulation.nodes["a"]
    before = {channel.current.index for channel in node._keyring.channels.values()}
    node.resume(slept_s, simulation._clock.now)
    if slept_s > sessions.RETIRE_AFTER_S:
        assert simulation.hosts["a"].engine.seal(2, b"") is None
    simulation.run(4.1)
    after = {channel.current.index for channel in node._keyring.channels.values()}
    assert len(after) == 2 and not before & after
    assert lost(record) == 0
