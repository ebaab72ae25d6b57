"""Links over TCP between real daemons, through real NATs and proxies."""

import pytest

from cpnlab.netns.loads.stream import Stream
from cpnlab.netns.nat import Lan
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


def bytes_by_udp(host):
    rows = (row for row in host.links() if row["transport"] == "udp" and row["peer"] != "home")
    return sum(row["data_bytes"] for row in rows)


def connections(host):
    return host.namespace.run("ss", "-Htn", "state", "established").stdout.splitlines()


def test_a_laptop_joins_without_udp_and_returns_to_it_with_no_loss(site):
    server, web = site.hosts(["server", "web"])
    server = Member(server).create()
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

    # The connection itself must pass the block of a host that uses an exit.
    server.do("set", "server", "exit=true")
    server.do("set", "laptop", "use_exit=server")
    laptop.host.process.kill()
    laptop.start()
    eventually(lambda: laptop.host.reaches(web.end.address), "the Internet")
    assert transfers_intact(laptop.host.namespace, web.namespace, web.end.address)
    laptop.await_contact(home)

    with Stream(laptop.host.namespace, home.host.namespace, address) as stream:
        eventually(lambda: stream.flows_after(0))
        first = len(stream.sent_at)
        restrict(hotel)
        for host, peer in (laptop.host, "server"), (server.host, "laptop"):
            eventually(lambda h=host, p=peer: transports(h, p) == {"udp"}, "UDP to take over")
        for host in laptop.host, server.host:
            before = bytes_by_udp(host)
            eventually(lambda h=host, before=before: bytes_by_udp(h) > before + 5000, "data on UDP")
    assert set(range(first, len(stream.sent_at))) - stream.echoed_at.keys() == set()


def test_port_443_alone_serves_directly_behind_nginx_and_through_squid(site, monkeypatch):
    own, fronted, proxy = site.hosts(["own", "fronted", "proxy"])
    (hotel, laptop), (office, desk) = behind_nat(site, "laptop"), behind_nat(site, "desk")
    restrict(hotel, 'iifname "lan" tcp dport 443 accept; iifname "lan" drop')
    restrict(office, f'iifname "lan" ip daddr {proxy.end.address} accept; iifname "lan" drop')
    start_nginx(fronted.namespace)
    start_squid(proxy.namespace)
    first = Member(own).create()
    first.do("set", "own", "tcp_port=443")
    named = {"https_proxy": f"http://{proxy.end.address}:3128", "no_proxy": "", "NO_PROXY": ""}
    second, members = Member(fronted), [Member(laptop), Member(desk)]
    assert second.join(first.invite(second)).code == 0
    first.do("set", "fronted", "tcp_port=443", "tcp_local_port=8470", "--yes")
    second.spawn()
    for member, environment in zip(members, ({}, named), strict=True):
        with monkeypatch.context() as patch:
            for name, value in environment.items():
                patch.setenv(name, value)
            joined = member.join(first.invite(member, listens=False))
            assert joined.code == 0, joined.err
            member.spawn()
    for host in laptop, desk:
        for server in own, fronted:
            eventually(lambda h=host, s=server: transports(h, s.name) == {"tcp"}, server.name)
    for server in own, fronted:
        assert transfers_intact(desk.namespace, server.namespace, Member(server).address())
        assert "TCP" not in str(server.query("status")["problems"])
    assert transfers_intact(laptop.namespace, desk.namespace, members[1].address())
    assert [row["remote"] for row in laptop.links() if row["up"] and row["peer"] == "own"] == [
        f"{own.end.address}:443"
    ]

    own.process.kill()
    first.start()
    eventually(lambda: transports(own, "laptop") == transports(own, "desk") == {"tcp"}, "both")
