"""The link layer on real daemons, with a router that damages, swallows or marks their datagrams."""

import socket

import pytest

from tests.daemon.sites import (
    DIAMOND,
    PATIENCE_S,
    eventually,
    firewall,
    start_all,
    transfers_intact,
)

pytestmark = pytest.mark.root
both_engines = pytest.mark.parametrize("engine", ["compiled", "python"])

EXPEDITED, ECT_0, CONGESTED = 46 << 2, 2, 3


@both_engines
def test_damage_counts_as_loss_and_the_detour_is_taken(site, engine):
    a, b, _ = hosts = site.hosts("abc")
    start_all(hosts, flags=["--engine", engine])
    eventually(lambda: a.reaches(b.address, "-s", 1000))
    direct = f"ip saddr {a.end.address} ip daddr {b.end.address} udp length > 900"
    firewall(site.router, "forward", f"{direct} @th,4000,32 set 0 udp checksum set 0")

    losses = []  # the MTU search soon finds a size that passes, and then the loss is forgotten

    def is_on_the_detour():
        a.namespace.run("ping", "-c", 20, "-i", 0.01, "-w", 1, "-s", 1000, b.address, check=False)
        losses.append(a.links()[0]["loss_percent"])
        return [route["path"] for route in a.query("routes")["routes"]] == [["a", "c", "b"]]

    eventually(is_on_the_detour, "the detour")
    assert max(losses) > 1  # a few lost packets are enough to move the route
    assert a.reaches(b.address, "-s", 1000, "-W", PATIENCE_S)


def test_batching_goes_off_when_batches_vanish(site):
    a, b = hosts = site.hosts("ab")
    start_all(hosts)
    eventually(lambda: a.reaches(b.address))
    assert transfers_intact(a.namespace, b.namespace, b.address)
    assert a.query("status")["offloads"]["udp_gso"]

    firewall(site.router, "prerouting", "meta length > 1500 drop")  # veth passes a batch whole
    assert transfers_intact(a.namespace, b.namespace, b.address, size=3_000_000)
    assert not a.query("status")["offloads"]["udp_gso"]
    eventually(lambda: a.process.output().count("udp_gso") == 1, "one warning")


@both_engines
def test_a_class_sets_the_outer_dscp_and_a_mark_reaches_the_inner_packet(site, engine):
    a, b = hosts = site.hosts("ab")
    voice = {"name": "voice", "dscp": 46, "outer_dscp": 34}
    start_all(hosts, flags=["--engine", engine], **{"class": [voice]})
    firewall(site.router, "forward", "ip dscp 34 ip ecn ect0 ip ecn set ce")
    with a.namespace.socket() as sender, b.namespace.socket() as receiver:
        receiver.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
        receiver.bind(("", 9000))
        receiver.settimeout(PATIENCE_S)

        def arriving(tos):
            sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, tos)
            sender.sendto(b"call", (b.address, 9000))
            return receiver.recvmsg(100, 100)[1][0][2][0]

        eventually(lambda: arriving(EXPEDITED | ECT_0) == EXPEDITED | CONGESTED, "a mark")
        assert arriving(EXPEDITED) == EXPEDITED
        assert arriving(ECT_0) == ECT_0


@pytest.mark.parametrize("link_layer", [True, False])
def test_a_mark_over_a_packet_with_no_ecn_is_a_loss(site, link_layer):
    a, b = hosts = site.hosts("ab")
    start_all(hosts, link_layer=link_layer)
    eventually(lambda: a.reaches(b.address, "-s", 1000))
    firewall(site.router, "forward", f"ip saddr {a.end.address} udp length > 900 ip ecn set ce")
    assert a.reaches(b.address, "-s", 1000, "-Q", ECT_0, "-W", PATIENCE_S)
    assert not a.reaches(b.address, "-s", 1000)
    eventually(lambda: b.drops("congestion_mark") == 1, "the drop")


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_INET6])
def test_no_fragment_of_a_datagram_escapes_its_class(site, family):
    a, b, c, d = hosts = site.hosts("abcd")
    private = {"name": "private", "protocol": "udp", "ports": [9000], "avoid_nodes": ["b"]}
    other = {"name": "default", "avoid_nodes": ["c"]}
    start_all(hosts, link=DIAMOND, **{"class": [private, other]})
    with a.namespace.socket(family) as sender, d.namespace.socket(family) as receiver:
        receiver.bind(("", 9000))
        receiver.settimeout(PATIENCE_S)
        for _ in range(5):
            sender.sendto(
                bytes(5000), (d.address if family == socket.AF_INET else d.address6, 9000)
            )
            assert len(receiver.recv(9000)) == 5000
    relayed = [each.query("counters")["counters"]["relayed_packets"] for each in (b, c)]
    assert relayed[0] == 0 and relayed[1] >= 20
