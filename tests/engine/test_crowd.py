"""Several nodes that fill one downlink."""

from random import Random

import pytest

from cpnd.config import Network
from cpnd.engine.linklayer.crowd import MAX_REPORTS, Crowd
from cpnlab.benchmarks.links.loads import CALL, TCP, Mix, flow
from cpnlab.benchmarks.links.settings import SimulatedSetting
from cpnlab.benchmarks.links.tunnels import OURS, PLAIN

SENDERS = "c", "d", "e"


def uploads(seed, tunnel=OURS, more=(), seconds=9):
    line = {"capacity_mbps": 10, "delay_ms": 10, "queue_ms": 300, "bottleneck": "downlink"}
    nodes = [{"name": name} for name in ("a", "b", *SENDERS)]
    links = [line | {"between": (name, "b")} for name in ("a", *SENDERS)]
    network, random = Network.model_validate({"node": nodes, "link": links}), Random(seed)
    flows = [flow(CALL, start=4), *(flow(TCP, name, start=random.random()) for name in SENDERS)]
    run = SimulatedSetting(network, seconds, "cubic", tunnel, seed, 0)
    return Mix([*flows, *more], ["goodput_mbps", "p95_ms"])(run)


@pytest.mark.parametrize("seed", range(6))
def test_nodes_that_start_at_different_times_keep_the_queue_short(seed):
    figures = uploads(seed)
    assert figures["p95_ms"] < 80 and figures["goodput_mbps"] > 8.5


def test_they_stop_holding_back_beside_a_stranger():
    def total_mbps(tunnel):
        stranger = [flow(TCP, "c", outside=True)]
        return sum(uploads(seed, tunnel, stranger, 20)["goodput_mbps"] for seed in range(3))

    assert total_mbps(OURS) > 0.7 * total_mbps(PLAIN)


def test_only_a_fresh_report_of_a_like_queue_from_another_peer_counts():
    crowd = Crowd()
    assert not crowd.shares_queue(1, 0.1, 0.0)
    assert not crowd.shares_queue(1, 0.1, 0.1)
    assert not crowd.shares_queue(2, 0.03, 0.2)
    assert crowd.shares_queue(3, 0.12, 0.3)
    assert not crowd.shares_queue(4, 0.1, 2.0)


def test_only_the_newest_reports_are_kept():
    crowd = Crowd()
    crowd.shares_queue(0, 0.5, 0.0)
    for peer in range(1, MAX_REPORTS + 1):
        crowd.shares_queue(peer, 0.03, 0.0)
    assert not crowd.shares_queue(99, 0.5, 0.0)
