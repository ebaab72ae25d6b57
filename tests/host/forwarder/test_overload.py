"""More arrives than the engine can handle. It is stepped by hand, so the excess is exact."""

import socket

import pytest

from cpnd.engine.events import Frame
from cpnd.engine.interface import ClassRule
from cpnd.routing.base import Route
from tests.host.forwarder.harness import HERE, LEFT, RIGHT, Host, Others, drain
from tests.host.forwarder.packets import address, udp

ROUNDS = 120
VOICE = 1


def small_receive_buffer(host):
    host.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 200_000)


def test_a_flooded_relay_sheds_the_bulk_class_and_nothing_else(closed_later):
    others = closed_later(Others())
    host = closed_later(Host(others))
    small_receive_buffer(host)
    path, events, relayed = (LEFT, HERE, RIGHT), [], []
    for _ in range(ROUNDS):
        host.put_datagrams([others.dumb(path, bytes(1000)) for _ in range(38)])
        host.put_datagrams([others.dumb(path, bytes(50), VOICE), others.frame(LEFT, b"\x03")])
        # The engine gets time to relay fewer than came. Shedding takes next to none of it.
        quota = len(relayed) + 16
        while len(relayed) < quota and (new := host.step()) is not None:
            events += new
            relayed += drain(others.sockets[RIGHT])
    output = host.settle()
    relayed += output.datagrams[RIGHT]
    assert sum(isinstance(event, Frame) for event in events + output.events) == ROUNDS
    assert sum(len(datagram) < 500 for datagram in relayed) == ROUNDS
    assert output.drops == {"overload": 39 * ROUNDS - len(relayed)}
    counts = host.engine.link_counts(LEFT)
    assert counts.received == counts.expected == 40 * ROUNDS


@pytest.mark.parametrize("has_voice", [True, False])
def test_a_flooded_source_sheds_only_to_protect_another_class(closed_later, has_voice):
    host = closed_later(Host(closed_later(Others())))
    host.engine.set_classes([ClassRule(VOICE, dscp=(46,))])
    for class_id in 0, VOICE:
        host.engine.set_route(LEFT, class_id, Route(((HERE, LEFT),)))
    bulk, voice = (udp(address(HERE), address(LEFT), bytes(200), dscp=dscp) for dscp in (0, 46))
    host.put_packets([bulk] * 64)
    for _ in range(40):
        host.put_packets([bulk] * 63 + [voice if has_voice else bulk])
        host.step()
    shed = host.settle().drops.get("overload", 0)
    assert host.engine.usage(LEFT, VOICE).packets == 40 * has_voice
    assert host.engine.usage(LEFT, 0).packets + shed == 41 * 64 - 40 * has_voice
    assert shed > 1000 if has_voice else not shed
