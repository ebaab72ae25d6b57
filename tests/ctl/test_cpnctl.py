"""cpnctl against real daemons."""

import json
import os
import pty
import select
import stat
import subprocess

import pytest

from cpnd.daemon.client import Client
from cpnd.protocol.messages import Ping
from cpnlab.netns.process import program
from tests.daemon.sites import PATIENCE_S, eventually

pytestmark = pytest.mark.root


@pytest.fixture
def a(hosts, monkeypatch):
    monkeypatch.setenv("CPND_SOCKET", str(hosts[0].socket_path))
    return hosts[0]


def test_every_view_prints_for_people_and_for_programs(a, hosts, cpnctl):
    a.namespace.run("ping", "-c", 20, "-i", 0.01, hosts[3].address)
    eventually(lambda: a.query("rnn")["rnn"])
    for command, words in {
        "status": "2 of 2 up",
        "links B": f"{hosts[1].end.address}:7470",
        "routes d": "a > ",
        "mailboxes": "reward",
        "rnn d": "w+ b",
        "counters --all": "off_route",
        "explain d": "Path 1 is in use",
        "ga": "alive",
        "state": "connections",
        "nodes": "10.77.0.4/24",
        "top": "recent delay",
        "trace d": "link delay ms",
        "ping d -c 2 -i 0.01": "2 of 2 answered by d",
        "doctor": "link c",
        "reload": "nothing has changed",
    }.items():
        ran = cpnctl(*command.split())
        assert ran.code == 0 and words in ran.out, ran
        assert isinstance(cpnctl(*command.split(), "--json").json, dict)
    (route,) = cpnctl("--json", "routes", "d").json["routes"]
    assert (route["class"], route["path"][::2]) == ("default", ["a", "d"])
    assert [hop["node"] for hop in cpnctl("trace", "d", "--json").json["hops"]][1:] == ["d"]
    for command in "routes dd", "ping a", "trace d --class video", "show trace", "show events":
        assert cpnctl(*command.split()).code == 2


def test_events_stream_as_they_happen(a, cpnctl):
    a.query("reload")
    events = Client(a.socket_path).stream("events", history=1)
    next(events)
    a.config_path.write_text("")
    assert cpnctl("reload").code == 2
    assert "network.toml" in next(e for e in events if e["event"] == "reload_failed")["cause"]
    lines = cpnctl("events", "--json", "--history", 5, "--count", 5).out.splitlines()
    assert "reload_failed" in [json.loads(line)["event"] for line in lines]


@pytest.mark.parametrize("flags", [[], ["-6"]])
def test_send_and_sink_report_the_same_flow(a, hosts, cpnctl, flags):
    d = hosts[3]
    sink = d.namespace.spawn(
        *program("cpnctl"), "--socket", d.socket_path, "sink", "--once", "--json"
    )
    eventually(lambda: "Listening" in sink.output())
    with a.namespace.entered():
        sent = cpnctl("send", "d", "--seconds", 0.25, "--json", *flags).json
    assert sink.wait(PATIENCE_S) == 0
    (flow,) = json.loads(sink.output().splitlines()[-1])["flows"]
    assert flow.pop("from") == (a.address6 if flags else a.address)
    assert flow.items() <= sent.items()
    assert (flow["sent"], flow["received"]) == (50, 50) and flow["delay_ms"]["mean"] > 0


def test_captures_are_dissected_and_only_the_ends_see_plaintext(a, hosts, cpnctl, tmp_path):
    from scapy.layers.inet import ICMP
    from scapy.utils import rdpcap

    from cpnd.ctl import layers

    d, secret = hosts[3], b"secret!!"
    ping = a.namespace.spawn("ping", "-i", 0.005, "-w", 60, "-p", secret.hex(), d.address)
    files = {name: tmp_path / name for name in ("source", "relay", "wire")}
    assert cpnctl("capture", files["source"], "--count", 300, "--json").json["records"] == 300
    packets = rdpcap(str(files["source"]))
    assert stat.S_IMODE(files["source"].stat().st_mode) == 0o600
    assert any(ICMP in each and secret in bytes(each) for each in packets)
    frames = [each[layers.Frame] for each in packets if layers.Frame in each]
    sent = next(f for f in frames if layers.Dumb in f.body and f.body.source == 1 and f.payload)
    assert [hop.node for hop in sent.body.path] == [sent.peer, 4]
    assert f"to node {sent.peer}: dumb 1 > {sent.peer} > 4" in sent.summary()
    messages = [f.body.lastlayer().value for f in frames if layers.NodeMessage in f.body]
    assert any(isinstance(each, Ping) for each in messages)
    assert all(each.summary() and each.show(dump=True) for each in packets[:50])
    assert (
        "ICMP echo request"
        in a.namespace.run("tcpdump", "-Z", "root", "-nr", files["source"]).stdout
    )

    relay = hosts[sent.peer - 1]
    cpnctl("capture", files["relay"], "--count", 100, "--socket", relay.socket_path)
    a.namespace.run(
        "tcpdump",
        "-Z",
        "root",
        "--immediate-mode",
        "-i",
        "eth0",
        "-c",
        20,
        "-w",
        files["wire"],
        "udp",
    )
    ping.kill()
    for name, layer in ("relay", layers.Frame), ("wire", layers.Transport):
        assert all(layer in each for each in rdpcap(str(files[name])))
        assert secret not in files[name].read_bytes()


def test_top_draws_in_a_terminal_and_leaves_at_q(a):
    ours, theirs = pty.openpty()
    command, environment = [*program("cpnctl"), "top"], os.environ | {"TERM": "xterm"}
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, env=environment) as top:
        try:
            screen = b""
            while b"Events" not in screen:
                assert select.select([ours], [], [], PATIENCE_S)[0]
                screen += os.read(ours, 65536)
            os.write(ours, b"q")
            assert top.wait(PATIENCE_S) == 0
        finally:
            top.kill()
            os.close(ours)
            os.close(theirs)
    assert b"Links" in screen
