"""Faults and members' limits, on four real daemons in a diamond."""

import errno
import signal
import socket
import struct
import time
from functools import partial

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.daemon.sites import DIAMOND, PATIENCE_S, ahead_of_other_work, eventually

pytestmark = pytest.mark.root


def flow(source, destination):
    """200 pings a second, until `finish`."""
    return source.namespace.spawn("ping", "-n", "-i", 0.005, "-w", 120, destination.address)


def finish(ping):
    """How many of its packets are missing, up to one that is answered from now on."""

    def answered():
        lines = ping.output().splitlines()[:-1]
        return [
            int(line.split("icmp_seq=")[1].split()[0]) for line in lines if "bytes from" in line
        ]

    so_far = len(answered())
    eventually(lambda: len(answered()) > so_far + 40)
    ping.kill()
    last = max(answered()) - 20  # a later one may have overtaken these
    return len(set(range(1, last)) - set(answered()))


def relay_in_use(hosts):
    name = hosts[0].query("routes", destination="d")["routes"][0]["path"][1]
    return next(host for host in hosts if host.name == name)


def failures(hosts):
    return sum(link["failures"] for host in hosts for link in host.links())


def test_reloads_apply_only_the_difference_and_lose_nothing(hosts, cpnctl):
    a, b, _, d = hosts
    nodes = [host.node() for host in hosts]
    sessions = [link["handshakes"] for link in a.links()]
    ping = flow(a, d)
    newcomer = {
        "id": 9,
        "name": "e",
        "public_key": "CQ" + "A" * 41 + "=",
        "subnets": "192.0.2.0/24",
    }
    port_links = [f"{host.end.address}:7000" for host in hosts[1:3]]
    grown = {
        "link": [*DIAMOND, {"between": ["b", "c"], "endpoints": port_links}],
        "class": [{"name": "voice", "goal": "jitter", "dscp": 46}],
    }
    changes = [host.reload(*nodes, newcomer, **grown) for host in hosts]
    assert changes[1] == {
        "added": ["node e", "class voice", "link c"],
        "removed": [],
        "changed": [],
    }
    b.wait_for_links(3)
    assert "192.0.2.0/24" in a.namespace.run("ip", "route").stdout

    a.config_path.write_text(a.config_path.read_text().replace('"voice"', "voice"))
    refused = cpnctl("--socket", a.socket_path, "reload")
    assert refused.code == 2 and f"{a.config_path}: not valid TOML" in refused.err
    assert "the last reload failed" in cpnctl("--socket", a.socket_path, "status").out
    a.configure(*nodes, link=DIAMOND, cipher="chachapoly")
    assert "needs a restart" in cpnctl("--socket", a.socket_path, "reload").err
    with a.namespace.socket() as squatter:
        squatter.bind(("", 7001))
        a.configure(a.node(endpoint=f"{a.end.address}:7001"), *nodes[1:], link=DIAMOND)
        assert "UDP port 7001" in cpnctl("--socket", a.socket_path, "reload").err
    assert finish(ping) == 0

    ping = flow(a, b)
    for host in a, d:
        host.reload(*nodes, link=DIAMOND)
    assert finish(ping) == 0
    b.reload(*nodes, link=DIAMOND)
    assert b.query("status")["ports"] == [7470]
    assert "192.0.2.0/24" not in a.namespace.run("ip", "route").stdout
    assert [link["handshakes"] for link in a.links()] == sessions


def test_a_stall_of_100_ms_fails_no_link(hosts):
    a, _, _, d = hosts

    def is_ridden_out(stalled):
        before, started = failures(hosts), time.monotonic()
        for host in stalled:
            host.process.send_signal(signal.SIGSTOP)
        time.sleep(0.1)
        for host in stalled:
            host.process.send_signal(signal.SIGCONT)
        for host in hosts:
            host.links()
        was_as_meant = time.monotonic() - started < 0.12
        time.sleep(0.15)
        assert failures(hosts) == before or not was_as_meant
        return was_as_meant

    ping = flow(a, d)
    eventually(lambda: "bytes from" in ping.output())
    with ahead_of_other_work(hosts):
        for stalled in [relay_in_use(hosts)], [a], hosts:
            eventually(partial(is_ridden_out, stalled), "a stall that is no longer than meant")
    assert finish(ping) == 0


def test_a_stopped_relay_is_left_at_once(hosts):
    a, _, _, d = hosts
    relay = relay_in_use(hosts)
    assert relay.process.stop() == 0
    # An idle link would need over a second to fail by silence.
    (link,) = a.query("links", destination=relay.name)["links"]
    assert not link["up"]
    eventually(lambda: a.reaches(d.address))
    relay.start("--metrics")
    relay.wait_for_links()


