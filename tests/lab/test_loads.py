"""Frames, turns, short transfers and strangers: one scenario, in virtual time and for real."""

import json

import pytest

from cpnd.files import InputError
from cpnlab.flows import Flow
from cpnlab.records import record_for
from cpnlab.scenario import load_scenario
from tests.lab.helpers import cpnlab, cpnlab_json

NETWORK = """
node = [{name = "a"}, {name = "b"}, {name = "c"}]
link = [
    {between = ["a", "b"], delay_ms = 10, capacity_mbps = 20},
    {between = ["b", "c"], delay_ms = 10, capacity_mbps = 5},
]
"""
LOADS = """
{from = "a", to = "b", pps = 210, frame_packets = 7, bytes = 1200, deadline_ms = 2000},
{from = "a", to = "b", pps = 100, on_s = 0.5, off_s = 1, deadline_ms = 9},
{from = "b", to = "a", protocol = "tcp", transfer_bytes = 30_000, connections = 3, off_s = 0.2},
{from = "c", to = "b", protocol = "tcp", on_s = 1, off_s = 1, outside = true},
"""


def scenario(tmp_path, flows):
    (tmp_path / "network.toml").write_text(NETWORK)
    path = tmp_path / "s.toml"
    path.write_text(f'network = "network.toml"\nseconds = 3\nga = false\nflow = [{flows}]\n')
    return path


@pytest.mark.parametrize(
    "command", ["sim", "sim --plain", pytest.param("run", marks=pytest.mark.root)]
)
def test_every_kind_of_load_runs(tmp_path, command):
    result = cpnlab_json(*command.split(), scenario(tmp_path, LOADS))
    video, turns, short, stranger = result["flows"]
    assert video["sent"] == 7 * video["frames"]["sent"] > 7 * 60
    assert video["frames"]["on_time_percent"] > 90
    assert 50 <= turns["sent"] <= 100
    assert turns["frames"]["on_time"] == 0 < turns["frames"]["whole"]
    assert 0 <= short["bytes"] / 30_000 - short["transfers"]["completed"] <= 3
    assert short["transfers"]["completed"] > 3
    assert short["transfers"]["p50_ms"] > 60  # the handshake, and two rounds of slow start
    rates = {point["at"]: point["throughput_mbps"] for point in stranger["timeline"]}
    assert rates[1.7] == 0 < sum(rate for at, rate in rates.items() if at > 2)
    assert stranger["path"] == ["c", "b"]


def test_the_terminal_shows_frames_and_transfers(tmp_path):
    shown = cpnlab("sim", "--plain", scenario(tmp_path, LOADS)).stdout
    assert "a → b: 90 of 90 frames whole within 2000 ms" in shown
    assert "transfers, half within" in shown


def test_a_frame_needs_every_packet_in_time_and_its_ends_may_be_apart():
    flow = Flow(source="a", destination="b", frame_packets=2, deadline_ms=50)
    sender, receiver, whole = (record_for(flow) for _ in range(3))
    for _ in range(6):
        sender.sent(1.0)
    for sequence, at in (1, 1.01), (0, 1.02), (2, 1.01), (2, 1.02), (4, 1.01), (5, 1.06):
        receiver.received(sequence, 1.0, at)
    for part in sender, receiver:
        whole.absorb(json.loads(json.dumps(part.export())))
    frames = whole.summary()["frames"]
    assert (frames["sent"], frames["whole"], frames["on_time"]) == (3, 2, 1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("connections = 2", 'connections: this needs protocol = "tcp"'),
        ('protocol = "tcp", frame_packets = 2', "frame_packets: this is for UDP"),
        ('protocol = "tcp", pattern = "poisson"', "pattern: for TCP this draws"),
        ("off_s = 1", "off_s: a flow rests only after"),
        ("outside = true", "outside: this needs a link between 'a' and 'c'"),
    ],
)
def test_keys_that_do_not_fit_are_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        load_scenario(scenario(tmp_path, f'{{from = "a", to = "c", {keys}}}'))
