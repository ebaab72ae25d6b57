"""All fragments of a datagram take the class that its ports give it."""

import itertools
import struct

import pytest

from cpnd.engine.interface import ClassRule
from cpnd.engine.ip.fragments import MAX_EARLY_FRAGMENTS
from cpnd.routing.base import Route
from tests.host.forwarder.harness import FAR, HERE, LEFT, RIGHT, Bench
from tests.host.forwarder.packets import UDP, address, ip, udp

SECRET_PORT = 5060


@pytest.fixture
def bench(closed_later):
    bench = closed_later(Bench())
    bench.call("set_classes", [ClassRule(1, protocols=(UDP,), ports=((SECRET_PORT, SECRET_PORT),))])
    bench.call("set_route", FAR, 0, Route(((HERE, LEFT, FAR),)))
    bench.call("set_route", FAR, 1, Route(((HERE, RIGHT, FAR),)))
    return bench


def fragments(version, port, identity):
    ends = address(HERE, version), address(FAR, version)
    whole = udp(*ends, bytes(2000), ports=(9, port))[20 if version == 4 else 40 :]
    for start in 0, 800, 1600:
        piece, more = whole[start : start + 800], start < 1600
        if version == 4:
            yield ip(*ends, UDP, piece, identity=identity, fragment=more << 13 | start // 8)
        else:
            yield ip(*ends, 44, struct.pack("!BxHI", UDP, start | more, identity) + piece)


@pytest.mark.parametrize("version", [4, 6])
def test_in_any_order_and_among_another_datagrams(bench, version):
    for identity, order in enumerate(itertools.permutations(range(3))):
        secret = list(fragments(version, SECRET_PORT, 2 * identity))
        other = list(fragments(version, 80, 2 * identity + 1))
        sent = bench.packets(*[each[at] for at in order for each in (secret, other)]).datagrams
        for hop, expected in (RIGHT, secret), (LEFT, other):
            assert sorted(bench.others.opened(FAR, each) for each in sent[hop]) == sorted(expected)


def test_one_whose_first_never_comes_goes_nowhere(bench):
    for identity in range(MAX_EARLY_FRAGMENTS + 3):
        output = bench.packets(list(fragments(4, SECRET_PORT, identity))[1])
        assert not any(output.datagrams.values())
    assert bench.call("drops")[0]["first_fragment_missing"] == 3


def test_it_need_not_wait_where_no_class_reads_ports(bench):
    bench.call("set_classes", [])
    assert bench.packets(list(fragments(4, SECRET_PORT, 1))[1]).datagrams[LEFT]
