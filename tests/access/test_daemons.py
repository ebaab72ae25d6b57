"""A guest may reach one port of a server. The tests share three real daemons."""

import contextlib
import errno
import socket
from types import SimpleNamespace

import pytest

from cpnlab.netns.process import program
from cpnlab.netns.rig import Rig
from tests.access.packets import rule
from tests.daemon.sites import PATIENCE_S, Site, eventually, start_all, transfers_intact

pytestmark = pytest.mark.root

OPEN, SHUT = 443, 22
GUESTS = rule("guests", "web", ports=OPEN)
OTHERS = rule("staff", "*"), rule("web", "guest", protocol="tcp")
BOTH_VERSIONS = pytest.mark.parametrize("which", ["address", "address6"])


@pytest.fixture(scope="module")
def running():
    with Rig() as rig:
        hosts = web, guest, ann = Site(rig).hosts(["web", "guest", "ann"])
        nodes = web.node(), guest.node(tags="guests"), ann.node(tags="staff")
        start_all(hosts, *nodes)
        yield SimpleNamespace(web=web, guest=guest, ann=ann, all=hosts, nodes=nodes)


@pytest.fixture
def net(running):
    def apply(*rules, on=running.all):
        for host in on:
            host.reload(*running.nodes, allow=rules)

    apply(GUESTS, *OTHERS)
    eventually(lambda: running.ann.reaches(running.web.address6))
    yield SimpleNamespace(**vars(running), apply=apply)
    assert not any(h.query("counters")["counters"]["internal_errors"] for h in running.all)


@contextlib.contextmanager
def sockets(net, which, port, kind=socket.SOCK_STREAM):
    """The server's, which waits at this port, and the guest's."""
    family = socket.AF_INET6 if which == "address6" else socket.AF_INET
    with net.web.namespace.socket(family, kind) as server:
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.bind((getattr(net.web, which), port))
        if kind == socket.SOCK_STREAM:
            server.listen()
        with net.guest.namespace.socket(family, kind) as client:
            server.settimeout(PATIENCE_S), client.settimeout(PATIENCE_S)
            yield server, client


@contextlib.contextmanager
def connection(net, which):
    with sockets(net, which, OPEN) as (server, client):
        client.connect(server.getsockname())
        with server.accept()[0] as accepted:
            accepted.settimeout(PATIENCE_S)
            yield accepted, client


def refused(host, **fields):
    return [row for row in host.query("refusals")["refusals"] if fields.items() <= row.items()]


@BOTH_VERSIONS
def test_what_is_allowed_passes_whole_and_the_rest_fails_at_once(net, which):
    assert transfers_intact(net.ann.namespace, net.web.namespace, getattr(net.web, which))
    with sockets(net, which, OPEN, socket.SOCK_DGRAM) as (server, client):
        client.sendto(bytes(5000), server.getsockname())  # in fragments
        data, caller = server.recvfrom(9000)
        server.sendto(data, caller)
        assert client.recv(9000) == bytes(5000)
    with sockets(net, which, SHUT) as (server, client):
        assert client.connect_ex(server.getsockname()) == errno.ECONNREFUSED
    ping = net.guest.namespace.run("ping", "-c1", "-W30", getattr(net.ann, which), check=False)
    assert "filtered" in ping.stdout or "prohibited" in ping.stdout
    assert refused(net.guest, source="guest", destination="web", port=SHUT, direction="out")


@BOTH_VERSIONS
def test_the_receiver_refuses_a_sender_whose_file_has_no_rules(net, which):
    net.apply(on=[net.guest])
    before = net.web.drops("access_denied")
    with sockets(net, which, SHUT, socket.SOCK_DGRAM) as (server, client):
        client.sendto(bytes(2000), server.getsockname())
        eventually(lambda: net.web.drops("access_denied") == before + 2)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.recv(9000)
    with sockets(net, which, SHUT) as (server, client):
        client.setblocking(False)
        client.connect_ex(server.getsockname())
        address = getattr(net.web, which)
        eventually(lambda: refused(net.web, destination_address=address, protocol="tcp"))
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()
    with connection(net, which):
        assert not net.guest.reaches(address)


def test_a_withdrawn_rule_ends_its_connection_though_the_other_way_is_open(net):
    with connection(net, "address") as (accepted, client):
        net.apply(*OTHERS)
        for end in accepted, client:
            end.send(b"more")
            with pytest.raises(ConnectionResetError):
                end.recv(9)


def test_a_quiet_connection_outlives_the_first_rule_and_a_restart(net):
    net.apply()
    with connection(net, "address") as ipv4, connection(net, "address6") as ipv6:
        net.apply(GUESTS, OTHERS[0])
        for is_restarted in False, True:
            if is_restarted:
                net.guest.process.stop()
                net.guest.start()
            for accepted, client in ipv4, ipv6:
                accepted.send(b"news")
                assert client.recv(9) == b"news"
    net.guest.wait_for_links()


def test_cpnctl_names_the_rule(net):
    def may(*words):
        command = *program("cpnctl"), "--socket", net.web.socket_path, "may", *words
        return net.web.namespace.run(*command, check=False)

    allowed, denied = may("guest", "web", "443/tcp"), may("guest", net.web.address6, "22")
    assert allowed.returncode == 0 and "[[allow]] 1: from guests to web" in allowed.stdout
    assert denied.returncode == 1 and "no rule allows it" in denied.stdout
