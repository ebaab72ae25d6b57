"""The daemon's parts that need no device."""

import asyncio
import logging
import os
import socket
import time
from ipaddress import ip_address, ip_network
from types import SimpleNamespace

import pytest
import uvloop
from hypothesis import given, settings
from hypothesis import strategies as st

from cpnd.common import logs, resolver
from cpnd.config import Network
from cpnd.daemon.driver import Driver
from cpnd.daemon.topics.streams import KEPT_EVENTS, EventLog
from cpnd.host.routes import Tunnel, spans, within


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.001)


def test_routes_are_made_only_for_what_the_own_network_lacks():
    network = Network.model_validate(
        {
            "node": [
                {"name": "a", "addresses": ["10.0.0.1/24", "fd00::1"], "subnets": "192.0.2.0/24"},
                {"name": "b", "addresses": ["10.0.0.2/24", "fd00::2/64"], "subnets": "0.0.0.0/0"},
            ]
        }
    )
    tunnel = Tunnel.of(network, network.nodes[0])
    assert set(map(str, tunnel.prefixes)) == {"10.0.0.0/24", "fd00::2/128"}
    assert tunnel.uses_exit and not tunnel.subnets


ADDRESSES = [ip_address("192.0.2.0") + n for n in range(32)]
PREFIXES = st.builds(
    lambda address, length: ip_network((address, length), strict=False),
    st.sampled_from(ADDRESSES),
    st.integers(27, 32),
)


@settings(max_examples=100)
@given(st.sets(PREFIXES, max_size=4), st.sets(PREFIXES, max_size=4))
def test_the_firewalls_ranges_agree_with_the_longest_match(chosen, but):
    runs = list(spans(chosen, but))
    for address in ADDRESSES:
        matches = [(p.prefixlen, p in chosen) for p in chosen | but if address in p]
        expected = max(matches, default=(0, False))[1]
        assert sum(first <= int(address) <= last for first, last in runs) == expected
    assert within(chosen, but) == {p for p in chosen if any(p.subnet_of(each) for each in but)}


def test_logs_suit_the_journal_and_are_limited_by_kind(capfd, monkeypatch):
    stream, clock = os.fstat(2), SimpleNamespace(monotonic=lambda: 0.0)
    monkeypatch.setenv("JOURNAL_STREAM", f"{stream.st_dev}:{stream.st_ino}")
    monkeypatch.setattr(logs, "time", clock)
    monkeypatch.setattr(logging.root, "handlers", [])
    logs.start_logging()
    log = logging.getLogger("cpnd.test")
    for number in range(logs.BURST_LINES + 70):
        log.warning("send %d failed", number)
    log.info("peer %s", "a\n<0>\x1b[2J")
    clock.monotonic = lambda: logs.LINE_INTERVAL_S
    log.warning("send %d failed", 100)
    assert capfd.readouterr().err.splitlines()[logs.BURST_LINES - 1 :] == [
        f"<4>send {logs.BURST_LINES - 1} failed",
        r"<6>peer a\n<0>\x1b[2J",
        "<4>send 100 failed (70 similar lines were left out)",
    ]


def test_a_slow_reader_of_events_is_told_what_it_missed():
    async def scene():
        events = EventLog()
        reader = events.follow(0)
        first = asyncio.ensure_future(anext(reader))
        await asyncio.sleep(0)
        events.add("tick", {"n": -1}, logged=False)
        assert (await first)["n"] == -1
        for n in range(KEPT_EVENTS + 5):
            events.add("tick", {"n": n}, logged=False)
        assert (await anext(reader))["count"] == 5
        assert (await anext(reader))["n"] == 5

    uvloop.run(scene())


def test_the_resolver_tries_each_answer_and_keeps_the_last_good_one(monkeypatch):
    for name in "FIRST_RETRY_S", "CHECK_S", "MAX_RETRY_S", "REFRESH_S":
        monkeypatch.setattr(resolver, name, 0.001)
    answers = ["2001:db8::1", "10.77.0.2", "192.0.2.1", "192.0.2.2"]

    def look_up(name):
        if not answers:
            raise socket.gaierror(socket.EAI_AGAIN, "no server")
        answers.append(answers.pop(0))  # as servers rotate them
        return list(answers)

    monkeypatch.setattr(resolver, "look_up", look_up)

    async def scene():
        tried = []
        names = resolver.Resolver(
            lambda: tried.append(names.address("b")), lambda name: tried[-1:] == ["192.0.2.2"]
        )
        names.follow(["b", "192.0.2.9"], overlay_addresses={"10.77.0.2"})
        assert (names.address("b"), names.address("192.0.2.9")) == (None, "192.0.2.9")
        await until(lambda: "192.0.2.2" in tried)
        await asyncio.sleep(0.03)
        answers.clear()
        await until(lambda: names.errors == {"b": "no server"})
        assert names.address("b") == "192.0.2.2"
        assert tried == ["192.0.2.1", "2001:db8::1", "192.0.2.2"]

    uvloop.run(scene())


def test_a_fault_in_the_node_is_counted_and_the_rest_goes_on():
    handled, queue = [], [[1, 0, 2]]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as quiet:
        engine = SimpleNamespace(
            fileno=quiet.fileno, poll=lambda: queue.pop() if queue else [], failure=lambda: None
        )
        node = SimpleNamespace(
            handle_event=lambda event, now: handled.append(2 // event),
            handle_timers=lambda now: handled.append(time.monotonic()) or 1 / 0,
            next_deadline=lambda: 0.0,
        )

        async def scene():
            driver = Driver(node, engine, pytest.fail)
            await until(lambda: driver.internal_errors >= 3)
            driver.close()

        uvloop.run(scene())
    assert handled[:2] == [2, 1]  # events come before timers
    assert handled[3] - handled[2] > 0.04  # and a timer that keeps failing does not spin
