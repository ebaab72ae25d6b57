"""WireGuard's timers and guards, in virtual time."""

from functools import partial

import pytest

from cpnd.config import DEFAULT_PORT, Network
from cpnd.devices import gateway
from cpnd.devices.messages import COOKIE_REPLY, INITIATION, RESPONSE
from cpnd.devices.profile import profile
from cpnd.keys import encode_key, public_key
from cpnd.routing.tables import TokenBucket
from tests.devices.pair import Pair

ELSEWHERE = ("192.0.2.9", 5000)


@pytest.fixture
def pair():
    pair = Pair()
    pair.call("b", "a")
    pair.run(1)
    return pair


@pytest.mark.parametrize("sender, receiver", ["ab", "ba"])
def test_a_flow_one_way_outlasts_many_keys_and_loses_nothing(pair, sender, receiver):
    sent = pair.run(1000, partial(pair[sender].send_udp, pair[receiver].address), 0.5)
    assert len(pair[receiver].received) == sent
    assert pair.kinds("b").count(INITIATION) == 1 + 1000 // 120
    assert pair.kinds("a").count(INITIATION) == 0
    assert pair.drops("a") == pair.drops("b") == {}


def test_an_idle_tunnel_falls_silent_forgets_its_keys_and_wakes_from_either_end(pair):
    pair["b"].send_udp(pair["a"].address)
    pair.run(600)
    assert pair.kinds("a", 15) == pair.kinds("b", 15) == []
    assert [row["connected"] for row in pair["a"].gateway.rows()] == [False]
    pair["a"].send_udp(pair["b"].address)
    pair.run(1)
    assert len(pair["b"].received) == 1


def test_a_device_that_has_gone_is_called_for_a_bounded_time(pair):
    pair["b"].running = False
    pair["a"].send_udp(pair["b"].address)
    pair.run(1000)
    assert 10 < pair.kinds("a").count(INITIATION) <= 180 / 5 and pair.kinds("a", 200) == []


def test_replays_neither_pass_nor_move_the_device(pair):
    pair["b"].send_udp(pair["a"].address)
    pair.run(1)
    began = pair.now
    for data in [data for _, name, data in pair.sent if name == "b"]:
        pair["a"].arrive((data, ELSEWHERE))
    assert pair.drops("a") == {"handshake_replay": 1, "link_replay": 2}
    assert pair.kinds("a", began) == [] and len(pair["a"].received) == 1
    assert pair["a"].gateway.rows()[0]["remote"] == f"{pair['b'].ip}:{DEFAULT_PORT}"


def test_under_load_a_device_gets_in_by_its_cookie(pair):
    captured = pair.sent[0][2]
    pair.start("b")
    began, flood = pair.now, lambda: [pair["a"].arrive((captured, ELSEWHERE)) for _ in range(4)]
    pair.run(2, flood, 0.005)
    pair["a"].gateway._budget = TokenBucket(1e-9, 0)  # or chance might let it in without
    pair.call("b", "a")
    pair.run(1, flood, 0.005)
    assert set(pair.kinds("a", began)) == {COOKIE_REPLY}
    assert pair.drops("a")["handshake_replay"] <= 3 * gateway.WITHOUT_COOKIE[0]
    pair.run(6)
    assert RESPONSE in pair.kinds("a", began) and pair["b"].gateway.rows()[0]["connected"]


def test_a_new_key_ends_the_old_keys_sessions_at_once(pair):
    network = pair.view("a", public_key=encode_key(public_key(b"n" * 32)))
    pair["a"].gateway.configure(network, network.node("a"))
    pair["b"].send_udp(pair["a"].address)
    pair["a"].send_udp(pair["b"].address)
    pair.run(17)
    assert pair["a"].received == pair["b"].received == []
    assert pair.drops("a").keys() == {
        "unknown_link_session",
        "device_away",
        "handshake_from_stranger",
    }


def test_the_host_cannot_send_as_a_device(pair):
    pair["a"].address = pair["b"].address
    pair["a"].send_udp(pair["b"].address)
    assert pair.drops("a") == {"foreign_source": 1}


def network_with(gateway_keys=(), link=(), **device):
    nodes = [
        {"name": "g", "endpoint": "192.168.1.1", "addresses": "10.0.0.1/24", **dict(gateway_keys)},
        {"name": "d", "wireguard_gateway": "G", "addresses": "10.0.0.2/24", **device},
    ]
    return Network.model_validate({"node": nodes, "link": link})


def test_the_file_keeps_the_endpoint_out_of_the_tunnel():
    network = network_with({"subnets": "192.168.1.0/30"})
    allowed = "AllowedIPs = 10.0.0.0/24, 192.168.1.0/32, 192.168.1.2/31\n"
    assert allowed in profile(network, network.node("d"))


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"subnets": "10.1.0.0/24"}, "runs no cpnd"),
        ({"gateway_keys": {"endpoint": None}}, "no endpoint"),
        ({"wireguard_gateway": "d"}, "routes nothing"),
        ({"link": [{"between": ["g", "d"]}]}, "routes nothing"),
    ],
)
def test_a_device_does_nothing_that_needs_cpnd(keys, cause):
    with pytest.raises(ValueError, match=cause):
        network_with(**keys)
