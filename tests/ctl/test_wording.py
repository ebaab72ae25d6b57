"""cpnctl as a newcomer types it, and on a narrow terminal."""

import io
import re
import subprocess

import pytest
import typer
from rich.console import Console

from cpnd import __version__
from cpnd.ctl import views
from cpnd.ctl.commands.live import Board
from cpnd.ctl.main import build_command
from cpnd.ctl.usage import use_plain_help
from cpnd.files import InputError
from cpnlab.main import build_app
from cpnlab.netns import program
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.common.serving import serving
from tests.simulated import flow

NODES = [
    {"name": "paris", "addresses": ["10.77.0.2/24", "fd77::2/64"], "subnets": ["192.0.2.0/24"]}
    | {"endpoint": "198.51.100.2:7470"}
]
LONG = ["frankfurt-am-main", "johannesburg-2", "são-paulo-edge", "東京データセンター"]


def answer(topic, arguments):
    if topic == "directory":
        return {"nodes": NODES}
    if topic == "links":
        return {"links": [], **arguments}
    if topic == "trace":
        hops = [{"node": "m", "rtt_ms": 1, "delay_ms": 1, "jitter_ms": 0, "loss_percent": 0}]
        failure = {"reached": False, "cause": "wrong key", "path": ["a", "m"], "hops": hops}
        return {"class": "default", **failure, **arguments}
    raise InputError(f"routing 'cpn' has nothing on {topic!r}")


@pytest.fixture
def daemon(tmp_path, monkeypatch):
    monkeypatch.setenv("CPND_SOCKET", str(tmp_path / "s"))
    with serving(tmp_path / "s", answer):
        yield


def test_help_and_version_need_no_daemon(cpnctl):
    assert cpnctl("help") == cpnctl("--help")
    assert cpnctl("help", "traceroute") == cpnctl("trace", "--help")
    assert cpnctl("version")[:2] == (0, f"cpnctl {__version__}\n")


@pytest.mark.parametrize(
    ("word", "hint"),
    [("stats", "cpnctl counters"), ("up", "systemctl start cpnd"), ("xyzzy", "cpnctl help")],
)
def test_an_unknown_command_gets_a_way_forward(cpnctl, daemon, word, hint):
    ran = cpnctl(word)
    assert ran.code == 2 and "is no command" in ran.err and f"`{hint}`" in ran.err


@pytest.mark.parametrize("address", ["10.77.0.2", "10.77.0.2/24", "FD77:0::2"])
def test_an_address_stands_for_its_node(cpnctl, daemon, address):
    for command in ("peers",), ("trace",), ("ping", "-c", 1):
        assert cpnctl(*command, address, "--json").json["destination"] == "paris"


@pytest.mark.parametrize(
    ("address", "cause"),
    [("192.0.2.9", "behind one; did you mean 'paris'"), ("198.51.100.2", "outside the overlay")],
)
def test_a_node_is_not_pinged_in_place_of_another_host(cpnctl, daemon, address, cause):
    ran = cpnctl("ping", address)
    assert ran.code == 2 and cause in ran.err


def test_a_failed_probe_exits_with_1_and_gives_the_cause(cpnctl, daemon):
    for command in ("trace",), ("ping", "-c", 1):
        ran = cpnctl(*command, "paris")
        assert ran.code == 1 and "wrong key" in ran.out


def test_pubkey_doubts_a_public_key(cpnctl, tmp_path):
    (key := tmp_path / "key").write_text(cpnctl("genkey").out)
    assert cpnctl("pubkey", key).err == ""
    key.write_text("vZ3Zf9cPV6+29JEmg+IQgBhcVIKMGG1OA/tsHFco7Xg=")
    assert "may be a public key" in cpnctl("pubkey", key).err


def helps(command, parent=None):
    context = command.context_class(command, parent=parent, info_name=command.name)
    yield command.get_help(context)
    for name in command.list_commands(context) if hasattr(command, "commands") else ():
        yield from helps(command.get_command(context, name), context)


def test_no_help_shows_a_python_type():
    lab = use_plain_help(typer.main.get_command(build_app()))
    texts = [*helps(build_command()), *helps(lab)]
    assert len(texts) > 30
    for text in texts:
        assert "--help" in text
        assert not re.search(r"<\w[\w\[\] ]*>|list\[|\b(bool|str|int|float|None)\b", text)


@pytest.fixture(scope="module")
def state():
    a, b, c, d = LONG
    simulation = Simulation(sketch([(a, b, 5), (b, d, 5), (a, c, 9), (c, d, 9), (a, d, 90)]))
    flow(simulation, a, d)
    simulation.run(2)
    node, state = simulation.nodes[a], {"events": []}
    for topic in "links", "routes", "rnn", "explain", "counters":
        state |= node.query(topic, {"destination": d}, simulation.now)
    state["status"] = node.query("status", {}, simulation.now) | {"engine": "python"}
    for row in state["links"]:
        row["remote"] = "[2001:db8:1234:5678:9abc:def0:1234:5678]:7470"
        row |= {"direct": False, "transport": "udp"}
    return state


def top(state):
    (board := Board()).add(state)
    return board.blocks(50)


def printed(blocks, width):
    console = Console(file=io.StringIO(), width=width)
    for block in blocks:
        console.print(block, crop=False)
    return console.file.getvalue()


@pytest.mark.parametrize("width", [60, 80, 100])
@pytest.mark.parametrize("view", [views.links, views.routes, views.rnn, views.explain, top])
def test_a_narrow_terminal_splits_no_word(state, view, width):
    narrow, wide = (printed(view(state), each) for each in (width, 10_000))
    tables = re.sub(r"No room for[^;]*;\s+a\s+pipe\s+shows\s+all\.|─", "", narrow)
    assert set(re.split(r"[\s,]+", tables)) <= set(re.split(r"[\s,]+", wide))
    assert max(map(len, narrow.splitlines())) <= width and LONG[1] in narrow


@pytest.mark.parametrize("view", [views.links, top])
def test_a_busy_link_shows_its_figures_at_80_columns(state, view):
    figures = {"measured_s_ago": 0.3, "rate_mbps": 38.2, "queue_ms": 4.25, "repeats": 1207}
    link = state["links"][0] | figures | {"peer": "paris", "load_mbps": 35.1}
    nat = [{"uplink": "eth1", "nat": "random", "seen_as": ["192.0.2.1:4000"]}]
    text = printed(view(state | {"links": [link], "nat": nat}), 80)
    assert re.search(r"paris .* 0\.3 +35\.1 +38\.2 +4\.25 +(1207|0)\b", text)
    assert "NAT: eth1: random, seen as 192.0.2.1:4000" in text


@pytest.mark.parametrize("words", [["cpnctl"], ["cpnlab"], ["cpnlab", "bench"]], ids=" ".join)
def test_no_command_gives_the_list_of_commands(words):
    done = subprocess.run([*program(words[0]), *words[1:]], capture_output=True, text=True)
    assert f"Usage: {' '.join(words)}" in done.stderr and "Example: " in done.stderr
