"""Groups of gateways and notes, in both engines at once."""

from contextlib import closing
from ipaddress import ip_address
from random import Random

import pytest

from cpnd.engine import wire
from cpnd.engine.events import Note, Unroutable
from cpnd.protocol import inner
from cpnd.protocol.groups import FIRST_GROUP, OTHER_PIN_S, PIN_SETS, PIN_WAYS
from cpnd.routing.base import Route
from tests.forwarder.harness import FAR, HERE, LEFT, RIGHT, Twins
from tests.forwarder.packets import address, tcp, udp

SERVER = ip_address("192.0.2.7").packed
BOTH = (LEFT, RIGHT)


@pytest.fixture
def twins():
    with closing(Twins()) as twins:
        hosts = [((address(node), 32), node) for node in (HERE, LEFT, RIGHT, FAR)]
        twins.call("set_prefixes", [*hosts, ((SERVER, 24), FIRST_GROUP)])
        for node in BOTH:
            twins.call("set_route", node, 0, Route(((HERE, node),)))
        prefer(twins, *BOTH)
        yield twins


def prefer(twins, *nodes):
    twins.call("set_gateways", FIRST_GROUP, BOTH, {0: nodes})


def outgoing(port, make=udp):
    return make(address(HERE), SERVER, ports=(port, 80))


def gateway_of(twins, packet):
    (node,) = (node for node, sent in twins.packets(packet).datagrams.items() if sent)
    return node


def test_a_flow_keeps_its_gateway_while_that_works(twins):
    assert gateway_of(twins, outgoing(1)) == LEFT
    prefer(twins, RIGHT, LEFT)
    assert [gateway_of(twins, outgoing(port)) for port in (1, 2)] == [LEFT, RIGHT]
    prefer(twins, RIGHT)
    assert gateway_of(twins, outgoing(1)) == RIGHT
    prefer(twins, LEFT, RIGHT)
    assert gateway_of(twins, outgoing(1)) == RIGHT


def test_a_quiet_tcp_connection_keeps_its_gateway_longer_than_udp(twins):
    twins.packets(outgoing(1), outgoing(1, tcp))
    prefer(twins, RIGHT, LEFT)
    twins.wait(OTHER_PIN_S + 1)
    assert [gateway_of(twins, outgoing(1, make)) for make in (udp, tcp)] == [RIGHT, LEFT]


def test_answers_leave_by_the_gateway_that_opened_the_flow(twins):
    def arrive(gateway, port):
        packet = udp(SERVER, address(HERE), ports=(80, port))
        datagram = twins.others.dumb((gateway, HERE), packet)
        assert twins.datagrams(datagram, sender=gateway).packets == [packet]

    twins.packets(outgoing(1))
    for port in 1, 2:
        arrive(RIGHT, port)
    assert [gateway_of(twins, outgoing(port)) for port in (1, 2)] == [LEFT, RIGHT]


def test_only_a_member_may_send_from_the_subnet(twins):
    forged = twins.others.dumb((FAR, LEFT, HERE), udp(SERVER, address(HERE)))
    assert twins.datagrams(forged).drops == {"spoofed_source": 1}
    assert twins.packets(udp(SERVER, address(LEFT))).drops == {"foreign_source": 1}
    twins.call("set_gateways", FIRST_GROUP, (HERE, LEFT), {})
    assert gateway_of(twins, udp(SERVER, address(LEFT))) == LEFT
    assert twins.packets(outgoing(1)).drops == {"no_destination": 1}
    incoming = udp(address(FAR), SERVER)
    assert twins.datagrams(twins.others.dumb((FAR, LEFT, HERE), incoming)).packets == [incoming]


def test_packets_go_to_the_node_until_it_has_chosen(twins):
    twins.call("set_gateways", FIRST_GROUP, BOTH, {5: BOTH})
    packets = [outgoing(1), outgoing(2)]
    output = twins.packets(*packets)
    assert (output.events, output.drops) == ([*map(Unroutable, packets)], {})
    sent = twins.call("set_gateways", FIRST_GROUP, BOTH, {0: [RIGHT]}, packets)[1].datagrams[RIGHT]
    assert [twins.others.opened(RIGHT, each) for each in sent] == packets


def test_a_full_set_forgets_its_longest_unused_flow(twins):
    random, parsed, ports = Random(1), inner.parse(outgoing(1)), []
    while len(ports) <= PIN_WAYS:
        pair = random.randbytes(4)
        if parsed._replace(ports=pair).flow % PIN_SETS == 0:
            ports.append((int.from_bytes(pair[:2]), int.from_bytes(pair[2:])))
    flows = [udp(address(HERE), SERVER, ports=pair) for pair in ports]
    for packet in flows[:-1] + flows[:1] + flows[-1:]:
        twins.packets(packet)
        twins.wait(1)
    prefer(twins, RIGHT, LEFT)
    assert [gateway_of(twins, each) for each in flows[:2]] == [LEFT, RIGHT]


def test_a_note_goes_to_the_node_and_only_once(twins):
    body = bytes([wire.NOTE]) + b"hello"
    payload = twins.others.payload(FAR, body)
    output = twins.call("open", FAR, payload)[1]
    assert (output.events[-1], output.packets) == (Note(FAR, body), [])
    assert twins.call("open", FAR, payload)[1].drops == {"duplicate": 1}
