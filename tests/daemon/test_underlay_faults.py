"""Real daemons, with faults in the network between them."""

import select
import socket

import pytest

from tests.daemon.sites import PATIENCE_S, eventually, firewall, start_all, transfers_intact

pytestmark = pytest.mark.root


def test_full_packets_cross_a_small_mtu_with_and_without_icmp(site):
    a, b, c = hosts = site.hosts("abc")
    # Towards b the router answers "too big". Towards c it says nothing.
    for host, mtu in (b, 1000), (c, 700):
        site.router.ip(f"link set {host.router_end.device} mtu {mtu}")
    firewall(site.router, "output", f"ip daddr {b.end.address} ip protocol icmp drop")
    start_all(hosts, link=[{"between": ["a", "b"]}, {"between": ["b", "c"]}])

    eventually(lambda: a.reaches(c.address6, "-M", "do", "-s", 1280 - 48))
    eventually(lambda: a.reaches(c.address, "-M", "do", "-s", 1380 - 28))
    assert transfers_intact(a.namespace, c.namespace, c.address)
    assert transfers_intact(c.namespace, a.namespace, a.address6)
    eventually(lambda: 980 < a.links()[0]["mtu"] <= 1000, "the MTU of a's link")
    eventually(lambda: "small MTU" in a.diagnosis("link b"))


@pytest.mark.parametrize("engine", ["auto", "python"])
def test_faults_on_a_running_link_heal_unaided(site, engine):
    a, b = hosts = site.hosts("ab")
    start_all(hosts, flags=["--engine", engine])
    eventually(lambda: a.reaches(b.address))

    firewall(a.namespace, "output", "th dport 7470 drop")  # each send fails with EPERM
    eventually(lambda: not a.reaches(b.address, "-W", 0.01) and a.drops("send_failed"))
    firewall(a.namespace)
    eventually(lambda: a.reaches(b.address))

    failed = a.drops("send_failed")
    a.namespace.ip("route del default")  # ENETUNREACH
    eventually(lambda: not a.reaches(b.address, "-W", 0.01) and a.drops("send_failed") > failed)
    a.namespace.ip(f"route add default via {a.router_end.address}")
    eventually(lambda: a.reaches(b.address))

    # The path's MTU shrinks in silence: small packets pass, and large ones vanish.
    firewall(site.router, "output", "ip protocol icmp drop")
    site.router.ip(f"link set {b.router_end.device} mtu 1100")
    assert transfers_intact(a.namespace, b.namespace, b.address)
    assert a.links()[0]["mtu"] <= 1100
    assert len(a.process.output().splitlines()) < 20


def test_each_link_uses_its_own_address_and_replies_come_from_the_one_contacted(site):
    a, b, c = hosts = site.hosts("abc")
    extra = {a: ["203.0.113.1", "203.0.113.2"], b: ["203.0.113.11", "203.0.113.12"]}
    for host, addresses in extra.items():
        host.namespace.ip(*(f"address add {each} dev lo" for each in addresses))
        site.router.ip(*(f"route add {each} via {host.end.address}" for each in addresses))
    firewall(c.namespace, "input", "ip protocol udp ct state new drop")
    links = [
        {"between": ["a", "b"], "endpoints": [extra[a][0], extra[b][0]]},
        {"between": ["a", "b"], "endpoints": [f"{extra[a][1]}:7000", extra[b][1]]},
        {"between": ["a", "c"]},
    ]
    # Only c's file has the address by which it calls a.
    for host in hosts:
        endpoint = extra[a][1] if host is c else a.end.address
        host.configure(a.node(endpoint=endpoint), b.node(), c.node(endpoint=None), link=links)
        host.start()
    for host in hosts:
        host.wait_for_links()

    assert [each["remote"] for each in b.links()] == ["203.0.113.1:7470", "203.0.113.2:7000"]
    assert [each["remote"] for each in a.links()[:2]] == ["203.0.113.11:7470", "203.0.113.12:7470"]
    assert c.links()[0]["remote"] == "203.0.113.2:7470"


