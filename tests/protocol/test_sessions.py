"""Both layers of encryption, with real ciphers in virtual time."""

from random import Random

import pytest

from cpnd.engine import wire
from cpnd.protocol import sessions
from cpnlab.generate import Marking
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from cpnlab.sim.traffic import udp_packet
from tests.simulated import DIAMOND, drops, events, flow, link_row, lost

LINE = DIAMOND[:2]


def record_datagrams(simulation, near, far):
    seen, (line,) = [], simulation.wires(near, far)
    deliver = line.deliver
    line.deliver = lambda datagram: (seen.append(datagram), deliver(datagram))
    return seen, deliver


def handshakes(simulation, name):
    return simulation.query(name, "counters")["counters"]["handshakes"]


@pytest.mark.parametrize("cipher", ["aesgcm", "chachapoly"])
def test_traffic_crosses_and_no_link_shows_it(cipher):
    simulation = Simulation(sketch(LINE, cipher=cipher), ciphers=True)
    seen, _ = record_datagrams(simulation, "b", "d")
    packet = udp_packet(Marking("10.77.0.1", "10.77.0.3", 0, 9, 9), b"a secret" * 4 + bytes(16))
    simulation.hosts["a"].send_packet(packet)
    simulation.run(1)
    assert list(simulation.other_packets) == [packet]
    assert not any(b"a secret" in datagram for datagram in seen)


@pytest.mark.parametrize("two_way", [False, True])
def test_rekeying_by_time_loses_nothing(two_way):
    simulation = Simulation(sketch(LINE))
    records = [flow(simulation, "d", "a", pps=5, seconds=420, bytes=16)]
    records += [flow(simulation, pps=5, seconds=420, bytes=16)] if two_way else []
    simulation.run(421)
    assert not any(map(lost, records))
    assert 8 <= handshakes(simulation, "d") <= 10  # a first session and three more, at each layer
    assert not events(simulation, "link_down")
    assert simulation.query("d", "status")["sessions"] <= 2 * sessions.MAX_SESSIONS


def test_rekeying_by_count_loses_nothing(monkeypatch):
    monkeypatch.setattr(sessions, "REKEY_AFTER_PACKETS", 300)
    simulation = Simulation(sketch(LINE), ciphers=True)
    record = flow(simulation, seconds=12, bytes=16)
    simulation.run(13)
    assert lost(record) == 0
    assert handshakes(simulation, "a") >= 8


@pytest.mark.parametrize("idle_s", [sessions.RETIRE_AFTER_S - 1, sessions.EXPIRE_AFTER_S + 5])
def test_a_flow_that_resumes_on_an_old_session_loses_nothing(idle_s):
    simulation = Simulation(sketch(LINE[:1]))
    flow(simulation, "a", "b", seconds=0.1)
    simulation.run(idle_s)
    record = flow(simulation, "a", "b", seconds=5, bytes=16)
    simulation.run(6)
    assert lost(record) == 0


def test_two_nodes_that_start_together_settle_on_one_session():
    simulation = Simulation(sketch(LINE), ciphers=True)
    records = [flow(simulation, *ends, seconds=3) for ends in ("ad", "da")]
    simulation.run(4)
    assert not any(map(lost, records))
    for near, far in ("ab", "ad"):
        keys = [simulation.nodes[name]._keyring.channels for name in (near, far)]
        layer = int(far == "d")
        ours = keys[0][layer, simulation.nodes[far].id].current
        theirs = keys[1][layer, simulation.nodes[near].id].current
        assert (ours.initiated, theirs.initiated) == (True, False)


def test_replayed_forged_and_junk_datagrams_are_counted_and_never_answered():
    simulation = Simulation(sketch(LINE[:1]), ciphers=True)
    simulation.stop_node("a")
    seen, deliver = record_datagrams(simulation, "a", "b")
    simulation.start_node("a")
    record = flow(simulation, "a", "b", seconds=0.5)
    simulation.run(1)
    initiation = next(each for each in seen if each[0] == wire.INITIATION)
    frame, random = max(seen[-50:], key=len), Random(1)
    cases = {
        "handshake_replay": initiation,
        "handshake_authentication": initiation[:-1] + bytes([initiation[-1] ^ 1]),
        "handshake_from_stranger": initiation[:4] + b"\x77\x77" + initiation[6:],
        "link_replay": frame,
        "link_authentication": frame[:-1] + bytes([frame[-1] ^ 1]),
        "unknown_link_session": frame[:1] + random.randbytes(3) + frame[4:],
        "malformed_datagram": b"\x99" + random.randbytes(80),
    }
    for reason, datagram in cases.items():
        before, sent = drops(simulation, "b").get(reason, 0), simulation.control_bytes
        deliver(datagram)
        assert drops(simulation, "b")[reason] == before + 1
        assert simulation.control_bytes == sent
    assert (lost(record), record.duplicates) == (0, 0)


def test_an_old_initiation_replayed_after_a_restart_does_not_displace_the_session():
    simulation = Simulation(sketch(LINE[:1]), ciphers=True)
    simulation.stop_node("a")
    seen, deliver = record_datagrams(simulation, "a", "b")
    simulation.start_node("a")
    simulation.run(1)
    simulation.stop_node("b")
    simulation.start_node("b")
    record = flow(simulation, "b", "a", seconds=4)
    simulation.run(3)
    deliver(next(each for each in seen if each[0] == wire.INITIATION))
    simulation.run(2)
    assert lost(record) == 0
    assert link_row(simulation, "b", "a")["handshakes"] == 1


def test_a_member_that_floods_handshakes_is_limited_and_state_stays_bounded():
    simulation = Simulation(sketch(LINE[:1]))
    keyring = simulation.nodes["a"]._keyring
    (channel,), (line,) = keyring.channels.values(), simulation.wires("a", "b")
    for _ in range(500):
        line.deliver(keyring.initiate(channel))
    assert drops(simulation, "b")["handshake_rate"] >= 490
    assert simulation.query("b", "status")["sessions"] <= 12
    assert simulation.query("a", "status")["sessions"] <= 12


def test_a_node_cannot_send_with_anothers_address():
    simulation = Simulation(sketch(LINE), ciphers=True)
    flow(simulation, "b", "d", seconds=0.1)
    simulation.run(1)
    forged = udp_packet(Marking("10.77.0.1", "10.77.0.3", 0, 9, 9), bytes(16))
    engine = simulation.hosts["b"].engine
    engine.send_dumb(wire.pack_dumb((2, 3), 0), engine.seal(3, forged), 0)
    engine.send_dumb(wire.pack_dumb((1, 3), 0), engine.seal(3, forged), 0)
    simulation.run(1)
    assert drops(simulation, "d") == {"spoofed_source": 1, "off_route": 1}
    assert not simulation.other_packets


def test_the_first_packet_to_a_node_that_restarted_during_a_silence_arrives():
    simulation = Simulation(sketch(LINE, parameters={"cpn": {"idle_s": 1}}))
    flow(simulation, seconds=0.1)
    simulation.run(3)
    simulation.stop_node("d")
    simulation.start_node("d")
    simulation.run(3)
    record = flow(simulation, seconds=0.1)
    simulation.run(1)
    assert lost(record) == 0
