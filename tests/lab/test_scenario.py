import pytest

from cpnd.files import InputError
from cpnlab.generate import complete, flow_marking
from cpnlab.networks import sketch
from cpnlab.scenario import Flow, load_scenario
from tests.lab.helpers import EXAMPLES

HEAD = 'network = "diamond"\n'
FLOW = HEAD + '[[flow]]\nfrom = "a"\n'
EVENT = HEAD + "[[event]]\nat = 1\n"


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.toml")), ids=lambda path: path.stem)
def test_the_examples_load(path):
    scenario, _ = load_scenario(path)
    assert scenario.flows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seconds = 5", "network: name a network file"),
        ('network = "nowhere.toml"', "line 1, network: "),
        (HEAD + "secnds = 5", "line 2, secnds: unknown key; did you mean 'seconds'?"),
        (HEAD + "seconds = 0", "line 2, seconds: should be greater than 0"),
        (HEAD + "seconds = nan", "line 2, seconds: should be a finite number"),
        (HEAD + 'routing = "cpm"', "line 2, routing: unknown routing 'cpm'; did you mean 'cpn'?"),
        (HEAD + "format = 2", "this release reads format 1"),
        (HEAD + "[parameters.cpn]\nnonsense = 1", "line 3, parameters.cpn.nonsense: unknown key"),
        (HEAD + "[[flow]", "not valid TOML"),
        (FLOW, "line 2, [[flow]] 1, to: this value is missing"),
        (FLOW + 'to = "e"', "line 4, [[flow]] 1, to: no node is named 'e'"),
        (FLOW + 'to = "A"', "line 4, [[flow]] 1, to: a flow needs two different nodes"),
        (FLOW + 'to = "d"\nbytes = 8', "line 5, [[flow]] 1, bytes: should be greater than or"),
        (FLOW + 'to = "d"\nclass = "voice"', "line 5, [[flow]] 1, class: no class is named"),
        (FLOW + 'to = "d"\nstart = 5\nstop = 2', "line 6, [[flow]] 1, stop: a flow must stop"),
        (EVENT + "delay_ms = 5", "line 2, [[event]] 1: an event needs either `link` or `node`"),
        (EVENT + 'node = "b"', "line 2, [[event]] 1: nothing changes"),
        (EVENT + 'link = ["a", "d"]\nstate = "down"', "line 4, [[event]] 1, link: 'a' has no link"),
        (EVENT + 'link = ["a", "b"]\nnumber = 1\nstate = "up"', "are numbered 0"),
        (EVENT + 'node = "b"\nloss_percent = 101', "line 5, [[event]] 1, loss_percent: should be"),
    ],
)
def test_a_bad_scenario_is_refused_with_file_place_and_cause(tmp_path, text, message):
    path = tmp_path / "bad.toml"
    path.write_text(text)
    with pytest.raises(InputError) as refusal:
        load_scenario(path)
    assert str(refusal.value).startswith(f"{path}: ")
    assert message in str(refusal.value)


def test_flags_override_the_file_and_take_the_blame():
    path = EXAMPLES / "failover.toml"
    scenario, network = load_scenario(path, seed=7, seconds=None, routing="cpn-classic")
    assert (scenario.seed, scenario.seconds, network.routing) == (7, 20, "cpn-classic")
    with pytest.raises(InputError, match=r"^--seconds: should be greater than 0"):
        load_scenario(path, seconds=-1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_reads_the_same_as_windows_saves_it_and_in_any_case(tmp_path, encoding):
    original, path = EXAMPLES / "failover.toml", tmp_path / "saved.toml"
    text = original.read_text().replace('"a"', '"A"').replace("pps", "PPS").replace("down", "Down")
    path.write_text(text, encoding=encoding, newline="\r\n")
    assert load_scenario(path) == load_scenario(original)


def test_generated_values_keep_clear_of_given_ones_and_of_real_hosts():
    given = {"name": "b", "id": 1, "addresses": ["10.77.0.2/16"], "endpoint": "real.example:1"}
    network, keys = complete(sketch([("a", "b", 1)], nodes=["a", given]), seed=1)
    a, b = network.nodes
    assert (a.id, a.addresses[0]) == (2, "10.77.0.3/16")
    assert (b.id, b.addresses) == (1, ("10.77.0.2/16",))
    assert "real.example" not in b.endpoint
    assert keys["a"] != keys["b"]


def test_a_flow_is_marked_to_fall_in_its_class_and_no_earlier_one():
    classes = [
        {"name": "low", "ports": "9000-9005"},
        {"name": "voice", "dscp": 46},
        {"name": "hidden", "dscp": 46},
    ]
    network, _ = complete(sketch([("a", "b", 1)], classes=classes), seed=1)

    def marks(name):
        marking = flow_marking(network, Flow(source="a", destination="b", class_name=name))
        return marking.dscp, marking.port

    assert [marks(name) for name in ("default", "low", "voice")] == [
        (0, 9006),
        (0, 9000),
        (46, 9006),
    ]
    with pytest.raises(ValueError, match="falls in class 'hidden'"):
        marks("hidden")


def test_a_network_file_is_not_taken_for_a_scenario():
    with pytest.raises(InputError, match="belongs in a network file"):
        load_scenario(EXAMPLES.parent / "network.toml")
