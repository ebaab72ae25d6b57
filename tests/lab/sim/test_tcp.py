"""The simulator's TCP, held to what theory and the kernel's are known to do."""

import math

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from cpnd.files import InputError
from cpnlab.generate import Marking
from cpnlab.networks import sketch
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation
from cpnlab.sim.tcp.segments import Segment, Writer
from cpnlab.sim.traffic import TCP, ip_header

PAYLOAD_SHARE = 1368 / 1480  # of a full packet in the plain tunnel


def start(flow=(), plain=True, seed=1, **line):
    network = sketch("a-b", {"capacity_mbps": 10, "delay_ms": 15} | line)
    simulation = Simulation(network, seed, ga=False, plain=plain)
    keys = {"from": "a", "to": "b", "protocol": "tcp"} | dict(flow)
    return simulation, simulation.add_flow(Flow.model_validate(keys))


def upload(control, seconds=8, **line):
    simulation, record = start({"congestion_control": control}, **line)
    simulation.run(seconds)
    return record.goodput_mbps(2, seconds), record.summary()


@pytest.mark.parametrize("control", ["cubic", "reno", "bbr"])
def test_it_fills_a_clean_line(control):
    assert upload(control)[0] == pytest.approx(10 * PAYLOAD_SHARE, rel=0.02)


def test_cubic_fills_a_deep_queue_and_bbr_leaves_it_empty():
    cubic, bbr = (upload(control, queue_ms=400)[1] for control in ("cubic", "bbr"))
    assert cubic["round_trip_ms"] > 200
    assert bbr["round_trip_ms"] < 50


def test_loss_slows_reno_by_the_law_of_mathis_and_leaves_bbr_alone():
    line = {"loss_percent": 1, "back": {"loss_percent": 0}}
    law_mbps = 1368 * 8e-6 / 0.032 * math.sqrt(1.5 / 0.01)
    assert upload("reno", 30, **line)[0] == pytest.approx(law_mbps, rel=0.2)
    assert upload("bbr", **line)[0] > 8.5


def test_it_learns_that_a_line_reorders():
    mbps, summary = upload("cubic", queue_ms=1000, reorder_percent=5, reorder_ms=6)
    assert mbps > 9
    assert summary["retransmitted"] < 20


def test_bbr_finds_a_policers_rate():
    mbps, summary = upload("bbr", capacity_mbps=100, policer_mbps=5, policer_kb=50)
    assert mbps > 4
    assert summary["retransmitted"] < summary["sent"] / 3


@pytest.mark.parametrize("control", ["cubic", "bbr"])
def test_it_comes_back_after_an_outage(control):
    simulation, record = start({"congestion_control": control})
    simulation.at(2, lambda: simulation.set_link("a", "b", state="down"))
    simulation.at(3, lambda: simulation.set_link("a", "b", state="up"))
    simulation.run(8)
    assert record.goodput_mbps(2.3, 3) == 0
    assert record.goodput_mbps(6, 8) > 8


@pytest.mark.parametrize("control", ["cubic", "bbr"])
@pytest.mark.parametrize("plain", [True, False])
def test_every_byte_of_each_transfer_arrives_over_a_wretched_line(control, plain):
    flow = {"congestion_control": control, "transfer_bytes": 50_001, "connections": 20}
    line = {"loss_percent": 8, "reorder_percent": 10, "reorder_ms": 30, "queue_ms": 20}
    simulation, record = start(flow | {"off_s": 1000}, plain, **line)
    simulation.wires("a", "b")[0].duplicate_percent = 5
    simulation.run(60)
    assert record.summary()["transfers"]["completed"] == 20
    assert record.summary()["bytes"] == 20 * 50_001


def test_an_unknown_control_is_refused():
    with pytest.raises(InputError, match=r"no congestion control 'bbr3'.*cubic, reno, bbr"):
        start({"congestion_control": "bbr3"})


@pytest.mark.parametrize(("address", "layer"), [("10.0.0.1", IP), ("fd00::1", IPv6)])
def test_its_packets_are_real_and_their_numbers_wrap(address, layer):
    writer, far = Writer(ip_header(Marking(address, address, 0, 0, 0), TCP, 0), 7, 9), 5 << 32
    data = layer(writer.data(far - 10, 100, 1.5, 3))["TCP"]
    assert (data.sport, data.dport, data.seq, len(data.payload)) == (7, 9, 2**32 - 10, 100)
    writer.ack(far - 10, 1, 2.0, 1500)
    writer.block(0, far + 20, far + 30)
    options = dict(layer(writer.packet())["TCP"].options)
    assert (options["Timestamp"], options["SAck"]) == ((2000, 1500), (20, 30))
    segment = Segment()
    segment.read(writer.packet(), far - 1000)
    assert (segment.ack, segment.block_start(0), segment.size) == (far - 10, far + 20, 0)