def test_a_killed_node_restarts_over_its_stale_socket(hosts):
    a, _, _, d = hosts
    d.process.kill()
    assert d.socket_path.exists()
    a.reaches(d.address)  # its neighbours' sends now bring "port unreachable"
    d.start("--metrics")
    eventually(lambda: a.reaches(d.address))


def test_the_sender_hears_that_a_destination_is_unreachable(hosts):
    a = hosts[0]
    for family, nobody in (socket.AF_INET, "10.77.0.99"), (socket.AF_INET6, "fd77::99"):
        with a.namespace.socket(family, socket.SOCK_STREAM) as sock:
            sock.settimeout(PATIENCE_S)
            assert sock.connect_ex((nobody, 80)) in (errno.EHOSTUNREACH, errno.ENETUNREACH)


def test_odd_inner_packets_pass_or_are_counted(hosts):
    a, _, _, d = hosts
    assert a.reaches(d.address, "-W", 5, "-s", 4000)  # in fragments
    assert a.reaches(d.address6, "-W", 5, "-s", 4000)  # each with an extension header
    before = a.query("counters")["drops"]
    header = struct.pack("!BxH4xBB2x", 0x45, 1000, 64, 17) + socket.inet_aton(a.address)
    with a.namespace.socket(socket.AF_PACKET) as sock:
        sock.sendto(header + socket.inet_aton(d.address) + bytes(4), ("cpn0", 0x0800))
        sock.sendto(b"\x60" + bytes(20), ("cpn0", 0x86DD))
    a.reaches("224.0.0.251", "-I", "cpn0", "-W", 0.01)
    eventually(lambda: a.drops("malformed_packet") == before["malformed_packet"] + 2)
    eventually(lambda: a.drops("multicast") > before["multicast"])


def test_a_member_cannot_send_with_an_address_that_is_not_its_own(hosts):
    a, _, c, d = hosts
    a.namespace.ip(f"address add {c.address} dev lo")
    try:
        with a.namespace.socket() as sender, d.namespace.socket() as receiver:
            receiver.bind((d.address, 9))
            sender.bind((c.address, 0))
            sender.sendto(b"as c", (d.address, 9))
            eventually(lambda: a.drops("foreign_source"))
            # Nor if its own file says that the address is its own.
            claim = a.node(subnets=[c.address]), hosts[1].node(), c.node(addresses=[]), d.node()
            a.reload(*claim, link=DIAMOND)
            sender.sendto(b"as c", (d.address, 9))
            eventually(lambda: d.drops("spoofed_source"))
            with pytest.raises(BlockingIOError):
                receiver.recv(9, socket.MSG_DONTWAIT)
    finally:
        a.namespace.ip(f"address del {c.address}/32 dev lo")


def test_a_node_that_is_removed_from_the_file_is_cut_off(hosts):
    a, b, c, d = hosts
    without_a = {"link": DIAMOND[2:]}
    d.reload(b.node(), c.node(), d.node(), **without_a)  # b and c still relay for it
    delivered = d.query("counters")["counters"]["delivered_packets"]
    assert not a.reaches(d.address)
    assert d.query("counters")["counters"]["delivered_packets"] == delivered
    b.reload(b.node(), c.node(), d.node(), **without_a)
    eventually(lambda: b.drops("handshake_from_stranger"))
    assert not a.query("links", destination="b")["links"][0]["up"]


def test_metrics_are_served_on_loopback_only(hosts):
    a, b, _, _ = hosts
    assert b.namespace.reaches(a.end.address)
    with b.namespace.socket(kind=socket.SOCK_STREAM) as sock:
        assert sock.connect_ex((a.end.address, 9747)) == errno.ECONNREFUSED
    with a.namespace.socket(kind=socket.SOCK_STREAM) as sock:
        sock.connect(("127.0.0.1", 9747))
        sock.sendall(b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n")
        page = sock.makefile("rb").read().partition(b"\r\n\r\n")[2].decode()
    samples = [each for family in text_string_to_metric_families(page) for each in family.samples]
    values = {(each.name, *sorted(each.labels.values())): each.value for each in samples}
    assert values["cpnd_link_up", "0", "b"] == 1
    assert values["cpnd_route_hops", "d", "default"] == 2
    assert values["cpnd_counts_total", "sent_packets"] > 0
    assert values["process_resident_memory_bytes",] > 0
