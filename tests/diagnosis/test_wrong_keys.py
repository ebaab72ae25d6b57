"""What ping, trace and doctor say on real daemons when the hosts' files or keys disagree."""

import pytest

from cpnd.keys import encode_key, public_key
from tests.daemon.sites import eventually, start_all

pytestmark = pytest.mark.root

LINE = [{"between": ["a", "m"]}, {"between": ["m", "b"]}]


def test_a_node_beyond_a_relay_with_a_wrong_key_and_then_removed(site, cpnctl):
    a, m, b = hosts = site.hosts("amb")
    start_all(hosts, link=LINE)

    def on(host, *words):
        return cpnctl(*words, "--socket", host.socket_path)

    eventually(lambda: on(a, "ping", "b", "-c", 1).code == 0)

    wrong = b.node(public_key=encode_key(public_key(bytes(range(32)))))
    a.reload(a.node(), m.node(), wrong, link=LINE)
    assert not a.reaches(b.address)
    for command in ("ping", "b", "-c", 1), ("doctor",):
        ran = on(a, *command)
        assert ran.code == 1 and "public_key" in ran.out, ran

    a.reload(a.node(), m.node(), link=LINE[:1])
    ran = on(b, "trace", "a", "--json")
    assert ran.code == 1 and "a" not in [hop["node"] for hop in ran.json["hops"]]


def test_two_hosts_with_one_key(site, cpnctl):
    a, b, twin = hosts = site.hosts(["a", "b", "twin"])
    twin.key_path.write_text(encode_key(b.key))
    for host in hosts:
        host.configure(a.node(), b.node(endpoint=None))
        host.start()
    eventually(lambda: any(row["shared_key_of"] for row in a.links()))
    ran = cpnctl("doctor", "--socket", a.socket_path)
    assert ran.code == 1 and "duplicate key" in ran.out
    assert b.end.address in ran.out and twin.end.address in ran.out
    assert "Two hosts seem to run with b's key" in cpnctl("links", "--socket", a.socket_path).out
