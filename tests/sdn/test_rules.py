import pytest

from cpnd.files import InputError
from cpnd.sdn.openflow import messages as m
from tests.sdn.networks import (
    DETOUR,
    DIRECT,
    counter,
    data_rules,
    diamond,
    lost,
    model_of,
    network,
    path,
    row,
)


def pinned(model, switches):
    model.query("pin", flow=row(model)["flow"], path=switches)


def test_rules_go_in_from_the_last_switch_each_after_the_barrier_of_the_one_before():
    model = model_of(diamond())
    model.start_ping("a", "d", 0.5)
    model.run(6)
    model.control_delay_ms |= {"d": 40, "c": 20}
    sent = []

    def note(switch, request):
        if isinstance(request, m.AddRule | m.ModifyRule | m.DeleteRule):
            sent.append((type(request), switch, model.now))

    model.on_request = note
    pinned(model, DETOUR)
    model.run(1)
    assert [each[:2] for each in sent] == [
        (m.AddRule, "d"),
        (m.AddRule, "c"),
        (m.ModifyRule, "a"),
        (m.DeleteRule, "b"),
        (m.DeleteRule, "d"),
    ]
    assert sent[1][2] - sent[0][2] == pytest.approx(0.08)
    assert sent[2][2] - sent[1][2] >= 0.04


def test_fifty_changes_alternate_tags_and_lose_nothing():
    model = model_of(diamond(), drain_s=0.05)
    stream = model.start_ping("a", "d", 0.005)
    model.run(6)
    packet_ins, tag = counter(model, "packet_ins"), row(model)["tag"]
    for change in range(50):
        switches, tag = (DETOUR, DIRECT)[change % 2], 3 - tag
        pinned(model, switches)
        model.run(0.2)
        assert data_rules(model) == [("a", 0), (switches[1], tag), ("d", tag)]
    assert lost(model, stream) == 0
    assert counter(model, "packet_ins") == packet_ins


def test_old_rules_outlast_the_packets_on_a_very_slow_path():
    model = model_of(network("a-b:900 b-d:900 a-c:900 c-d:901"))
    model.run(3)
    stream = model.start_ping("a", "d", 0.1)
    model.run(12)
    for switches in (DIRECT, DETOUR, DIRECT):
        pinned(model, switches)
        model.run(0.3)
    model.run(15)
    assert path(model) == DIRECT
    stream.running = False
    model.run(2)
    assert (lost(model, stream), counter(model, "strays")) == (0, 0)


def test_an_idle_flow_ends_and_so_does_its_probing():
    model = model_of(diamond(), idle_s=5)
    stream = model.start_ping("a", "d", 1)
    model.run(20)
    assert len(data_rules(model)) == 3
    stream.running = False
    model.run(8)
    probes = counter(model, "probes")
    model.run(10)
    assert (data_rules(model), model.query("paths")["paths"]) == ([], [])
    assert counter(model, "probes") == probes


def test_a_rule_that_someone_deletes_comes_back():
    model = model_of(diamond())
    stream = model.start_ping("a", "d", 0.01)
    model.run(6)
    before = data_rules(model)
    for switch in model.switches.values():
        for slot in list(switch.table):
            switch.remove(slot)
    model.run(1)
    assert data_rules(model) == before
    assert lost(model, stream) == 0


def test_a_full_table_leaves_the_flow_where_it_was():
    model = model_of(diamond())
    stream = model.start_ping("a", "d", 0.01)
    model.run(6)
    model.switches["c"].capacity = len(model.switches["c"].table)
    before = data_rules(model)
    model.set_link("a", "b", delay_ms=80)
    model.run(5)
    assert data_rules(model) == before
    assert any("TABLE_FULL" in line for line in model.log)
    model.switches["c"].capacity = 100
    model.run(12)
    assert path(model) == DETOUR
    assert lost(model, stream) == 0


def test_flows_are_bounded():
    model = model_of(diamond([{"name": "web", "ports": 80}]), max_flows=10)
    for port in range(1000, 1020):
        model.hosts["a"].ping(model.hosts["d"], 1, port=port)
    model.run(3)
    assert model.query("status")["flows"] == 10
    assert counter(model, "dropped_flow_limit") > 0


@pytest.mark.parametrize(
    ("topic", "arguments", "message"),
    [
        ("pin", {"path": "a,d"}, "not a path from a to d"),
        ("pin", {"path": "a,b,a,c,d"}, "not a path"),
        ("pin", {"path": []}, "not a path"),
        ("pin", {"path": "a,x,d"}, "no switch is named 'x'"),
        ("pin", {"path": 3}, "name the switches"),
        ("unpin", {"flow": 99}, "no flow has the number"),
        ("path", {}, "did you mean 'paths'"),
    ],
)
def test_bad_queries_are_refused(topic, arguments, message):
    model = model_of(diamond())
    model.start_ping("a", "d", 1)
    model.run(1)
    with pytest.raises(InputError, match=message):
        model.query(topic, **{"flow": row(model)["flow"]} | arguments)
