"""A node behind a forwarded port, and hosts on its side of a router that does no hairpinning."""

import pytest

from cpnlab.netns.nat import Lan
from tests.daemon.sites import eventually, start_all
from tests.membership.hosts import Member

pytestmark = pytest.mark.root

NO_BROADCASTS = "add table ip quiet { chain c { type filter hook input priority 0; %s; }; }"


def office(site, names):
    """The first host has the router's port 7470, from outside only."""
    lan, hosts = Lan(site.rig, site.router, ["masquerade"]), site.hosts(names, plugged=False)
    inside = [lan.join(host.namespace)[1] for host in hosts]
    forward = f'iifname != "lan" udp dport 7470 dnat to {inside[0]}'
    chain = f"chain in {{ type nat hook prerouting priority dstnat; {forward}; }}"
    lan.edge.run("nft", "-f", "-", stdin=f"add table ip forwarded {{ {chain}; }}")
    return lan, inside[0], *hosts


def hear_no_broadcasts(host):
    """As if a router stood between the two."""
    host.namespace.run("nft", "-f", "-", stdin=NO_BROADCASTS % "ip daddr 255.255.255.255 drop")


def remote(host, peer):
    return next((row["remote"] for row in host.links() if row["peer"] == peer and row["up"]), None)


def test_a_host_on_the_lan_joins_and_links_by_the_addresses_in_its_token(site):
    lan, inside, *hosts = office(site, ["server", "desk"])
    server, desk = map(Member, hosts)
    hear_no_broadcasts(server.host)
    server.do("create", "server", "--endpoint", lan.address, "--state", server.state)
    joined = desk.join(server.start().invite(desk, listens=False))
    assert joined.code == 0, joined.err
    desk.start().await_contact(server)
    assert remote(desk.host, "server") == f"{inside}:7470"


def test_members_find_the_forwarded_node_by_a_broadcast_or_by_asking_through_a_relay(site):
    lan, inside, server, desk = office(site, ["server", "desk"])
    (relay,) = site.hosts(["relay"])
    nodes = server.node(endpoint=lan.address), desk.node()
    start_all([server, desk], *nodes)
    assert remote(desk, "server") == f"{inside}:7470"
    assert desk.drops("handshake_from_stranger") == 0  # its own broadcast came back to it

    desk.process.kill()
    hear_no_broadcasts(server)
    server.reload(*nodes, relay.node())
    for host in desk, relay:
        host.configure(*nodes, relay.node())
        host.start()
    eventually(lambda: desk.reaches(server.address) and remote(desk, "server"), "a link on the LAN")
    assert remote(desk, "server") == f"{inside}:7470"
