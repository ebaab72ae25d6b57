"""Traffic matrices in a scenario."""

import gzip
import random
import time

import pytest

from cpnd.files import InputError
from cpnlab.netns.loads.traffic import _send_times
from cpnlab.results import FlowRecord
from cpnlab.scenario import bind, load_scenario
from cpnlab.sim import simulate
from cpnlab.sweep.parameters import parse_axis, plan_points
from tests.lab.networks.samples import REPETITA_DEMANDS, SNDLIB, SNDLIB_XML

LINKS = "a,b,delay_ms,rate_mbps\nOslo,Hamar,1,2\nHamar,Trondheim,1,4\n"
DEMANDS = "from,to,mbps\nOslo,Trondheim,3\nHamar,Oslo,1\n"
SERIES = "0 0 0.5 0.1 0 0 0 0 0\n0 0 0 0.1 0 0 0 0 0\n0 0 1 0.1 0 0 0 0 0\n"


@pytest.fixture
def scenario(tmp_path):
    def write(keys='matrix = "demands"', demands=DEMANDS, network="net.csv"):
        (tmp_path / "net.csv").write_text(LINKS)
        (tmp_path / "demands").write_bytes(
            demands if isinstance(demands, bytes) else demands.encode()
        )
        text = f'network = "{network}"\nseconds = 3\n[[traffic]]\n{keys}\n'
        (path := tmp_path / "scenario.toml").write_text(text)
        return path

    return write


def rates(path):
    flows = load_scenario(path)[0].flows
    return {(f.source, f.destination): round(f.pps * f.bytes * 8e-6, 3) for f in flows}


@pytest.mark.parametrize(
    "demands",
    [
        DEMANDS,
        SNDLIB,
        SNDLIB_XML,
        "Oslo Trondheim 3\nHamar Oslo 1\n",
        "Peak hour\n\nDemand (kbps);Source;Target;Note\n3000,0;oslo;Trondheim;x\n1000;Hamar;Oslo\n",
        "src,dst,rate\nOslo,Trondheim,375 kB/s\nHamar,Oslo,0.5\nHamar,Oslo,0.5\nOslo,Oslo,9\n",
        ",Oslo,Hamar,Trondheim,Total\nOslo,0,0,3,3\nHamar,1,0,-,1\nTrondheim,0,0,0,0\n",
        REPETITA_DEMANDS,
        "9 0 2 1 9 0 0 0 9\n9 0 4e0 1 9 0 0 0 9\n",
        "0;2,5;1;0;0;0\n0;3,5;1;0;0;0\n",
        ",0,1,2,3,4,5,6,7,8\n2004-03-01 00:00,0,0,3,1,0,0,0,0,0\n",
    ],
    ids=lambda text: repr(text[:20]),
)
def test_each_demand_becomes_a_flow(scenario, demands):
    assert rates(scenario(demands=demands)) == {("Oslo", "Trondheim"): 3, ("Hamar", "Oslo"): 1}


def test_a_total_and_the_largest(scenario):
    assert list(rates(scenario('matrix = "demands"\ntotal_mbps = 2')).values()) == [1.5, 0.5]
    assert rates(scenario('matrix = "demands"\nlargest = 1')) == {("Oslo", "Trondheim"): 3}


@pytest.mark.parametrize(("percent", "is_lossy"), [(90, False), (115, True)])
def test_a_load_is_that_of_the_fullest_link(scenario, percent, is_lossy):
    path = scenario(f'matrix = "demands"\nload_percent = {percent}\npattern = "cbr"')
    heavy, light = simulate(*load_scenario(path))["flows"]
    assert (heavy["loss_percent"] > 2, light["loss_percent"]) == (is_lossy, 0)


def test_a_series_is_played_over_the_run(scenario):
    path = scenario('matrix = "demands"\npattern = "cbr"\nbytes = 1250', SERIES)
    loaded, network = load_scenario(path)
    changing, steady = simulate(loaded, network)["flows"]
    sent = [sum(p["sent"] for p in changing["timeline"] if int(p["at"]) == s) for s in range(3)]
    assert sent == pytest.approx([50, 0, 100], abs=1) and steady["sent"] == 30
    record = FlowRecord(loaded.flows[0].model_copy(update={"stop": 3}), time.monotonic() + 60)
    real = [int(at - record.origin + 1e-6) for at in _send_times(record, random.Random(1))]
    assert [real.count(second) for second in range(3)] == pytest.approx(sent, abs=1)


