"""Real daemons of release 1 and of today in one network, on a file that release 1 can read.

The line is old, new, old, new, new, old. So each release is source, relay and destination, beside
both releases, and some paths cross a link between two of today's nodes.
"""

from itertools import pairwise, permutations

import pytest

from cpnlab.netns import Rig, program
from tests.compatibility.checks import COUNTED_ON_TROUBLE, json_of, lost_fields
from tests.daemon.sites import PATIENCE_S, Site, eventually, transfers_intact

pytestmark = pytest.mark.root

NAMES = "old1", "new1", "old2", "new2", "new3", "old3"
DATAGRAMS = 100
TOPICS = "status", "links", "counters", "directory", "doctor", "reload", "trace", "routes"
TOPICS += "explain", "mailboxes", "rnn", "ga", "state"


def network_file(hosts, settings):
    """Written here, since today's writer may use keys that release 1 refuses."""
    lines = [f"{key} = {value!r}" for key, value in settings.items()]
    for host in hosts:
        lines += ["[[node]]", *(f"{key} = {value!r}" for key, value in host.node().items())]
    for pair in pairwise(hosts):
        lines += ["[[link]]", f"between = {[host.name for host in pair]}"]
    return "\n".join(lines)


def start(host, command, *flags):
    host.process = host.namespace.spawn(*command, *host.flags(), *flags)


def start_line(rig, release, names, flags=(), **settings):
    hosts = Site(rig).hosts(names)
    for host in hosts:
        host.config_path.write_text(network_file(hosts, settings))
        is_old = host.name.startswith("old")
        start(host, (release.program if is_old else program)("cpnd"), *flags)
    for host in hosts:
        host.wait_for_links()
    return hosts


def await_contact(source, destination):
    eventually(lambda: source.reaches(destination.address), f"{source.name} to {destination.name}")


def assert_carries(source, destination):
    """Each datagram arrives once and in order, and TCP's bytes are intact over IPv4 and IPv6."""
    await_contact(source, destination)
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

        old, new = hosts[2], hosts[3]
        assert {old.query("status")["engine"], new.query("status")["engine"]} == {"compiled"}
        for topic in TOPICS:
            arguments = {"destination": "old1"} if topic in ("trace", "explain") else {}
            for host in old, new:
                await_contact(host, hosts[0])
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


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        (["--engine", "python"], {}),
        ([], {"cipher": "chachapoly", "routing": "link-state", "mtu": 1500}),
    ],
    ids=["python engine", "other settings"],
)
def test_a_node_is_upgraded_and_rolled_back_between_its_neighbours(release, flags, settings):
    with Rig() as rig:
        hosts = old, middle, new = start_line(
            rig, release, ("old1", "old2", "new"), flags, **settings
        )
        for command in program("cpnd"), release.program("cpnd"):
            await_contact(old, new)
            middle.process.stop()
            start(middle, command, *flags)
            middle.wait_for_links()
            for pair in (old, new), (new, old), (middle, new), (new, middle):
                assert_carries(*pair)
        assert_understood_each_other(hosts)
