"""Signed versions in virtual time."""

import base64
import tracemalloc
from itertools import pairwise
from random import Random

import pytest

from cpnd.membership.protocol.member import Member
from cpnd.membership.protocol.messages import Have, Piece
from cpnd.membership.protocol.versions import BLOCK_BYTES
from cpnlab.networks import sketch
from tests.membership.simulated import Members, only
from tests.simulated import DIAMOND, drops, link_row, seconds_until

LINE = [("a", "b", 5), ("b", "c", 5), ("c", "d", 5)]


def with_mtu(simulation, number, mtu=1300, **more):
    return simulation.signed(number, simulation.network.replace(mtu=mtu), **more)


def text_of_nodes(count):
    random = Random(count)
    return "".join(
        f'[[node]]\nid = {i}\nname = "host{i}"\naddresses = ["10.77.{i >> 8}.{i & 255}/16"]\n'
        f'public_key = "{base64.b64encode(random.randbytes(32)).decode()}"\n\n'
        for i in range(1, count + 1)
    )


def test_200_nodes_on_lossy_links_have_a_version_within_5_s():
    random, names = Random(1), [f"n{i}" for i in range(200)]
    pairs = {(names[i], names[random.randrange(max(0, i - 30), i)]) for i in range(1, 200)}
    pairs |= set(pairwise(names[::4])) - {pair[::-1] for pair in pairs}
    simulation = Members(sketch([(*pair, random.uniform(2, 40)) for pair in sorted(pairs)]))
    for pair in pairs:
        simulation.set_link(*pair, loss_percent=1)
    simulation.publish("n0", with_mtu(simulation, 2))
    print(f"200 nodes: {seconds_until(simulation, simulation.all_run(2), 5):.2f} s")
    assert {node.network.mtu for node in simulation.nodes.values()} == {1300}
    rows = {}
    for _ in range(4):
        simulation.member("n199").roll.call(lambda p: rows.update({r[0]: r[1:] for r in p.rows}))
        simulation.run(0.5)
    simulation.run(1)
    assert rows == dict.fromkeys(range(1, 201), (2, 2))


def test_a_file_of_10_000_nodes_spreads_in_bounded_memory():
    simulation, text = Members(sketch(LINE, {"rate_mbps": 20})), text_of_nodes(10_000)
    simulation.set_link("b", "c", loss_percent=2)
    version = with_mtu(simulation, 2, text=text)
    tracemalloc.start()
    try:
        simulation.publish("a", version)
        seconds = seconds_until(simulation, simulation.all_run(2), 15)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    print(f"{len(text)} bytes as {len(version.chain)}: {seconds:.2f} s, peak {peak} for three")
    assert simulation.stored["d"].text() == text
    assert peak < 3 * 2 * len(version.chain)


def test_it_crosses_a_thin_line_with_a_long_delay():
    simulation = Members(sketch([("a", "b", 300)], {"rate_mbps": 0.128}))
    simulation.publish("a", version := with_mtu(simulation, 2, text=text_of_nodes(500)))
    line_s = 8 * len(version.chain) / 128e3
    seconds_until(simulation, simulation.all_run(2), 5 * line_s + 5)


def test_an_idle_network_sends_nothing_about_versions(monkeypatch):
    simulation, sent = Members(sketch(DIAMOND)), []
    simulation.publish("a", with_mtu(simulation, 2))
    simulation.run(5)
    for member in simulation.members.values():
        monkeypatch.setattr(member.port, "send", lambda *message: sent.append(message))
        monkeypatch.setattr(member.out_of_band, "write", lambda *message: sent.append(message))
    simulation.run(100)
    assert not sent and simulation.all_run(2)()


def test_a_node_that_was_away_catches_up_with_the_administrator_off():
    simulation = Members(sketch(LINE))
    simulation.stop_node("d")
    for number in 2, 3:
        simulation.publish("a", with_mtu(simulation, number, 1300 + number))
        simulation.run(1)
    simulation.stop_node("a")
    simulation.start_node("d")
    seconds_until(simulation, simulation.all_run(3), 2)


