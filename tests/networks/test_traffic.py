"""Traffic matrices in a scenario."""

import pytest

from cpnd.files import InputError
from cpnlab.scenario import bind, load_scenario
from cpnlab.sim import simulate
from cpnlab.sweep.parameters import parse_axis, plan_points
from tests.networks.samples import SNDLIB, SNDLIB_XML

LINKS = "a,b,delay_ms,rate_mbps\nOslo,Hamar,1,2\nHamar,Trondheim,1,4\n"
DEMANDS = "from,to,mbps\nOslo,Trondheim,3\nHamar,Oslo,1\n"


@pytest.fixture
def scenario(tmp_path):
    def write(keys='matrix = "demands"', demands=DEMANDS, network="net.csv"):
        (tmp_path / "net.csv").write_text(LINKS)
        (tmp_path / "demands").write_text(demands)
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
    ],
    ids=["list", "SNDlib", "SNDlib XML", "no header", "spreadsheet", "units", "square"],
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
        ({"demands": "graph { a -- b }"}, "no demands"),
    ],
)
def test_faults_are_named(scenario, given, cause):
    with pytest.raises(InputError, match=rf"scenario.toml: line \d+, \[\[traffic\]\] 1.*{cause}"):
        load_scenario(scenario(**given))
