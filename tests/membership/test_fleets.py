"""Tokens for many hosts, ephemeral hosts and new keys, on real daemons."""

import json
from concurrent.futures import ThreadPoolExecutor
from ipaddress import ip_interface

import pytest

from cpnd import __version__
from cpnd.config import parse_network
from cpnd.keys import generate_key
from cpnd.membership.commands.join_client import call_inviter
from cpnd.membership.protocol.messages import Join
from cpnd.membership.protocol.tokens import parse_token
from cpnlab.netns import Rig
from tests.daemon.sites import PATIENCE_S, Site, eventually
from tests.membership.hosts import Member, cpnctl

pytestmark = pytest.mark.root


@pytest.fixture
def members():
    with Rig() as rig:
        london, worker = [Member(host) for host in Site(rig).hosts(["london", "worker"])]
        yield london.create(), worker


def test_new_networks_differ_in_their_ipv6_prefix(tmp_path):
    create = "--json", "create", "a", "--endpoint", "a.example", "--state"
    both = [json.loads(cpnctl(*create, tmp_path / name).out) for name in "12"]
    one, other = (ip_interface(each["addresses"][1]).network for each in both)
    assert one != other and one.is_private and one.prefixlen == 64


def test_a_reinstalled_host_gets_all_that_its_node_had(members):
    london, worker = members
    assert worker.join(london.invite(worker, listens=False)).code == 0
    change = {"name": "worker", "settings": ["subnets=192.168.7.0/24", "tags=office"]}
    london.host.query("set", **change)
    before, old_key = london.node("worker"), (worker.state / "private.key").read_text()
    assert "--replace" in london.attempt("invite", "worker").err
    assert worker.join(london.do("invite", "worker", "--replace"), "--replace").code == 0
    assert (worker.state / "private.key").read_text() != old_key
    worker.start().await_contact(london)
    assert london.node("worker") == before
    assert "office" in (table := london.do("nodes")) and "now" in table


def test_an_ephemeral_host_goes_when_it_stays_away_and_its_address_is_used_last(members):
    london, worker = members
    token = london.invite(worker, listens=False)
    worker.do("join", token, "--state", worker.state.with_name("earlier"))
    london.host.query("set", name="worker", settings=["id=300"])  # as after many invitations
    london.host.query("remove", name="worker", yes=True)

    token = london.do("invite", "--uses", 3, "--tag", "Workers", "--away", "0.1s")
    assert "is taken" in worker.join(token, "--name", "london").err
    assert worker.join(token, "--name", "w1").code == 0
    assert london.node("w1")["tags"] == ["workers"] and '"w1"' in london.text()
    eventually(lambda: '"w1"' not in london.text())  # a key may have those letters too
    assert "which stayed away" in london.do("changes")

    (row,) = json.loads(london.do("tokens", "--json"))["tokens"]
    assert row["uses_left"] == 2 and token.strip() not in london.do("tokens")
    london.do("withdraw", row["label"])
    assert "withdrawn" in worker.join(token).err and "No token" in london.do("tokens")

    given = london.host.query("invite", name="x", lifetime_s=60)
    assert given["id"] > 300 and given["addresses"][0] == "10.77.0.4/24", "2 and 3 were freed"
    london.do("withdraw", "x")


def test_200_hosts_join_at_once_with_one_token(members):
    london, worker = members
    token = parse_token(london.do("invite", "--uses", 200))

    def join(_):
        with worker.host.namespace.entered():
            return call_inviter(token, generate_key(), PATIENCE_S, Join(__version__, "vm", True))

    with ThreadPoolExecutor(200) as pool:
        versions = [each.version.head.number for each in pool.map(join, range(200))]
    nodes = parse_network(london.text(), "the file").nodes
    assert len(nodes) == 201 and {"vm", "vm-200"} <= {node.name for node in nodes}
    assert max(versions) - min(versions) < 100, "those who wait are admitted together"
    assert "used 200 time(s)" in worker.join(token.text(), "--replace").err
