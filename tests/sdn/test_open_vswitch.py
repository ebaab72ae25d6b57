"""cpnd-cre itself, against real Open vSwitch."""

import json
import socket
import subprocess

import pytest

from cpnlab.experiments.cre import triangle
from cpnlab.experiments.cre.changes import SteadyFlow
from cpnlab.netns import program, wait_until
from cpnlab.sdn.fabric import settings_for
from cpnlab.sdn.real import RealFabric
from tests.sdn.certificates import make_tls
from tests.sdn.networks import DETOUR, DIRECT, counter, network, path

pytestmark = pytest.mark.root

NETWORK = network(
    "a-b:1 b-d:1 a-c:2 c-d:2",
    [
        {"name": "voice", "dscp": 46, "path": DETOUR},
        {"name": "bulk", "protocol": "tcp", "ports": "5000-5010", "destinations": "fd78::/64"},
    ],
)
# The tests move the flows themselves; a busy machine must not.
SETTINGS = settings_for(NETWORK, drain_s=0.05, hold_s=3600)


@pytest.fixture(scope="module")
def fabric(tmp_path_factory):
    tls = make_tls(tmp_path_factory.mktemp("tls"))
    with RealFabric(NETWORK, SETTINGS, ["a", "d"], tls=tls) as fabric:
        yield fabric
        assert "Traceback" not in fabric.controller.output()


def ping(fabric, *options):
    fabric.hosts["a"].namespace.run("ping", "-c1", "-w15", *options, fabric.hosts["d"].address)


def cpnctl(fabric, *words):
    command = [*program("cpnctl"), "--socket", fabric.socket, *words]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_fifty_path_changes_lose_no_packet_and_cause_no_packet_in(fabric):
    with SteadyFlow(fabric, "a", "d") as flow:
        flow.force(DIRECT)
        before = flow.row()["changes"]
        for change in range(50):
            flow.force((DETOUR, DIRECT)[change % 2])
        harm = flow.stop()
        assert flow.row()["changes"] == before + 50
        fabric.query("unpin", flow=flow.row()["flow"])
    assert harm.sent > 500
    assert (harm.lost, harm.packet_ins) == (0, 0)
    rules = [rule for rule in fabric.rules("a") if "priority=0" not in rule]
    assert all("idle_timeout" in rule and "hard_timeout" not in rule for rule in rules)


def test_traffic_outlives_the_controller_and_the_next_one_takes_over(fabric):
    with SteadyFlow(fabric, "a", "d") as flow:
        flow.force(DETOUR)
        flow.outlive_controller(SETTINGS, dead_s=0.5)
        assert flow.row()["path"] == DETOUR
        assert flow.stop()[1:] == (0, 0)
    assert counter(fabric, "flows_taken_over") >= 2


def use_ipv6(fabric):
    for number, host in enumerate(fabric.hosts.values(), 1):
        host.namespace.sysctl({"net.ipv6.conf.eth0.disable_ipv6": 0})
        host.namespace.ip(f"address replace fd78::{number}/64 dev eth0")
    wait_until(lambda: all(s["host_ports"] for s in fabric.query("topology")["switches"][::3]), "")


def test_classes_and_full_size_tcp_over_ipv6(fabric):
    use_ipv6(fabric)
    near, far = (
        h.namespace.socket(socket.AF_INET6, socket.SOCK_STREAM) for h in fabric.hosts.values()
    )
    with near, far:
        far.bind(("fd78::2", 5001))
        far.listen()
        near.settimeout(15)
        near.connect(("fd78::2", 5001))
        near.sendall(bytes(10_000))
        with far.accept()[0] as accepted:
            accepted.settimeout(15)
            assert len(accepted.makefile("rb").read(10_000)) == 10_000
    ping(fabric, "-Q", 46 << 2, "-s", 3000)
    assert path(fabric, **{"class": "voice"}) == DETOUR
    assert path(fabric, **{"class": "bulk"})[-1] == "d"
    assert any("tp_dst=5001" in rule for rule in fabric.rules("a"))


def test_later_ipv6_fragments_get_a_rule_of_their_own(fabric):
    def ping_in_fragments():
        fabric.hosts["a"].namespace.run("ping", "-c3", "-i0.1", "-w15", "-s4000", "fd78::2")

    use_ipv6(fabric)
    ping_in_fragments()
    before = counter(fabric, "packet_ins")
    for _ in range(3):
        ping_in_fragments()
    assert any("nw_proto=44" in rule for rule in fabric.rules("a"))
    assert counter(fabric, "packet_ins") - before < 12  # of 36 later fragments; hosts also chatter


def test_cpnctl_shows_the_topology_the_paths_and_the_probes(fabric):
    ping(fabric)
    assert "0000000000000004" in cpnctl(fabric, "topology")
    assert "a > " in cpnctl(fabric, "paths")
    assert json.loads(cpnctl(fabric, "--json", "probes"))["probes"] > 0


def test_rules_come_back_after_a_switch_reconnects_empty(fabric):
    ping(fabric)
    fabric.ovs.run("ovs-ofctl", "-O", "OpenFlow13", "del-flows", fabric.bridges["d"])
    fabric.ovs.run("ovs-appctl", "bridge/reconnect", fabric.bridges["d"])
    wait_until(lambda: fabric.controller.output().count("d has connected") == 2, "d to return")
    ping(fabric)
    assert any("priority=0" in rule for rule in fabric.rules("d"))


def test_a_flow_leaves_a_failed_link_and_a_failed_switch(fabric):
    def default_path():
        rows = fabric.query("paths", source="a", **{"class": "default"})["paths"]
        return next(row["path"] for row in rows if row["match"]["eth_type"] == "0x0800")

    wait_until(lambda: fabric.query("status")["links"] == 8, "all links")
    ping(fabric)
    first = default_path()
    fabric.set_link(*first[:2], up=False)
    wait_until(lambda: default_path() != first, "the flow to leave the link", 20)
    fabric.set_link(*first[:2], up=True)
    fabric.ovs.configure(["del-br", fabric.bridges[default_path()[1]]])
    wait_until(lambda: default_path() == first, "the flow to leave the switch", 20)
    ping(fabric)


def test_scenario_1():
    settings = settings_for(triangle.NETWORK, hold_s=0.5)
    with RealFabric(triangle.NETWORK, settings, triangle.HOSTS, access_ms=5) as fabric:
        outcome = triangle.slow_the_direct_link(fabric, at_s=1.5, watch_s=4)
    assert outcome[:3] == pytest.approx(triangle.ROUND_TRIPS_MS, abs=20)
