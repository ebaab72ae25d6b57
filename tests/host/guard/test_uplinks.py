"""A branch office with several providers, which drop what is not from their own addresses."""

import time

import pytest

from cpnlab.netns.loads.stream import Stream
from tests.daemon.sites import eventually, start_all

pytestmark = pytest.mark.root

STRICT = {"net.ipv4.conf.all.rp_filter": 1}
NEW_ADDRESS = "192.0.2.9"


def plug(site, host, metric):
    line = site.rig.connect(host.namespace, site.router)
    far = line.ends[1]
    host.namespace.ip(f"route add default via {far.address} metric {metric}")
    return line


def renumber(site, host, line):
    near, far = (end.device for end in line.ends)
    site.router.ip(f"address add 192.0.2.1/24 dev {far}")
    host.namespace.ip(
        f"address flush dev {near}",
        f"address add {NEW_ADDRESS}/24 dev {near}",
        "route add default via 192.0.2.1 metric 200",
    )


def sources_seen_by(server):
    return [row["remote"].partition(":")[0] for row in server.links() if row["up"]]


def data_bytes(host):
    return [row["data_bytes"] for row in host.links()]


def test_links_follow_their_devices_and_the_backup_waits(site):
    (server,), (office,) = site.hosts(["server"]), site.hosts(["office"], plugged=False)
    lines = first, second, _ = [plug(site, office, metric) for metric in (100, 200, 300)]
    for namespace in site.router, office.namespace:
        namespace.sysctl(STRICT)
    nodes = server.node(), office.node(uplinks=["eth0", "eth1"], backup_uplinks=["eth2"])
    start_all([server, office], *nodes)
    assert sources_seen_by(server) == [line.ends[0].address for line in lines]
    assert [(row["uplink"], row["backup"]) for row in office.links()] == [
        ("eth0", False),
        ("eth1", False),
        ("eth2", True),
    ]

    with Stream(office.namespace, server.namespace, server.address) as stream:
        eventually(lambda: stream.echoed_at)
        renumber(site, office, second)
        eventually(lambda: NEW_ADDRESS in sources_seen_by(server), "the new address")
        cut_at = time.monotonic()
        first.set(up=False)
        eventually(lambda: not office.links()[0]["up"] or stream.flows_after(cut_at + 0.5))
        eventually(lambda: stream.flows_after(cut_at + 0.5))
        print("gap", stream.longest_gap_s(cut_at), data_bytes(office), data_bytes(server))
        assert data_bytes(office)[2] == data_bytes(server)[2] == 0

        office.namespace.ip("link del eth1")
        unplugged_at = time.monotonic()
        eventually(lambda: stream.flows_after(unplugged_at), "the backup")
        assert "uplink eth1 does not exist" in str(office.query("status")["problems"])

        back = site.rig.connect(office.namespace, site.router).ends
        office.namespace.ip(
            f"link set {back[0].device} down",
            f"link set {back[0].device} name eth1 up",
            f"route add default via {back[1].address} metric 200",
        )
        eventually(lambda: back[0].address in sources_seen_by(server), "the device's return")

        def backup_rests():
            before, since = data_bytes(office)[2] + data_bytes(server)[2], time.monotonic()
            eventually(lambda: stream.flows_after(since + 0.1))
            return data_bytes(office)[2] + data_bytes(server)[2] == before

        eventually(backup_rests)


def test_an_endpoint_on_the_second_uplink_and_a_caller_with_no_endpoint(site):
    (office,), (laptop,) = site.hosts(["office"], plugged=False), site.hosts(["laptop"])
    addresses = [plug(site, office, metric).ends[0].address for metric in (100, 200)]
    site.router.sysctl(STRICT)
    nodes = office.node(uplinks=["eth0", "eth1"], endpoint=addresses[1]), laptop.node(endpoint=None)
    start_all([office, laptop], *nodes)
    laptop.wait_for_links(2)
    assert sources_seen_by(laptop) == addresses[::-1]
    assert [row["uplink"] for row in office.links()] == ["eth1", "eth0"]


def test_links_that_name_their_addresses_keep_to_those_devices_and_doctor_sees_others_share(site):
    (server,), (office,) = site.hosts(["server"]), site.hosts(["office"], plugged=False)
    _, second = lines = [plug(site, office, metric) for metric in (100, 200)]
    for namespace in site.router, office.namespace:
        namespace.sysctl(STRICT)
    addresses = [line.ends[0].address for line in lines]
    links = [
        {"between": ["server", "office"], "endpoints": [server.end.address, each]}
        for each in addresses
    ]
    start_all([server, office], link=links)
    assert sources_seen_by(server) == addresses
    assert office.diagnosis("uplinks") == ""
    renumber(site, office, second)
    eventually(lambda: sources_seen_by(server) == [addresses[0], NEW_ADDRESS], "the new address")

    for host in server, office:
        host.reload(server.node(), office.node(), link=[{"between": ["server", "office"]}] * 2)
    eventually(lambda: sources_seen_by(server) == [addresses[0]] * 2)
    assert "both leave by eth0" in office.diagnosis("uplinks")
