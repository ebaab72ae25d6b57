"""A real daemon's limits, tried with bad datagrams and by a stand-in for its one peer."""

import os
import random
import socket
import time

import pytest

from cpnd.engine import wire
from cpnd.engine.interface import Scope
from cpnd.keys import public_key
from cpnd.protocol.ciphers import SUITES
from cpnd.protocol.context import Context
from cpnd.protocol.sessions import MAX_UNFINISHED, PEER_HANDSHAKES, Keyring
from cpnd.protocol.timers import Timers
from tests.daemon.sites import eventually

pytestmark = pytest.mark.root

HANDSHAKES = 300


class NoEngine:
    def remove_session(self, index):
        pass


def test_bad_datagrams_get_no_answer_and_handshakes_are_limited(site):
    a, b = site.hosts("ab")
    a.configure(a.node(), b.node(endpoint=None))
    a.start()
    eventually(a.links)
    seeded, target = random.Random(1), (a.end.address, 7470)
    context = Context(b.number, NoEngine(), Timers(0), seeded, print)
    keyring = Keyring(context, SUITES["aesgcm"], b.key, os.urandom)
    keyring.set_keys({a.number: public_key(a.key)})
    channel = keyring.open(Scope.LINK, a.number)
    calls = [keyring.initiate(channel) for _ in range(HANDSHAKES)]

    def dropped():
        return sum(a.query("counters")["drops"].values())

    with b.namespace.socket() as sock:
        kinds = wire.INITIATION, wire.RESPONSE, wire.TRANSPORT, 0
        bad = [
            bytes([kind]) + seeded.randbytes(size) for kind in kinds for size in range(0, 1400, 28)
        ]
        bad += [call[:-1] + bytes([call[-1] ^ 1]) for call in calls[:50]]
        for datagram in bad:
            sock.sendto(datagram, target)
        eventually(lambda: dropped() == len(bad), "each to be counted")
        with pytest.raises(BlockingIOError):
            sock.recv(1, socket.MSG_DONTWAIT)

        replays, started = a.drops("handshake_replay"), time.monotonic()
        for call in [*calls, calls[0]]:
            sock.sendto(call, target)
        eventually(lambda: a.drops("handshake_replay") > replays, "the last one to be refused")
    rate, burst = PEER_HANDSHAKES
    answered = HANDSHAKES - a.drops("handshake_rate")
    assert burst <= answered <= burst + rate * (time.monotonic() - started)
    assert a.query("status")["sessions"] <= MAX_UNFINISHED
    assert not a.links()[0]["up"]
    assert len(a.process.output().splitlines()) == 1
