"""Real programs talk across a - b - c - d, on both engines and both versions of IP."""

import json
import socket
from contextlib import suppress
from ipaddress import ip_network

import pytest

from cpnlab.generate import Marking
from cpnlab.netns import wait_until
from cpnlab.netns.lab import Lab
from cpnlab.networks import sketch
from cpnlab.results import FlowRecord
from cpnlab.scenario import Flow

pytestmark = pytest.mark.root
both_versions = pytest.mark.parametrize("ipv6", [False, True], ids=["IPv4", "IPv6"])

LINE = sketch(
    [("a", "b", 0), ("b", "c", 0), ("c", "d", 0)],
    nodes=[
        {"name": "a", "subnets": ["192.0.2.0/24", "fd01::/64"]},
        {"name": "d", "subnets": ["203.0.113.0/24", "fd02::/64"]},
    ],
)
ETH_P_ALL = 3


def host_behind(lab, name):
    """A plain host on a node's subnets, and its address in each of them."""
    host = lab.rig.namespace(f"behind {name}")
    inside, outside = lab.rig.connect(host, lab.hosts[name], addressed=False).ends
    addresses = []
    for subnet in map(ip_network, lab.network.node(name).subnets):
        gateway, address = subnet[1], subnet[2]
        length, family = subnet.prefixlen, "0.0.0.0/0" if subnet.version == 4 else "::/0"
        outside.namespace.ip(f"address add {gateway}/{length} dev {outside.device}")
        host.ip(
            f"address add {address}/{length} dev {inside.device}",
            f"route replace {family} via {gateway}",
        )
        addresses.append(str(address))
    return host, addresses


@pytest.fixture(
    scope="module",
    params=[("compiled", False), ("python", True)],
    ids=["compiled over IPv4", "python over IPv6"],
)
def lab(request):
    engine, ipv6 = request.param
    with Lab(LINE, engine=engine, ipv6=ipv6, adjustable=False, ga=False) as lab:
        assert lab.engine == engine
        yield lab


@pytest.mark.parametrize(("source", "destination", "ipv6"), [("a", "d", False), ("d", "b", True)])
def test_a_cold_flow_loses_nothing(lab, source, destination, ipv6):
    assert not lab.path(source, destination)
    start = lab.now + 0.1
    flow = Flow(source=source, destination=destination, pps=200, start=start, stop=start + 0.5)
    record = FlowRecord(flow, lab.origin)
    marking = Marking(lab.address(source, ipv6), lab.address(destination, ipv6), 0, 9000, 9001)
    lab.traffic.add(record, lab.hosts[source], lab.hosts[destination], marking)
    wait_until(lambda: lab.now > flow.stop and record.received_count == record.sent_count, "all")
    assert record.sent_count >= 90
    assert (record.reordered, record.duplicates) == (0, 0)


@both_versions
@pytest.mark.parametrize("size", [56, 4000])
def test_ping(lab, ipv6, size):
    done = lab.hosts["a"].run("ping", "-c3", "-i0.01", "-w10", "-s", size, lab.address("d", ipv6))
    assert all(f"icmp_seq={number} ttl" in done.stdout for number in (1, 2, 3))
    assert lab.path("a", "d") == ["a", "b", "c", "d"]


@both_versions
def test_tcp(lab, ipv6):
    server = lab.hosts["d"].spawn("iperf3", "--server", "--one-off", "--forceflush")
    wait_until(lambda: "listening" in server.output(), "iperf3")
    done = lab.hosts["a"].run("iperf3", "-c", lab.address("d", ipv6), "-R", "-n", "1M", "--json")
    assert json.loads(done.stdout)["end"]["sum_received"]["bytes"] >= 1 << 20
    assert server.wait(10) == 0


def test_hosts_behind_nodes_reach_each_other(lab):
    near, _ = host_behind(lab, "a")
    _, addresses = host_behind(lab, "d")
    for address in addresses:
        near.run("ping", "-c1", "-w10", address)


def test_a_relay_sees_no_plaintext(lab):
    secret, count = b"attack at dawn. " * 60, 20
    source, target = lab.address("a"), lab.address("d")
    with (
        lab.hosts["b"].socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL)) as tap,
        lab.hosts["a"].socket() as sender,
        lab.hosts["d"].socket() as receiver,
    ):
        receiver.bind((target, 9100))
        receiver.settimeout(10)
        for _ in range(count):
            sender.sendto(secret, (target, 9100))
            assert receiver.recv(2000) == secret
        tap.setblocking(False)
        frames = []
        with suppress(BlockingIOError):
            while True:
                frames.append(tap.recv(65536))
    assert sum(len(frame) > len(secret) for frame in frames) >= 2 * count  # in, and out again
    inner_addresses = socket.inet_aton(source) + socket.inet_aton(target)
    assert not any(secret[:8] in frame or inner_addresses in frame for frame in frames)
