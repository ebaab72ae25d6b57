import pytest

from cpnd.sdn.fabric.hosts import REPEAT_S
from cpnd.sdn.fabric.switch import FLOODS_PER_S
from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow.messages import PacketOut
from cpnlab.netns import Shape
from tests.sdn.networks import counter, diamond, lost, model_of, network, path

NOBODY = bytes([10, 78, 9, 9])
MESH = "a-b:1 a-c:1 a-d:1 b-c:1 b-d:1 c-d:1 a-b:2"


def arp_heard(model):
    return {name: host.heard[frames.ARP] for name, host in model.hosts.items()}


def test_links_are_found_both_ways_and_hosts_ports_are_told_apart():
    topology = model_of(network(MESH)).query("topology")
    assert len(topology["links"]) == 14
    a = topology["switches"][0]
    assert (a["name"], a["link_ports"], a["host_ports"]) == ("a", [1, 2, 3, 4], [5])


def test_a_broadcast_in_a_looped_network_reaches_each_other_host_once():
    model = model_of(network(MESH))
    model.hosts["a"].ask_for(NOBODY)
    model.run(5)
    assert arp_heard(model) == {"a": 0, "b": 1, "c": 1, "d": 1}
    assert counter(model, "packet_ins") == 1


def test_a_request_for_a_known_address_goes_to_its_owner_unless_it_is_repeated():
    model = model_of(diamond())
    model.hosts["d"].ask_for(NOBODY)
    model.run(1)
    model.hosts["a"].ask_for(model.hosts["d"].address)
    model.run(1)
    assert (arp_heard(model)["b"], arp_heard(model)["d"]) == (1, 1)
    model.hosts["a"].ask_for(model.hosts["d"].address)
    model.run(1)
    assert arp_heard(model)["b"] == 2


def test_a_link_that_lldp_missed_causes_no_storm_and_is_then_found():
    model = model_of(diamond())
    model.add_link("a", "d", Shape(delay_ms=1, up=False))
    model.run(5)
    model.set_link("a", "d", up=True)
    model.hosts["b"].ask_for(NOBODY)
    model.run(3)
    assert arp_heard(model) == {"a": 1, "b": 0, "c": 1, "d": 1}
    assert [host["switch"] for host in model.query("hosts")["hosts"]] == ["b"]
    assert model.query("status")["links"] == 10


def test_floods_are_limited():
    model = model_of(diamond())
    for number in range(3 * FLOODS_PER_S):
        model.hosts["a"].ask_for(number.to_bytes(4))
    model.run(REPEAT_S)
    assert arp_heard(model)["d"] == FLOODS_PER_S
    assert counter(model, "dropped_flood_limit") == 2 * FLOODS_PER_S


def test_a_host_cannot_invent_a_link():
    model = model_of(diamond())
    host = model.hosts["a"]
    host.wire(frames.lldp(host.mac, 4, 3, model.now, b"a guess"))
    model.run(1)
    assert counter(model, "dropped_foreign_lldp") == 1
    assert model.query("status")["links"] == 8


def test_a_host_that_moves_is_followed():
    model = model_of(diamond())
    stream = model.start_ping("a", "d", 0.1)
    model.run(1)
    model.attach(model.hosts["d"], "c")
    model.run(1)
    model.hosts["d"].ask_for(model.hosts["d"].address)
    model.run(1)
    assert path(model) == ["a", "c"]
    assert stream[-1].round_trip_ms == pytest.approx(20)


def test_two_hosts_on_one_switch_need_one_rule_each_way():
    model = model_of(diamond())
    model.attach(model.add_host("a2"), "a")
    model.run(1)
    assert lost(model, model.start_ping("a", "a2", 0.1)) == 0
    rules = [e.rule for e in model.switches["a"].table.values()]
    data = [rule for rule in rules if ("eth_type", frames.IPV4) in rule.slot.match]
    assert [(rule.slot.tag, rule.out_tag) for rule in data] == [(0, 0), (0, 0)]
    assert not any(model.switches[name].table for name in "bcd")
    assert counter(model, "probes") == 0


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda frame: frame.to_bytes(tag=1), "tagged_frame"),
        (lambda frame: frame._replace(source=b"\xff" * 6).to_bytes(), "not_for_bridging"),
        (lambda frame: frame._replace(payload=b"\x45" * 9).to_bytes(), "malformed_packet"),
        (lambda frame: frame._replace(ethertype=frames.PROBE).to_bytes(), "foreign_probe"),
        (lambda frame: frame._replace(destination=frame.source).to_bytes(), "same_port"),
    ],
)
def test_frames_that_cannot_be_carried_are_counted_and_go_nowhere(change, reason):
    model = model_of(diamond())
    a, d = model.hosts["a"], model.hosts["d"]
    d.ask_for(NOBODY)
    model.run(0.1)
    requests = []
    model.on_request = lambda _, request: requests.append(request)
    a.wire(change(frames.Frame(d.mac, a.mac, None, frames.IPV4, bytes(46))))
    model.run(0.1)
    assert counter(model, f"dropped_{reason}") == 1
    assert not any(isinstance(request, PacketOut) for request in requests)
