"""Reloads, traces, unreachable hosts, and messages from later releases."""

import pytest
from scapy.layers.inet import ICMP, IP, UDP
from scapy.layers.inet6 import ICMPv6DestUnreach, ICMPv6EchoRequest, IPv6

from cpnd.engine import wire
from cpnd.engine.interface import Priority
from cpnd.files import InputError
from cpnd.protocol.endtoend import icmp
from cpnd.protocol.messages import Ping, encode
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, FAST, SLOW, drops, events, flow, lost


def test_nodes_links_and_classes_come_and_go_with_no_loss_on_the_flows_that_stay():
    simulation = Simulation(sketch(DIAMOND))
    record = flow(simulation, seconds=6)
    simulation.run(2)
    voice = [{"name": "voice", "dscp": 46, "goal": "jitter"}]
    simulation.reload(sketch([*DIAMOND, ("d", "e", 1)], classes=voice))
    newcomer = flow(simulation, "e", "a", seconds=1, class_name="voice")
    simulation.run(2)
    simulation.reload(sketch(DIAMOND))
    simulation.run(3)
    assert (lost(record), record.switches, lost(newcomer)) == (0, 0, 0)
    assert [(event["node"], event["peer"]) for event in events(simulation, "link_down")] == [
        ("d", "e"),
        ("e", "d"),
    ]


def test_a_node_that_is_removed_from_the_file_is_cut_off():
    simulation = Simulation(sketch([*DIAMOND, ("d", "e", 1)]))
    record = flow(simulation, "e", "a")
    simulation.run(1)
    simulation.reload(sketch(DIAMOND))
    received = record.received_count
    simulation.run(8)
    assert record.received_count == received
    assert drops(simulation, "d")["handshake_from_stranger"]


def test_new_rules_for_a_class_apply_at_once():
    simulation = Simulation(sketch(DIAMOND))
    record = flow(simulation, seconds=8)
    for rules, paths in [
        ({"avoid_nodes": ["b"]}, [SLOW]),
        ({"copies": 2}, [FAST, SLOW]),
        ({"path": FAST}, [FAST]),
    ]:
        simulation.run(2)
        simulation.reload(sketch(DIAMOND, classes=[{"name": "default", **rules}]))
        simulation.run(0.5)
        assert sorted(simulation.query("a", "routes")["routes"][0]["paths"]) == paths
    simulation.run(1)
    assert (lost(record), record.duplicates) == (0, 0)


def test_the_routing_can_change_in_a_reload():
    simulation = Simulation(sketch(DIAMOND))
    record = flow(simulation, seconds=6)
    simulation.run(2)
    simulation.reload(sketch(DIAMOND, routing="link-state"))
    simulation.run(5)
    assert simulation.query("a", "status")["routing"] == "link-state"
    assert lost(record) <= 3


def test_a_reload_that_needs_a_restart_changes_nothing():
    simulation = Simulation(sketch(DIAMOND))
    with pytest.raises(InputError, match="needs a restart"):
        simulation.nodes["a"].reload(simulation.network.replace(cipher="chachapoly", links=()), 1)
    assert simulation.query("a", "status")["links_up"] == 2


@pytest.mark.parametrize("routing", ["cpn", "distance-vector"])
def test_a_trace_gives_each_hop(routing):
    simulation = Simulation(sketch(DIAMOND[:2], routing=routing))
    simulation.run(3)
    answers = []
    node = simulation.nodes["a"]
    node.trace("d", None, answers.append, simulation._clock.now)
    simulation.run(1)
    assert (answers[0]["reached"], answers[0]["path"]) == (True, FAST)
    assert [hop["rtt_ms"] for hop in answers[0]["hops"]] == pytest.approx([10, 20])
    assert [hop["delay_ms"] for hop in answers[0]["hops"]] == pytest.approx([5, 5], abs=0.01)


def test_later_releases_may_add_fields_messages_and_frames():
    class LaterPing(Ping, tag=1):
        novelty: str = ""

    simulation = Simulation(sketch(DIAMOND[:1]))
    simulation.run(0.3)
    engine, node = simulation.hosts["a"].engine, bytes([wire.NODE])
    (back,) = simulation.wires("b", "a")
    answers = back.crossings
    receive = simulation.wires("a", "b")[0]
    receive.delay_ms = 0
    engine.send_frame(2, node + encode(LaterPing(1, False, novelty="new")), Priority.URGENT)
    engine.send_frame(2, node + encode([99, 1]), Priority.URGENT)
    engine.send_frame(2, b"\x63later", Priority.URGENT)
    simulation.run(1e-6)
    assert back.crossings == answers + 1
    assert drops(simulation, "b") == {"malformed_message": 1, "unknown_frame": 1}


@pytest.mark.parametrize("size", [0, 1, 1300])
def test_icmp_errors_are_those_that_scapy_builds(size):
    v4 = bytes(IP(src="10.0.0.1", dst="10.0.0.2") / UDP() / (b"\xfe" * size))
    header = IP(src="10.0.0.2", dst="10.0.0.1", tos=0xC0, id=0)
    assert icmp.unreachable(v4) == bytes(header / ICMP(type=3, code=1) / v4[:548])
    v6 = bytes(IPv6(src="fd::1", dst="fd::2") / ICMPv6EchoRequest(data=b"\xfe" * size))
    header = IPv6(src="fd::2", dst="fd::1")
    assert icmp.unreachable(v6) == bytes(header / ICMPv6DestUnreach(code=3) / v6[:1232])


@pytest.mark.parametrize(
    "packet",
    [
        IP(src="10.0.0.1", dst="10.0.0.2") / ICMP(type=3),
        IP(src="10.0.0.1", dst="10.0.0.2", frag=5) / UDP(),
        IP(src="10.0.0.1", dst="224.0.0.1") / UDP(),
        IPv6(src="fd::1", dst="fd::2") / ICMPv6DestUnreach(),
    ],
    ids=["error", "fragment", "multicast", "IPv6 error"],
)
def test_some_packets_get_no_icmp_error(packet):
    assert icmp.unreachable(bytes(packet)) is None
