"""Exits and gateways on real daemons: what must enter the tunnel, and what must stay outside."""

import errno
import select
import socket
import struct
import threading
import time

import pytest

from cpnlab.netns.stream import Stream
from tests.daemon.sites import eventually, firewall, reaches, start_all, transfers_intact

pytestmark = pytest.mark.root

ONLY_NET_ADMIN = "setpriv", "--bounding-set=-all,+net_admin", "--inh-caps=-all"


def routing_state(host):
    listings = ("rule",), ("route", "show", "table", "all")
    lines = (
        line
        for family in ("-4", "-6")
        for words in listings
        for line in host.namespace.run("ip", family, *words).stdout.splitlines()
    )
    return [line for line in lines if "fe80::" not in line]  # these come in their own time


def make_exit(host):
    host.namespace.forward()
    firewall(host.namespace, "postrouting", 'oifname "eth0" masquerade', "nat")


def add_ipv6(site, host):
    near, far = site.rig.connect(host.namespace, site.router, ipv6=True).ends
    host.namespace.ip(f"route add ::/0 via {far.address}")
    host.outside6 = near.address


def seen_as(host, web, family=socket.AF_INET, timeout_s=0.3):
    """The address from which a datagram of the host's reaches `web`, or None."""
    with host.namespace.socket(family) as near, web.namespace.socket(family) as far:
        far.bind((web.end.address if family == socket.AF_INET else web.outside6, 0))
        try:
            near.connect(far.getsockname())
            near.send(b"?")
        except OSError:
            return None
        return far.recvfrom(1)[1][0] if select.select([far], [], [], timeout_s)[0] else None


def test_an_exit_takes_only_its_users_leaks_nothing_and_leaves_nothing(site):
    *hosts, web = server, office, laptop, _ = site.hosts(["server", "office", "laptop", "web"])
    laptop.namespace.sysctl({"net.ipv4.conf.all.rp_filter": 1})
    laptop.namespace.ip("rule add from 203.0.113.9 lookup 9")
    for host in laptop, web:
        add_ipv6(site, host)
    pristine = routing_state(laptop)
    user = laptop.node(endpoint=None, use_exit="office", addresses=f"{laptop.address}/24")
    nodes = server.node(), office.node(exit=True), user
    for host in hosts:
        host.configure(*nodes)
        host.start(prefix=ONLY_NET_ADMIN)
    laptop.wait_for_links()
    assert "IP forwarding is off" in office.diagnosis("forwarding")
    office.namespace.forward()
    assert "no masquerade" in office.diagnosis("masquerade")
    make_exit(office)
    assert "no masquerade" not in office.diagnosis("masquerade")

    eventually(lambda: seen_as(laptop, web) == office.end.address)
    assert transfers_intact(laptop.namespace, web.namespace, web.end.address)
    assert transfers_intact(web.namespace, laptop.namespace, laptop.end.address)
    assert seen_as(server, web) == server.end.address
    # With no IPv6 address in the overlay, the laptop may answer in IPv6 but begin nothing.
    assert transfers_intact(web.namespace, laptop.namespace, laptop.outside6)
    assert seen_as(laptop, web, socket.AF_INET6) is None
    with laptop.namespace.socket(socket.AF_INET6, socket.SOCK_STREAM) as caller:
        assert caller.connect_ex((web.outside6, 9)) == errno.EHOSTUNREACH
    assert laptop.drops("tunnel_loop") == laptop.drops("foreign_source") == 0
    assert "lookup 9" in routing_state(laptop)[1]  # the host's own rule still comes first

    rules = routing_state(laptop)
    laptop.namespace.ip("rule flush protocol 77")
    eventually(lambda: routing_state(laptop) == rules, "the rules' return")
    office.process.kill()
    assert seen_as(laptop, web) is None
    laptop.process.kill()
    assert seen_as(laptop, web) is None
    assert reaches(web.namespace, laptop.end.address)

    laptop.configure(server.node(), laptop.node(endpoint=None))
    laptop.start("--interface", "cpn7")
    laptop.wait_for_links()
    assert seen_as(laptop, web) == laptop.end.address
    laptop.reload(*nodes)
    assert seen_as(laptop, web) is None
    assert laptop.process.stop() == 0
    assert routing_state(laptop) == pristine


class NameServer(threading.Thread):
    """It gives `address` for any name, and no IPv6 address."""

    def __init__(self, host, address):
        super().__init__(daemon=True)
        self.address, self.askers, self.socket = address, set(), host.namespace.socket()
        self.socket.bind((host.end.address, 53))
        self.start()

    def run(self):
        with self.socket:
            while (received := self.socket.recvfrom(512))[0]:
                query, asker = received
                self.askers.add(asker[0])
                is_ipv4 = query.endswith(b"\0\1\0\1")
                record = struct.pack("!HHHIH", 0xC00C, 1, 1, 0, 4) + socket.inet_aton(self.address)
                header = query[:2] + struct.pack("!5H", 0x8180, 1, is_ipv4, 0, 0)
                self.socket.sendto(header + query[12:] + record * is_ipv4, asker)


def test_a_default_route_in_subnets_locks_nobody_out_and_follows_a_name(site):
    *hosts, web = server, office, laptop, _ = site.hosts(["server", "office", "laptop", "web"])
    names = NameServer(web, office.end.address)
    settings = laptop.namespace.directory / "resolv.conf"
    settings.write_text(f"nameserver {web.end.address}\n")
    private = "unshare", "-m", "sh", "-ec", 'mount -B "$0" /etc/resolv.conf; exec "$@"', settings
    make_exit(office)
    for host in hosts:
        endpoint = "office.example.org" if host is laptop else office.end.address
        exit_node = office.node(endpoint=endpoint, subnets=["0.0.0.0/0"])
        host.configure(server.node(), exit_node, laptop.node(endpoint=None))
        host.start(prefix=private if host is laptop else ())
    for host in hosts:
        host.wait_for_links()
    for host in server, laptop:
        eventually(lambda host=host: seen_as(host, web) == office.end.address)
    assert transfers_intact(web.namespace, server.namespace, server.end.address)
    assert "use_exit" in server.diagnosis("files")

    # Only the name leads to the exit's new address: its own datagrams cannot reach the laptop.
    firewall(laptop.namespace, "input", f"ip saddr != {web.end.address} ct state new drop")
    office.namespace.ip("address add 203.0.113.2 dev lo")
    site.router.ip(f"route add 203.0.113.2 via {office.end.address}")
    firewall(site.router, "forward", f"ip daddr {office.end.address} udp dport 7470 drop")
    server.process.kill()
    names.address = "203.0.113.2"
    eventually(
        lambda: not laptop.reaches(office.address) or laptop.links()[1]["remote"].startswith("203.")
    )
    eventually(lambda: laptop.links()[1]["remote"] == "203.0.113.2:7470", "the new address")
    eventually(lambda: seen_as(laptop, web) == office.end.address)
    assert names.askers == {laptop.end.address}
    with web.namespace.socket() as stopper:
        stopper.sendto(b"", names.socket.getsockname())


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
    make_exit(gateway)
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
