"""The examples of docs/api.md run as they are written."""

import re
from pathlib import Path

from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.simulated import DIAMOND, SLOW, flow

ROOT = Path(__file__).parents[1]
PAGE = (ROOT / "docs/api.md").read_text()
LOAD, RUN, _, GOAL = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)


def test_loading_a_network_and_running_a_scenario(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(LOAD + RUN, {})
    assert capsys.readouterr().out.splitlines() == [
        "['london', 'paris', 'rome', 'laptop'] ('192.0.2.0/24',)",
        "['a', 'c', 'd']",
    ]


def test_a_goal_from_another_package(tmp_path, monkeypatch):
    (tmp_path / "my_goals.py").write_text(GOAL)
    (package := tmp_path / "my_goals-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: my-goals\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[cpnd.goals]\nplayout = my_goals:playout\n")
    monkeypatch.syspath_prepend(tmp_path)
    links = [("a", "b", 10, {"jitter_ms": 10}), ("b", "d", 5), *DIAMOND[2:]]
    simulation = Simulation(sketch(links, classes=[{"name": "default", "goal": "playout"}]))
    flow(simulation, pps=50)
    simulation.run(8)
    assert simulation.path("a", "d") == SLOW
