"""Faults of a real kernel: the engine counts them, carries on, and recovers unaided."""

import select
import socket
from contextlib import suppress

import pytest

from cpnd.engine.interface import ClassRule, Priority
from cpnd.host.forwarder.tun import GONE
from cpnlab.netns import Shape, wait_until
from tests.host.forwarder.overlay import DEVICE, addresses

pytestmark = pytest.mark.root

FIREWALL = "table inet wall { chain out { type filter hook output priority 0; oif eth0 drop; }; }"
FAULTS = {  # the node, what breaks and mends it, and the count that shows it
    "firewall": (1, ["nft", FIREWALL], ["nft", "flush ruleset"], "send_failed"),
    "no route": (
        1,
        ["ip", "rule", "add", "to", "198.19.0.0/16", "unreachable"],
        ["ip", "rule", "delete", "to", "198.19.0.0/16", "unreachable"],
        "send_failed",
    ),
    "small MTU": (
        1,
        ["ip", "link", "set", "eth0", "mtu", "600"],
        ["ip", "link", "set", "eth0", "mtu", "1500"],
        "over_interface_mtu",
    ),
    "TUN device down": (
        2,
        ["ip", "link", "set", DEVICE, "down"],
        ["ip", "link", "set", DEVICE, "up"],
        "tun_write_failed",
    ),
}


def run_engines(overlay):
    for engine in overlay.engines.values():
        engine.poll()


def test_sends_and_writes_fail_for_a_while(make_overlay, closed_later):
    overlay = make_overlay()
    overlay.start()
    offloads = [engine.offloads() for engine in overlay.engines.values()]
    sender, receiver = (closed_later(host.socket()) for host in overlay.hosts.values())
    receiver.bind(("", 9000))
    receiver.setblocking(False)

    def send_burst(text):
        for _ in range(10):
            sender.sendto(text.encode().ljust(1000), (addresses(2)[0], 9000))
        run_engines(overlay)

    def arrives(text):
        send_burst(text)
        with suppress(BlockingIOError):
            while receiver.recv(2000).strip() != text.encode():
                pass
            return True

    for name, (node, breaking, mending, reason) in FAULTS.items():
        host, drops = overlay.hosts[node], overlay.engines[node].drops
        before = drops()[reason]
        host.run(*breaking)
        send_burst("lost")
        wait_until(lambda: run_engines(overlay) or drops()[reason] >= before + 10, name)  # noqa: B023
        host.run(*mending)
        wait_until(lambda: arrives(name), f"traffic after {name}")  # noqa: B023
    assert [engine.offloads() for engine in overlay.engines.values()] == offloads


def test_a_removed_device_is_reported_and_the_engine_does_not_spin(make_overlay):
    overlay = make_overlay()
    overlay.start()
    engine = overlay.engines[1]
    assert engine.failure() is None
    overlay.hosts[1].ip(f"link delete {DEVICE}")
    while not engine.failure():
        assert select.select([engine], [], [], 10)[0]
        engine.poll()
    assert engine.failure() == GONE
    wait_until(lambda: not engine.poll() and not select.select([engine], [], [], 0.05)[0], "calm")


def test_a_full_send_buffer_keeps_room_for_control_and_other_classes(make_overlay, closed_later):
    overlay = make_overlay(shape=Shape(rate_mbps=1, queue_ms=1_000_000))
    overlay.start(classes=[ClassRule(1, dscp=(46,))])
    engine, target = overlay.engines[1], (addresses(2)[0], 9000)
    bulk, voice = (closed_later(overlay.hosts[1].socket()) for _ in range(2))
    voice.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, 46 << 2)
    for _ in range(1000):
        if engine.drops()["send_buffer_full"]:
            break
        sent = engine.usage(2, 0).packets
        for _ in range(200):
            bulk.sendto(bytes(1300), target)
        wait_until(lambda: engine.usage(2, 0).packets == sent + 200, "a burst")  # noqa: B023
    dropped = engine.drops()
    assert dropped["send_buffer_full"]
    for _ in range(20):
        engine.send_frame(2, b"\x03" * 1000, Priority.CONTROL)
        voice.sendto(bytes(1000), target)
    wait_until(lambda: engine.usage(2, 1).packets == 20, "the voice packets")
    assert engine.drops()["send_buffer_full"] == dropped["send_buffer_full"]