def test_it_catches_up_from_a_member_that_joined_meanwhile():
    simulation = Members(sketch([("a", "b", 5), ("a", "c", 5), ("b", "c", 5)]), first="ab")
    simulation.stop_node("b")
    simulation.publish("a", version := simulation.signed(2, simulation.network, text_of_nodes(300)))
    simulation.start_node("c", version)
    simulation.run(60)
    simulation.stop_node("a")
    simulation.start_node("b")
    seconds_until(simulation, simulation.all_run(2), 10)
    seconds_until(simulation, lambda: link_row(simulation, "b", "c")["up"], 5)


def test_it_catches_up_from_a_former_neighbour():
    simulation = Members(sketch([("a", "b", 5), ("a", "c", 5), ("b", "c", 5)]), first="ab")
    simulation.stop_node("b")
    moved = simulation.network.replace(links=simulation.network.links[1:])
    simulation.publish("a", simulation.signed(2, moved))
    simulation.run(1)
    simulation.start_node("b")
    seconds_until(simulation, simulation.all_run(2), 3)


def test_a_removed_node_is_told_nothing_more():
    simulation = Members(sketch(DIAMOND))
    simulation.stop_node("d")
    simulation.publish("a", simulation.signed(2, only(simulation.network, "abc")))
    simulation.run(1)
    wires = simulation.wires("b", "d") + simulation.wires("c", "d")
    before = [wire.crossings for wire in wires]
    simulation.start_node("d")
    simulation.run(30)
    assert [wire.crossings for wire in wires] == before
    assert simulation.running() == {"a": 2, "b": 2, "c": 2, "d": 1}


def test_a_version_that_a_member_forged_is_not_taken():
    simulation = Members(sketch(LINE))
    simulation.publish("d", with_mtu(simulation, 9, key=bytes(32)))
    simulation.run(3)
    assert drops(simulation, "c")["forged_version"]
    assert [simulation.stored[name].head.number for name in "abc"] == [1, 1, 1]


def test_a_replayed_version_is_not_taken_even_under_a_higher_number():
    simulation = Members(sketch(LINE))
    old = simulation.stored["a"]
    simulation.publish("a", new := with_mtu(simulation, 2))
    simulation.run(1)
    liar = simulation.member("d")
    (hop,) = liar.port.links
    for head in old.head, old.head._replace(number=3):
        liar.version = old._replace(head=head)
        liar.send(hop, Have(head.pack()))
        liar.send(hop, Piece(head.number, 0, old.blocks(0, 3)))
        simulation.run(1)
    assert [simulation.stored[name] for name in "abc"] == [new] * 3
    assert drops(simulation, "c")["forged_version"] == 1


@pytest.mark.parametrize("fault", ["alters", "withholds", "drips"])
def test_a_neighbour_that_offers_first_cannot_hold_a_version_up(fault):
    simulation = Members(sketch(DIAMOND))
    liar = simulation.members["b"]

    def send(peer, message):
        if isinstance(message, Piece):
            if fault == "withholds" or (fault == "drips" and message.first % 48):
                return
            if fault == "alters":
                message = Piece(message.number, message.first, bytes(3 * BLOCK_BYTES))
        Member.send(liar, peer, message)

    liar.send = send
    simulation.publish("a", version := with_mtu(simulation, 2, text=text_of_nodes(1000)))
    seconds_until(simulation, simulation.all_run(2), 2)
    assert simulation.stored["d"] == version


def test_two_versions_of_one_number_settle_on_the_same_one():
    simulation = Members(sketch(LINE))
    simulation.publish("a", with_mtu(simulation, 2, 1300))
    simulation.publish("d", with_mtu(simulation, 2, 1301))
    simulation.run(2)
    assert len({node.network.mtu for node in simulation.nodes.values()}) == 1
