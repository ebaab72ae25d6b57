"""Real daemons of the last release and of today in one network.

The line is old, new, new, old, new. So each release is source, relay and destination, and some
paths cross a link between two of today's nodes.
"""

from itertools import pairwise, permutations

import pytest

from cpnlab.netns import Rig, program
from tests.compatibility.checks import COUNTED_ON_TROUBLE, json_of, lost_fields
from tests.daemon.sites import PATIENCE_S, Site, eventually, transfers_intact
from tests.membership.hosts import Member

pytestmark = pytest.mark.root

NAMES = "old1", "new1", "new2", "old2", "new3"
DATAGRAMS = 100
TOPICS = "status", "links", "counters", "directory", "doctor", "reload", "trace", "routes"
TOPICS += "explain", "mailboxes", "rnn", "ga", "state"


def network_file(hosts):
    """Written here, since today's writer may use keys that the last release refuses."""
    lines = []
    for host in hosts:
        lines += ["[[node]]", *(f"{key} = {value!r}" for key, value in host.node().items())]
    for pair in pairwise(hosts):
        lines += ["[[link]]", f"between = {[host.name for host in pair]}"]
    return "\n".join(lines)


def start_line(rig, release, names):
    hosts = Site(rig).hosts(names)
    for host in hosts:
        host.config_path.write_text(network_file(hosts))
        is_old = host.name.startswith("old")
        command = (release.program if is_old else program)("cpnd")
        host.process = host.namespace.spawn(*command, *host.flags())
    for host in hosts:
        host.wait_for_links()
    return hosts


def assert_carries(source, destination):
    """Each datagram arrives once and in order, and TCP's bytes are intact over IPv4 and IPv6."""
    source.namespace.await_contact(destination.address)
    with source.namespace.socket() as sender, destination.namespace.socket() as receiver:
        receiver.bind((destination.address, 0))
        receiver.settimeout(PATIENCE_S)
        for first in range(0, DATAGRAMS, 10):
            burst = [bytes([number]) * (1 + 13 * number) for number in range(first, first + 10)]
            for datagram in burst:
                sender.sendto(datagram, receiver.getsockname())
            assert [receiver.recv(2000) for _ in burst] == burst
    for address in destination.address, destination.address6:
        assert transfers_intact(source.namespace, destination.namespace, address)


def assert_understood_each_other(hosts):
    for host in hosts:
        answer = host.query("counters")
        assert answer["counters"]["internal_errors"] == 0, host.process.output()
        assert not any(n for why, n in answer["drops"].items() if "malformed" in why), host.name


def test_traffic_flows_between_all_and_answers_keep_their_fields(release):
    with Rig() as rig:
        hosts = start_line(rig, release, NAMES)
        for source, destination in permutations(hosts, 2):
            assert_carries(source, destination)
        assert_understood_each_other(hosts)

        old, new = hosts[3], hosts[2]
        assert {old.query("status")["engine"], new.query("status")["engine"]} == {"compiled"}
        for topic in TOPICS:
            arguments = {"destination": "old1"} if topic in ("trace", "explain") else {}
            for host in old, new:
                host.namespace.await_contact(hosts[0].address)
            before, after = (host.query(topic, **arguments) for host in (old, new))
            for name in COUNTED_ON_TROUBLE if topic == "counters" else ():
                before["counters"].pop(name, None)  # a busy machine may have troubled one alone
            assert lost_fields(before, after, is_live=True) == [], topic

        # Either release's cpnctl can ask the other's daemon.
        ping = "ping", "old1", "--count", 1, "--json"
        answers = [
            json_of(*cpnctl, *ping, "--socket", host.socket_path)
            for cpnctl, host in ((release.program("cpnctl"), new), (program("cpnctl"), old))
        ]
        assert lost_fields(*answers) == []


def test_a_signed_network_is_upgraded_one_host_at_a_time(release):
    def old_cpnctl(member, *words):
        command = *release.program("cpnctl"), "--socket", member.host.socket_path, *words
        return member.host.namespace.run(*command).stdout.strip()

    def run(member, command):
        if member.host.process:
            member.host.process.stop()
        flags = "--state", member.state, "--socket", member.host.socket_path
        member.host.process = member.host.namespace.spawn(*command, *flags)
        eventually(member.status, f"{member.name} to start")

    with Rig() as rig:
        london, paris, rome = map(Member, Site(rig).hosts(["london", "paris", "rome"]))
        endpoint = "--endpoint", london.host.end.address
        old_cpnctl(london, "create", "london", *endpoint, "--state", london.state)
        run(london, release.program("cpnd"))
        tokens = [
            london.host.query("invite", name=n, lifetime_s=600)["token"] for n in ("paris", "rome")
        ]
        assert rome.join(tokens[1]).code == 0
        run(rome, program("cpnd"))
        rome.await_contact(london)

        # The old state folder and its open token serve today's daemon, and an old joiner.
        run(london, program("cpnd"))
        assert "has been used" in paris.join(tokens[1]).err
        old_cpnctl(paris, "join", tokens[0], "--state", paris.state)
        run(paris, release.program("cpnd"))
        paris.await_contact(rome)
        london.do("set", "rome", "subnets=192.168.7.0/24")
        assert paris.node("rome")["subnets"] == ["192.168.7.0/24"]
        ran = london.attempt("set", "rome", "tags=office")
        assert ran.code == 1 and "paris must be upgraded" in ran.err

        run(paris, program("cpnd"))
        paris.await_contact(london)
        london.do("set", "rome", "tags=office")
        assert london.versions() == {"london": 5, "rome": 5, "paris": 5}
        assert "tags" not in london.do("changes", 2, "--file")
