"""cpnctl's command line and tables, against a server that gives set answers."""

import json

import pytest

from cpnd.ctl import cbr
from cpnd.ctl.commands.live import sparkline
from cpnd.files import InputError
from tests.common.serving import serving

AWKWARD = "[red]:smile:\x1b]0;x\x07"


def answer(topic, arguments):
    if topic == "echo":
        return arguments
    if topic == "directory":
        return {"nodes": [{"name": each} for each in ("paris", "p $(x)", "rome")], "classes": []}
    if topic == "table":
        rows = [{"path": ["a", AWKWARD], "delay_ms": 1.234, "unused": None}, {"rate_bps": 2.5e6}]
        return {"alive": True, AWKWARD: rows, "nested": {"depth": 2}}
    raise InputError(f"nothing on {topic!r}")


@pytest.fixture
def socket_path(tmp_path, monkeypatch):
    monkeypatch.setenv("CPND_SOCKET", str(tmp_path / "s"))
    with serving(tmp_path / "s", answer):
        yield tmp_path / "s"


def test_options_go_before_or_after_any_topic(cpnctl, socket_path, monkeypatch):
    monkeypatch.setenv("CPND_SOCKET", str(socket_path.with_name("absent")))
    words, options = ("echo", "7", "n=2", "--class", "voice"), ("--json", "--socket", socket_path)
    expected = {"destination": "7", "n": 2, "class": "voice"}
    assert cpnctl(*options, *words).json == cpnctl(*words, *options).json == expected
    ran = cpnctl("status")
    assert (ran.code, ran.out) == (1, "") and "no daemon is running" in ran.err


def test_any_answer_becomes_tables_and_names_stay_text(cpnctl, socket_path):
    lines = [" ".join(line.split()) for line in cpnctl("table").out.splitlines()]
    shown = r"[red]:smile:\x1b]0;x\x07"
    assert [line for line in lines if line.strip("─")] == [
        *("alive yes", shown, "path delay ms rate", f"a > {shown} 1.23 -", "- - 2.5 Mbit/s"),
        *("Nested", "depth 2"),
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("lnks", "did you mean `cpnctl links`"),
        ("echo a b", "given twice"),
        ("send rome --pps nan", "--pps"),
        ("capture - --json", "takes standard output"),
    ],
)
def test_bad_input_exits_with_2(cpnctl, socket_path, words, cause):
    ran = cpnctl(*words.split())
    assert (ran.code, ran.out) == (2, "") and cause in ran.err


@pytest.mark.parametrize(("line", "offered"), [("rou", "routes"), ("trace p", "paris")])
def test_the_shell_completes_commands_and_nodes(cpnctl, socket_path, monkeypatch, line, offered):
    monkeypatch.setenv("_CPNCTL_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"cpnctl {line}")
    monkeypatch.setenv("COMP_CWORD", str(len(line.split())))
    assert cpnctl().out.splitlines() == [offered]


def test_a_sparkline_starts_from_zero_and_shows_gaps():
    assert sparkline([0, 4, None, 7], 0, "").plain.lstrip() == "▁▅ █"


def test_the_sink_measures_a_known_flow():
    ended = []
    sink = cbr.Sink(ended.append)
    for sequence, delay_ms in (0, 10), (2, 26), (1, 10), (2, 99), (3, 10):
        sink.receive(cbr.HEADER.pack(cbr.DATA, 7, sequence, 0), "a", delay_ms * 1_000_000)
    end = cbr.HEADER.pack(cbr.END, 7, 5, 0)
    assert sink.receive(end, "a", 0) is None  # a reply would be larger than this
    assert json.loads(sink.receive(end.ljust(cbr.END_BYTES), "a", 0)[4:]) == {
        "sent": 5,
        "received": 4,
        "loss_percent": 20,
        "reordered": 1,
        "duplicates": 1,
        "delay_ms": {"mean": 14, "p50": 10, "p99": 26},
        "jitter_ms": 1.816,  # 0, then 1, 1.9375 and 1.81640625
    }
    for flow in range(3 * cbr.MAX_FLOWS):
        sink.receive(cbr.HEADER.pack(cbr.DATA, flow, 0, 0), "b", 0)
    assert (len(ended), len(sink.flows)) == (1, cbr.MAX_FLOWS)
