"""Groups of gateways and signalling."""

from contextlib import closing
from ipaddress import ip_address
from random import Random

import pytest

from cpnd.engine import wire
from cpnd.engine.events import Signal, Unroutable
from cpnd.engine.interface import FIRST_GROUP
from cpnd.engine.ip.header import parse
from cpnd.engine.ip.owners import OTHER_PIN_S, PIN_SETS, PIN_WAYS
from cpnd.routing.base import Route
from tests.host.forwarder.harness import FAR, HERE, LEFT, RIGHT, Bench
from tests.host.forwarder.packets import address, tcp, udp

SERVER = ip_address("192.0.2.7").packed
BOTH = (LEFT, RIGHT)


@pytest.fixture
def bench():
    with closing(Bench()) as bench:
        hosts = [((address(node), 32), node) for node in (HERE, LEFT, RIGHT, FAR)]
        bench.call("set_prefixes", [*hosts, ((SERVER, 24), FIRST_GROUP)])
        for node in BOTH:
            bench.call("set_route", node, 0, Route(((HERE, node),)))
        prefer(bench, *BOTH)
        yield bench


def prefer(bench, *nodes):
    bench.call("set_gateways", FIRST_GROUP, BOTH, {0: nodes})


def outgoing(port, make=udp):
    return make(address(HERE), SERVER, ports=(port, 80))


def gateway_of(bench, packet):
    (node,) = (node for node, sent in bench.packets(packet).datagrams.items() if sent)
    return node


def test_a_flow_keeps_its_gateway_while_that_works(bench):
    assert gateway_of(bench, outgoing(1)) == LEFT
    prefer(bench, RIGHT, LEFT)
    assert [gateway_of(bench, outgoing(port)) for port in (1, 2)] == [LEFT, RIGHT]
    prefer(bench, RIGHT)
    assert gateway_of(bench, outgoing(1)) == RIGHT
    prefer(bench, LEFT, RIGHT)
    assert gateway_of(bench, outgoing(1)) == RIGHT


def test_a_quiet_tcp_connection_keeps_its_gateway_longer_than_udp(bench):
    bench.packets(outgoing(1), outgoing(1, tcp))
    prefer(bench, RIGHT, LEFT)
    bench.wait(OTHER_PIN_S + 1)
    assert [gateway_of(bench, outgoing(1, make)) for make in (udp, tcp)] == [RIGHT, LEFT]


def test_answers_leave_by_the_gateway_that_opened_the_flow(bench):
    def arrive(gateway, port):
        packet = udp(SERVER, address(HERE), ports=(80, port))
        datagram = bench.others.dumb((gateway, HERE), packet)
        assert bench.datagrams(datagram, sender=gateway).packets == [packet]

    bench.packets(outgoing(1))
    for port in 1, 2:
        arrive(RIGHT, port)
    assert [gateway_of(bench, outgoing(port)) for port in (1, 2)] == [LEFT, RIGHT]


def test_only_a_member_may_send_from_the_subnet(bench):
    forged = bench.others.dumb((FAR, LEFT, HERE), udp(SERVER, address(HERE)))
    assert bench.datagrams(forged).drops == {"spoofed_source": 1}
    assert bench.packets(udp(SERVER, address(LEFT))).drops == {"foreign_source": 1}
    bench.call("set_gateways", FIRST_GROUP, (HERE, LEFT), {})
    assert gateway_of(bench, udp(SERVER, address(LEFT))) == LEFT
    assert bench.packets(outgoing(1)).drops == {"no_destination": 1}
    incoming = udp(address(FAR), SERVER)
    assert bench.datagrams(bench.others.dumb((FAR, LEFT, HERE), incoming)).packets == [incoming]


def test_packets_go_to_the_node_until_it_has_chosen(bench):
    bench.call("set_gateways", FIRST_GROUP, BOTH, {5: BOTH})
    packets = [outgoing(1), outgoing(2)]
    output = bench.packets(*packets)
    assert (output.events, output.drops) == (
        [Unroutable(each, FIRST_GROUP) for each in packets],
        {},
    )
    sent = bench.call("set_gateways", FIRST_GROUP, BOTH, {0: [RIGHT]}, packets)[1].datagrams[RIGHT]
    assert [bench.others.opened(RIGHT, each) for each in sent] == packets


def test_a_full_set_forgets_its_longest_unused_flow(bench):
    random, parsed, ports = Random(1), parse(outgoing(1)), []
    while len(ports) <= PIN_WAYS:
        pair = parsed.source_port, parsed.destination_port = divmod(random.getrandbits(32), 65536)
        if parsed.flow(False) % PIN_SETS == 0:
            ports.append(pair)
    flows = [udp(address(HERE), SERVER, ports=pair) for pair in ports]
    for packet in flows[:-1] + flows[:1] + flows[-1:]:
        bench.packets(packet)
        bench.wait(1)
    prefer(bench, RIGHT, LEFT)
    assert [gateway_of(bench, each) for each in flows[:2]] == [LEFT, RIGHT]


def test_a_signal_goes_to_the_node_and_only_once(bench):
    body = bytes([wire.SIGNAL]) + b"hello"
    payload = bench.others.payload(FAR, body)
    output = bench.call("open", FAR, payload)[1]
    assert (output.events[-1], output.packets) == (Signal(FAR, body), [])
    assert bench.call("open", FAR, payload)[1].drops == {"duplicate": 1}