def test_a_node_behind_nat_dials_out_and_is_followed_when_it_moves(site):
    a, b = hosts = site.hosts("ab")
    site.router.ip("address add 203.0.113.1 dev lo")
    firewall(site.router, "postrouting", "ip protocol udp snat to 203.0.113.1:30000-40000", "nat")
    start_all(hosts, a.node(endpoint=None), b.node())
    eventually(lambda: b.reaches(a.address))
    mapped = b.links()[0]["remote"]
    assert mapped.startswith("203.0.113.1:")
    heard = b.links()[0]["received_bytes"]
    eventually(lambda: b.links()[0]["received_bytes"] > heard, "a keep-alive")

    site.router.ip(f"address add 192.0.2.1/24 dev {a.router_end.device}")
    a.namespace.ip(
        f"address flush dev {a.end.device}",
        f"address add 192.0.2.2/24 dev {a.end.device}",
        "route replace default via 192.0.2.1",
    )
    eventually(lambda: b.links()[0]["remote"] != mapped and b.reaches(a.address))


def test_names_are_resolved_in_the_background(site):
    a, b = site.hosts("ab")
    files = {
        name: a.namespace.directory / name for name in ("hosts", "resolv.conf", "nsswitch.conf")
    }
    files["hosts"].write_text("")
    files["resolv.conf"].write_text("nameserver 127.0.0.1\noptions timeout:30 attempts:5\n")
    files["nsswitch.conf"].write_text("hosts: files dns\n")
    private_files = 'for f in hosts resolv.conf nsswitch.conf; do mount -B "$0/$f" /etc/$f; done'
    a.configure(a.node(endpoint=None), b.node(endpoint="b.example.org"))
    b.configure(a.node(endpoint=None), b.node())
    a.start(prefix=["unshare", "-m", "sh", "-ec", private_files + '; exec "$@"', a.key_path.parent])
    b.start()
    eventually(lambda: a.links() and "cannot resolve" in str(a.query("status")["problems"]))

    files["hosts"].write_text(f"{b.end.address} b.example.org\n")
    eventually(lambda: a.reaches(b.address))

    b.namespace.ip("address add 203.0.113.2 dev lo")
    site.router.ip(f"route add 203.0.113.2 via {b.end.address}")
    firewall(site.router, "forward", f"ip daddr {b.end.address} drop")
    firewall(b.namespace, "output", f"ip saddr {b.end.address} ip protocol udp drop")
    firewall(a.namespace, "output", "tcp dport 7470 drop")
    files["hosts"].write_text("203.0.113.2 b.example.org\n")
    eventually(lambda: a.reaches(b.address))
    assert a.links()[0]["remote"] == "203.0.113.2:7470"

    with a.namespace.socket() as silent_server:
        silent_server.bind(("127.0.0.1", 53))
        a.reload(a.node(endpoint=None), b.node(endpoint="slow.example.org"))
        assert select.select([silent_server], [], [], PATIENCE_S)[0]
        assert a.reaches(b.address, "-W", 5)
        assert a.process.stop() == 0  # while the lookup hangs


def test_overload_is_shed_and_the_link_stays_up(site):
    a, b = hosts = site.hosts("ab")
    shaper = "tbf", "rate", "5mbit", "burst", 10_000, "limit", 50_000_000
    a.namespace.run("tc", "qdisc", "add", "dev", a.end.device, "root", "handle", "1:", *shaper)
    a.namespace.run("tc", "qdisc", "add", "dev", a.end.device, "parent", "1:", "pfifo_fast")
    start_all(hosts)
    eventually(lambda: a.reaches(b.address))
    memory_bytes = a.process.memory_bytes()

    with a.namespace.socket() as sender, b.namespace.socket() as receiver:
        receiver.bind((b.address, 9))
        for _ in range(20):
            for _ in range(1000):
                sender.sendto(bytes(1200), socket.MSG_DONTWAIT, (b.address, 9))
            assert a.links()[0]["up"]
    pongs = a.links()[0]["received_bytes"]
    eventually(lambda: a.links()[0]["received_bytes"] > pongs + 2000)
    assert a.links()[0]["failures"] == 0
    assert a.process.memory_bytes() < memory_bytes + (24 << 20)
    assert a.drops("send_buffer_full") + a.drops("link_queue_full")  # if the window came first
