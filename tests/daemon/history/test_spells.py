"""What the history makes of a simulated network's troubles."""

import pytest

from cpnd.daemon.history.journal import Journal
from cpnd.daemon.history.report import Question, report
from cpnd.daemon.history.store import Store
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, flow

EPOCH = 1_800_000_000
LINE = [("a", "d", 10)]


class Watched:
    """A simulation in which node a keeps a history, as its daemon would."""

    def __init__(self, folder, links, laptop=None, **tables):
        made = sketch(links, **tables)
        nodes = [n.model_copy(update={"exit": n.name != laptop}) for n in made.nodes]
        self.simulation = Simulation(made.replace(nodes=nodes))
        host, self.store = self.simulation.hosts["a"], Store(folder / "history")
        if laptop:  # the simulator gives every node an endpoint
            nodes = [n.model_copy(update={"endpoint": None}) for n in host.node.network.nodes]
            host.node.network = host.node.network.replace(nodes=nodes)
        self.journal = Journal(host.node, host.engine, EPOCH)

    def run(self, seconds):
        for _ in range(seconds):
            self.simulation.events.clear()
            self.simulation.run(1)
            for at, name, kind, details in self.simulation.events:
                if name == "a":
                    self.journal.add_event({"time": EPOCH + at, "event": kind, **details})
            self.journal.look(EPOCH + self.simulation.now)

    def spoil(self, near, far, seconds, one_way=False, **changes):
        wires = self.simulation.wires(near, far) + self.simulation.wires(far, near) * (not one_way)
        before = {key: getattr(wires[0], key) for key in changes}
        for figures, lasting in (changes, seconds), (before, 15):
            for wire in wires:
                wire.change(figures)
            self.run(lasting)

    def answer(self, node=None):
        self.store.write(self.journal.take())
        asked = Question(EPOCH, EPOCH + self.simulation.now, 1000, node)
        with self.store.opened() as database:
            return report(database, asked, self.journal.ongoing)

    def spells(self, **wanted):
        return [each for each in self.answer()["spells"] if wanted.items() <= each.items()]


def calling(folder, links, **options):
    watched = Watched(folder, links, **options)
    flow(watched.simulation, pps=50, bytes=200)
    flow(watched.simulation, "d", "a", pps=50, bytes=200)
    watched.run(10)
    return watched


def test_ten_seconds_of_loss_are_named_with_their_repairs(tmp_path):
    watched = calling(tmp_path, LINE)
    watched.spoil("a", "d", 10, loss_percent=25)
    for trouble in "loss_out", "loss_in":
        (spell,) = watched.spells(trouble=trouble)
        assert spell["start"] - EPOCH == pytest.approx(10, abs=1.1)
        assert spell["duration_s"] == pytest.approx(10, abs=2)
        assert spell["loss_percent"] == pytest.approx(25, abs=7) and not spell["ongoing"]
    (spell,) = watched.spells(trouble="loss_out")
    assert spell["repeats"] > 80 and f"sent {spell['repeats']} packets again" in spell["actions"]
    answer = watched.answer()
    (link,), (route,) = answer["links"], answer["routes"]
    assert (answer["step_s"], route["destination"], route["class"]) == (1, "d", "default")
    assert max(link["loss_percent"][2:9] + link["loss_percent"][23:]) == 0
    assert min(link["worst_loss_percent"][11:19]) > 10
    assert route["load_mbps"][5] == pytest.approx(50 * 228 * 8e-6, rel=0.25)
    assert route["delay_ms"][5] == pytest.approx(10, abs=0.5)


def test_loss_is_told_by_its_direction(tmp_path):
    watched = calling(tmp_path, LINE)
    watched.spoil("d", "a", 5, one_way=True, loss_percent=25)
    assert [each["trouble"] for each in watched.spells()] == ["loss_in"]


def test_an_outage_is_timed_and_its_move_is_named(tmp_path):
    watched = calling(tmp_path, DIAMOND)
    watched.spoil("a", "b", 6, up=False)
    (spell,) = watched.spells(peer="b")
    assert spell["trouble"] == "down" and spell["duration_s"] == pytest.approx(6, abs=2)
    assert spell["actions"] == ["moved default traffic for d to a > c > d"]
    assert [each["peer"] for each in watched.answer("c")["links"]] == ["c"]


def test_trouble_beyond_the_first_link_is_the_routes(tmp_path):
    watched = calling(tmp_path, DIAMOND[:2])
    watched.spoil("b", "d", 10, delay_ms=200)
    (spell,) = watched.spells(trouble="delay")
    assert spell["destination"] == "d" and spell["actions"] == ["kept traffic on it"]
    assert (spell["usual_delay_ms"], spell["worst_delay_ms"]) == pytest.approx((10, 205), rel=0.1)


def test_a_late_look_shows_the_load_that_was(tmp_path):
    watched = calling(tmp_path, LINE)
    watched.simulation.run(4)
    watched.run(1)
    loads = watched.answer()["routes"][0]["load_mbps"]
    assert loads[10:15] == pytest.approx([loads[5]] * 5, rel=0.05)


def test_slight_loss_is_no_spell(tmp_path):
    watched = calling(tmp_path, LINE, each={"loss_percent": 0.3, "jitter_ms": 3})
    watched.run(60)
    assert watched.spells() == []


@pytest.mark.parametrize(("laptop", "spells"), [("d", []), (None, [("down", True)])])
def test_a_laptop_that_leaves_is_no_outage(tmp_path, laptop, spells):
    watched = Watched(tmp_path, LINE, laptop)
    watched.run(2)
    watched.simulation.stop_node("d", goodbye=True)
    watched.run(5)
    assert [(each["trouble"], each["ongoing"]) for each in watched.spells()] == spells
    assert watched.answer()["events"][-1]["event"] == "link_down"
