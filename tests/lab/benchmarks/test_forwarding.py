import json
import subprocess

import pytest

from cpnlab.benchmarks.forwarding.comparison import judge
from cpnlab.netns import program


def bench(*arguments):
    command = [*program("cpnlab"), "bench", "forwarding", *arguments]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


def figures(tcp, udp, ping):
    return {"tcp_gbps": tcp, "udp_kpps": udp, "ping_ms": ping}


def test_each_row_is_judged_against_its_own_best_peer():
    samples = {
        "veth": figures([20], [200], [0.05]),
        "cpnd": figures([1, 4.4, 9], [60], [0.5]),
        "nebula": figures([2], [10], [0.4]),
        "tinc": figures([1], [30], [0.6]),
    }
    assert [(claim.measured, claim.holds) for claim in judge(samples, 2)] == [
        ("2.20× that of nebula", True),
        ("2.00× that of tinc", True),
        ("1.25× that of nebula", False),
    ]
    assert not judge({name: samples[name] for name in ("veth", "cpnd")}, 2)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [(["--only", "nebul"], "nebula"), (["--wireguard-go", "missing"], "not a program")],
)
def test_bad_options_are_refused(arguments, complaint):
    done = bench(*arguments)
    assert done.returncode == 2 and complaint in done.stderr


@pytest.mark.root
def test_it_measures_real_daemons():
    done = bench("--part=hosts", "--only=cpnd", "--rounds=1", "--seconds=1", "--json")
    assert done.returncode == 0, done.stderr
    (row,) = json.loads(done.stdout)["tables"][0]["rows"]
    assert row["overlay"] == "cpnd"
    assert all(row[name] > 0 for name in ("tcp_gbps", "udp_kpps", "ping_ms", "cpu_s_per_gbit"))
