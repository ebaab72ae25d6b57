import json
import subprocess
import sysconfig
from pathlib import Path

import pytest

from cpnlab.netns.lab import Lab
from tests.routing.areas.networks import connection, counter, make_network, send
from tests.simulated import lost

pytestmark = pytest.mark.root

#   s1, s2 - hub - init - mid - dest
#             |            |
#           spare ---------
AREAS = {1: "init hub s1 s2 spare", 2: "mid", 3: "dest"}
LINKS = "s1-hub:0 s2-hub:0 hub-init:0 init-mid:0 mid-dest:0 hub-spare:40 spare-mid:40"
PPS = 100
CPNCTL = Path(sysconfig.get_path("scripts"), "cpnctl")


def wait_for(lab, condition):
    deadline = lab.now + 20
    while not condition():
        assert lab.now < deadline
        lab.run(0.1)


def longest_outage_s(record):
    bins, longest, current = record.summary()["timeline"], 0, 0
    for each in bins:
        current = current + 1 if each["received"] < each["sent"] else 0
        longest = max(longest, current)
    slowest_s = max(each["max_delay_ms"] or 0 for each in bins) / 1000
    return longest * (bins[1]["at"] - bins[0]["at"]) + slowest_s


def test_three_areas_share_carry_and_outlive_the_initiator():
    network = make_network(AREAS, LINKS, carrier_wait_ms=5)
    with Lab(network, ga=False, adjustable=False) as lab:
        wait_for(lab, lambda: all(row["next"] for row in lab.query("s1", "areas")["table"]))
        within = send(lab, "s2", "s1")
        send(lab, "init", "dest", pps=PPS)
        wait_for(lab, lambda: lab.query("s1", "areas", destination="dest")["adverts"])
        shared = [send(lab, name, "dest", pps=PPS, pattern="poisson") for name in ("s1", "s2")]
        wait_for(lab, lambda: counter(lab, "carriers_received", "dest") > 20)

        command = [CPNCTL, "--socket", lab.socket_path("init"), "--json", "areas"]
        shown = json.loads(subprocess.check_output(command))
        assert sorted(shown["connections"][0]["sharers"]) == ["s1", "s2"]
        assert lab.path("s2", "s1") == ["s2", "hub", "s1"]
        assert counter(lab, "second_destination_packets", "s1") > 0
        assert counter(lab, "smart_packets", "s1", "s2") == 0

        lab.stop_node("init")
        wait_for(lab, lambda: all("spare" in lab.path(name, "dest") for name in ("s1", "s2")))
        lab.run(1)
        lab.drain()
        assert connection(lab, "s1")["initiator"] != "init"
    assert lost(within) == 0
    assert all(longest_outage_s(record) < 2 for record in shared)