def test_some_rows_of_a_series(scenario):
    path = scenario('matrix = "demands"\nrows = [2, 3]\ntotal_mbps = 6', SERIES)
    assert rates(path) == {("Oslo", "Trondheim"): 5, ("Hamar", "Oslo"): 1}
    assert load_scenario(path)[0].flows[0].profile == (0, 2)


def test_abilenes_series_as_it_is_published(scenario):
    """Each measurement, in 100 bytes per five minutes, has four estimates after it."""
    row = "".join(f"   {375_000 * pair:.7e}" + "   9.0000000e+09" * 4 for pair in range(144))
    path = scenario(demands=gzip.compress(f"{row}\n{row}\n".encode()), network="sndlib/abilene")
    found = rates(path)
    assert (len(found), found["ATLAM5", "CHINng"], found["WASHng", "ATLAM5"]) == (132, 2, 132)


def test_nodes_with_numbers_for_names_keep_them(scenario, tmp_path):
    (tmp_path / "numbers.csv").write_text("a,b\n2,0\n0,1\n")
    path = scenario(demands=REPETITA_DEMANDS, network="numbers.csv")
    assert rates(path) == {("0", "2"): 3, ("1", "0"): 1}


def test_sndlib_by_name(scenario):
    path = scenario('matrix = "sndlib/abilene"\ntotal_mbps = 500', network="sndlib/abilene")
    assert len(found := rates(path)) == 132 and sum(found.values()) == pytest.approx(500, 0.001)


def test_gravity_is_a_product_of_shares_and_follows_its_seed(scenario):
    keys = 'matrix = "gravity"\ntotal_mbps = 1e4'
    found = rates(scenario(keys, network="ring:12"))
    crossed = found["n1", "n3"] * found["n2", "n4"] / (found["n1", "n4"] * found["n2", "n3"])
    assert len(found) == 132 and crossed == pytest.approx(1, 0.02)
    assert found != rates(scenario(keys + "\nseed = 2", network="ring:12"))
    largest = rates(scenario(keys + "\nlargest = 9", network="ring:12"))
    assert set(largest) == set(sorted(found, key=found.get)[-9:])


def test_a_sweep_varies_the_load_without_the_file(scenario, tmp_path):
    path = scenario('matrix = "demands"\nload_percent = 1')
    low, high = plan_points(path, [parse_axis("traffic.load_percent=20,60")])
    (tmp_path / "demands").unlink()
    assert bind(low.scenario, low.network)[0] == low.scenario
    assert high.scenario.flows[0].pps == pytest.approx(3 * low.scenario.flows[0].pps, 0.001)


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"keys": 'matrix = "gravity"'}, "give load_percent or total_mbps"),
        ({"keys": 'matrix = "absent.csv"'}, "no such file"),
        ({"keys": 'matrix = "demands"\nclass = "voice"'}, "no class is named"),
        ({"keys": 'matrix = "gravity"\nload_percent = 5', "network": "ring:4"}, "links with rates"),
        ({"keys": 'matrix = "gravity"\ntotal_mbps = 5', "network": "ring:900"}, "largest = "),
        ({"demands": DEMANDS.replace("Hamar", "Hammar")}, "did you mean 'Hamar'"),
        ({"demands": DEMANDS.replace("3", "lots")}, "demands: line 2.*not a number"),
        ({"demands": DEMANDS.replace("3", "1e9")}, "scale the matrix"),
        ({"demands": "a,b,delay_ms\nOslo,Hamar,4"}, "one column must hold the amounts"),
        ({"demands": SERIES, "network": "ring:4"}, "have 3 nodes, and the network 4"),
        ({"demands": SERIES + "0 0 1 1 0\n"}, "line 4: this matrix has 5 cells"),
        ({"demands": SERIES.replace("0.5", "#REF!")}, "line 1.*not a number"),
        ({"demands": SERIES.replace("0.5", "inf")}, "line 1.*infinite"),
        ({"demands": SERIES + "0 0 -1 1 0 0 0 0 0\n"}, "line 4.*negative"),
        ({"demands": SERIES, "keys": 'matrix = "demands"\nrows = [2, 4]'}, "the last is 3"),
        ({"demands": REPETITA_DEMANDS.replace(" 2 3000", " 3 3000")}, "no node has the number 3"),
        ({"demands": "graph { a -- b }"}, "no demands"),
    ],
)
def test_faults_are_named(scenario, given, cause):
    with pytest.raises(InputError, match=rf"scenario.toml: line \d+, \[\[traffic\]\] 1.*{cause}"):
        load_scenario(scenario(**given))
