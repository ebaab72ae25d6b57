"""Gateways on real daemons, and subnets that meet the hosts' own networks."""

import errno
import socket
import time

import pytest

from cpnlab.netns.loads.stream import Stream
from tests.daemon.sites import PATIENCE_S, eventually, firewall, start_all, transfers_intact
from tests.host.guard.town import Counter, add_table, chatter, family_of, seen_as, send

pytestmark = pytest.mark.root


def make_lan(site, *members):
    """A bridge with 192.168.1.1, .2 and so on."""
    switch = site.rig.namespace("switch")
    switch.ip("link add lan type bridge", "link set lan up")
    for number, member in enumerate(members, 1):
        near, far = site.rig.connect(member, switch, addressed=False).ends
        switch.ip(f"link set {far.device} master lan")
        member.ip(f"address add 192.168.1.{number}/24 dev {near.device}")


def test_a_host_on_an_announced_lan_still_answers_there(site):
    gateway, far = site.hosts(["gateway", "far"])
    (member,) = site.hosts(["member"], plugged=False)
    make_lan(site, gateway.namespace, member.namespace)
    member.namespace.ip("route add default via 192.168.1.1")
    member.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    firewall(gateway.namespace, "postrouting", 'oifname "eth0" masquerade', "nat")
    gateway.namespace.forward()
    nodes = gateway.node(subnets="192.168.1.0/24"), far.node(), member.node(endpoint="192.168.1.2")
    start_all([gateway, far, member], *nodes)
    for address in member.address, "192.168.1.2":
        eventually(lambda address=address: far.reaches(address))
        assert transfers_intact(far.namespace, member.namespace, address)


def test_a_flow_moves_to_the_other_gateway_when_its_own_is_killed(site):
    *gateways, client = hosts = site.hosts(["one", "two", "client"])
    printer = site.rig.namespace("printer")
    make_lan(site, *(each.namespace for each in gateways), printer)
    for gateway in gateways:
        gateway.namespace.forward()
        firewall(gateway.namespace, "postrouting", 'oifname "eth1" masquerade', "nat")
    start_all(hosts, *(each.node(subnets="192.168.1.0/24") for each in gateways), client.node())

    with Stream(client.namespace, printer, "192.168.1.3") as stream:
        eventually(lambda: len(stream.echoed_at) > 50)
        assert all(number in stream.echoed_at for number in range(40))
        (used,) = stream.sources
        victim = gateways[int(used[-1]) - 1]
        killed_at = time.monotonic()
        victim.process.kill()
        eventually(lambda: len(stream.sources) == 2 and stream.flows_after(killed_at))
    assert client.query("gateways")["gateways"][0]["silent"] == [victim.name]


def test_a_flow_leaves_a_gateway_whose_lan_falls_silent_and_may_return_when_it_heals(site):
    *gateways, client = hosts = site.hosts(["one", "two", "client"])
    printer = site.rig.namespace("printer")
    make_lan(site, *(each.namespace for each in gateways), printer)
    for gateway in gateways:
        firewall(gateway.namespace, "postrouting", 'oifname "eth1" masquerade', "nat")
    start_all(hosts, *(each.node(subnets="192.168.1.0/24") for each in gateways), client.node())

    def cut_off():
        return client.query("gateways")["gateways"][0]["cut_off"]

    with Stream(client.namespace, printer, "192.168.1.3") as stream:
        eventually(lambda: len(stream.echoed_at) > 10)
        (used,) = stream.sources
        victim, other = gateways if used.endswith("1") else gateways[::-1]
        cut = "chain c { type filter hook ingress device eth1 priority 0; policy drop; }"
        heal, cut_at = add_table(victim.namespace, cut, "netdev"), time.monotonic()
        eventually(lambda: len(stream.sources) == 2 and stream.flows_after(cut_at))
        assert cut_off() == [victim.name]
        heal()
        eventually(lambda: not cut_off())
        other.namespace.ip("link set eth1 down")
        cut_at = time.monotonic()
        eventually(lambda: cut_off() == [other.name] and stream.flows_after(cut_at))


def test_behind_a_private_router_only_a_subnet_that_lies_beyond_it_goes_there(site):
    (client,) = site.hosts(["client"])
    (gateway,) = site.hosts(["gateway"], plugged=False)
    port, own = site.rig.connect(site.router, gateway.namespace, addressed=False).ends
    site.router.ip(*(f"address add {a} dev {port.device}" for a in ("10.1.0.1/24", "fd01::1/64")))
    gateway.namespace.ip(
        *(f"address add {a} dev {own.device}" for a in ("10.1.0.2/24", "fd01::2/64")),
        *(f"route add default via {a}" for a in ("10.1.0.1", "fd01::1")),
        "link add lan type veth peer name plug",
    )
    subnets = ["192.168.0.0/16", "2001:db8:5::/64"]
    printers, afar = ("192.168.5.9", "2001:db8:5::9"), "192.168.6.9"
    clear = Counter(site.router, f"iifname {port.device} th dport 9")
    start_all([client, gateway], client.node(), gateway.node(endpoint=None, subnets=subnets))

    def assert_refused(*addresses):
        eventually(lambda: client.reaches(gateway.address))
        for address in addresses:
            with client.namespace.socket(family_of(address), socket.SOCK_STREAM) as caller:
                caller.settimeout(PATIENCE_S)
                assert caller.connect_ex((address, 9)) == errno.ECONNREFUSED
        assert clear.read() == 0

    assert_refused(*printers, afar)  # the LAN has never been plugged in
    gateway.namespace.ip(
        *(f"link set {each} up" for each in ("lan", "plug")),
        *(f"address add {a} dev lan" for a in ("192.168.5.1/24", "2001:db8:5::1/64")),
    )
    gateway.query("reload")  # which returns once the daemon has seen them
    with chatter(client.namespace, printers):
        gateway.namespace.ip("link del lan")
        gateway.process.kill()
        gateway.start()
        assert_refused(*printers)
    assert str(gateway.query("status")["problems"]).count("lost its route") == 2
    eventually(
        lambda: send(client.namespace, afar) or clear.read(), "the network beyond the router"
    )


