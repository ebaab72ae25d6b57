"""Links over TCP between real daemons, through real NATs and proxies."""

import time

import pytest

from cpnlab.netns import program
from cpnlab.netns.nat import Lan
from cpnlab.netns.stream import Stream
from tests.daemon.sites import eventually, transfers_intact
from tests.membership.hosts import Member
from tests.transports.proxies import start_nginx, start_squid

pytestmark = pytest.mark.root


def behind_nat(site, name):
    lan, (host,) = Lan(site.rig, site.router, ["firewall"]), site.hosts([name], plugged=False)
    lan.join(host.namespace)
    return lan, host


def restrict(lan, rule=None):
    """Replace what the LAN's router refuses to forward."""
    chain = f"chain c {{ type filter hook forward priority 0; {rule}; }}" if rule else ""
    table = "table inet hotel"
    lan.edge.run("nft", "-f", "-", stdin=f"add {table}\ndelete {table}\n{table} {{\n{chain}\n}}")


def transports(host, peer):
    return {row["transport"] for row in host.links() if row["peer"] == peer and row["up"]}


def connections(host):
    return host.namespace.run("ss", "-Htn", "state", "established").stdout.splitlines()


def test_a_laptop_joins_without_udp_and_returns_to_it_with_no_loss(site):
    server = Member(*site.hosts(["server"])).create()
    (hotel, laptop), (_, home) = behind_nat(site, "laptop"), behind_nat(site, "home")
    restrict(hotel, "meta l4proto udp drop")
    laptop, home = Member(laptop), Member(home)
    for member in home, laptop:
        joined = member.join(server.invite(member, listens=False))
        assert joined.code == 0, joined.err
        member.start()
    laptop.await_contact(home)
    address = home.status()["addresses"][0].partition("/")[0]
    assert transfers_intact(laptop.host.namespace, home.host.namespace, address, 3_000_000)
    assert transports(laptop.host, "server") == transports(server.host, "laptop") == {"tcp"}
    assert "up, TCP" in laptop.do("links")
    assert connections(home.host) == []

    with Stream(laptop.host.namespace, home.host.namespace, address) as stream:
        eventually(lambda: stream.flows_after(0))
        restrict(hotel)
        for host, peer in (laptop.host, "server"), (server.host, "laptop"):
            eventually(lambda h=host, p=peer: transports(h, p) == {"udp"}, "UDP to take over")
        restrict(hotel, "meta l4proto tcp drop")
        moment = time.monotonic()
        eventually(lambda: stream.flows_after(moment + 0.2))
    assert stream.lost == 0


def test_port_443_alone_serves_directly_behind_nginx_and_through_squid(site):
    own, fronted, proxy = site.hosts(["own", "fronted", "proxy"])
    (hotel, laptop), (office, desk) = behind_nat(site, "laptop"), behind_nat(site, "desk")
    restrict(hotel, 'iifname "lan" tcp dport 443 accept; iifname "lan" drop')
    restrict(office, f'iifname "lan" ip daddr {proxy.end.address} accept; iifname "lan" drop')
    start_nginx(fronted.namespace)
    start_squid(proxy.namespace)
    nodes = [own.node(tcp_port=443), fronted.node(tcp_port=443, tcp_local_port=8470)]
    nodes += [laptop.node(), desk.node()]
    named = {"https_proxy": f"http://{proxy.end.address}:3128", "no_proxy": "", "NO_PROXY": ""}
    for host in own, fronted, laptop, desk:
        host.configure(*nodes)
        host.start(environment=named if host is desk else None)
    for host in laptop, desk:
        for server in own, fronted:
            eventually(lambda h=host, s=server: transports(h, s.name) == {"tcp"}, server.name)
    for server in own, fronted:
        assert transfers_intact(desk.namespace, server.namespace, server.address)
        assert server.query("status")["problems"] == []
    assert transfers_intact(laptop.namespace, desk.namespace, desk.address)
    assert [row["remote"] for row in laptop.links() if row["up"] and row["peer"] == "own"] == [
        f"{own.end.address}:443"
    ]

    own.process.kill()
    own.start()
    eventually(lambda: transports(own, "laptop") == transports(own, "desk") == {"tcp"}, "both")


def test_joining_through_squid_to_port_443(site):
    server, proxy = site.hosts(["server", "proxy"])
    office, desk = behind_nat(site, "desk")
    restrict(office, f'iifname "lan" ip daddr {proxy.end.address} accept; iifname "lan" drop')
    start_squid(proxy.namespace)
    server, desk = Member(server).create(), Member(desk)

    def join(*flags):
        command = *program("cpnctl"), "join", server.invite(desk, False), "--state", desk.state
        named = f"https_proxy={proxy.end.address}:3128", "no_proxy=", "NO_PROXY="
        return desk.host.namespace.run("env", *named, *command, *flags, check=False)

    refused = join("--timeout", 1.5)
    assert refused.returncode == 1 and "no answer" in refused.stderr
    edited = server.edited(lambda text: text.replace("\nendpoint", "\ntcp_port = 443\nendpoint"))
    server.do("publish", "--yes", edited)
    joined = join()
    assert joined.returncode == 0, joined.stderr