def test_a_lan_with_the_overlays_prefix_gets_no_members_traffic_and_the_host_stays_online(site):
    server, web = site.hosts(["server", "web"])
    (laptop,) = site.hosts(["laptop"], plugged=False)
    port, own = site.rig.connect(site.router, laptop.namespace, addressed=False).ends
    site.router.ip(*(f"address add {a} dev {port.device}" for a in ("10.77.0.1/24", "fd77::1/64")))
    site.router.ip(f"address add 10.77.0.200/24 dev {port.device}")
    laptop.namespace.ip(
        *(f"address add {a} dev {own.device}" for a in ("10.77.0.100/24", "fd77::100/64")),
        "route add default via 10.77.0.1",  # the server's address in the overlay
    )
    laptop.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    clear = Counter(site.router, f"iifname {port.device} udp dport 9")
    start_all([server, laptop], server.node(), laptop.node())

    for address, source in (server.address, laptop.address), (server.address6, laptop.address6):
        eventually(lambda a=address, s=source: seen_as(laptop.namespace, server.namespace, a) == s)
    assert seen_as(laptop.namespace, web.namespace, web.end.address) == "10.77.0.100"
    assert seen_as(laptop.namespace, site.router, "10.77.0.200") == "10.77.0.100"
    assert "10.77.0.0/24 on eth0 clashes" in laptop.diagnosis("overlap")
    laptop.process.kill()
    for address in server.address, server.address6:
        send(laptop.namespace, address)
    assert clear.read() == 0


def test_a_subnet_that_covers_an_endpoint_or_the_lan_takes_all_but_cpnds_datagrams(site):
    gateway, laptop, web = site.hosts(["gateway", "laptop", "web"])
    laptop.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    start_all([gateway, laptop], gateway.node(subnets="198.19.0.0/16"), laptop.node())
    endpoint = gateway.end.address
    eventually(lambda: seen_as(laptop.namespace, gateway.namespace, endpoint) == laptop.address)
    assert laptop.drops("tunnel_loop") == 0
    assert "is reached here" in laptop.diagnosis("overlap")
    # A caller from a covered address is answered outside, but nothing begins there.
    assert transfers_intact(web.namespace, laptop.namespace, laptop.end.address)
    clear = Counter(site.router, f"iifname {laptop.router_end.device} udp dport 9")
    send(laptop.namespace, endpoint, source=laptop.end.address)
    assert clear.read() == 0


def test_a_second_daemon_comes_and_goes_beside_the_first_ones_block(site, cpnctl):
    office, laptop, web = site.hosts(["office", "laptop", "web"])
    nodes = office.node(exit=True), laptop.node(use_exit="office")
    start_all([office, laptop], *nodes)
    (lab,) = site.hosts(["lab"], plugged=False)
    lab.namespace = laptop.namespace
    lab.configure(
        lab.node(addresses="10.88.0.1/24", endpoint=f"{laptop.end.address}:7471"),
        far := web.node(addresses="10.88.0.2/24", subnets="192.168.5.0/24"),
    )
    web.config_path.write_text(lab.config_path.read_text())
    lab.start("--interface", "lab0")
    web.start()

    def both_work():
        through_exit = seen_as(laptop.namespace, web.namespace, web.end.address)
        in_lab = seen_as(laptop.namespace, web.namespace, far["addresses"].partition("/")[0])
        return (through_exit, in_lab) == (office.end.address, "10.88.0.1")

    eventually(lambda: lab.links() and web.links() and lab.reaches("10.88.0.2") and both_work())
    laptop.process.kill()
    lab.process.kill()
    with laptop.namespace.entered():
        assert cpnctl("down", "--socket", lab.socket_path, "--interface", "lab0").code == 0
    assert laptop.namespace.run("nft", "list", "tables").stdout == "table inet cpnd-cpn0\n"
    assert seen_as(laptop.namespace, web.namespace, web.end.address) is None

    # The same node under another device name takes its old block away.
    laptop.configure(office.node(), laptop.node())
    laptop.start("--interface", "cpn7")
    eventually(lambda: laptop.links() and laptop.reaches(office.address))
    assert seen_as(laptop.namespace, web.namespace, web.end.address) == laptop.end.address
