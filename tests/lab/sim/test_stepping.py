"""A run step by step, and the Gymnasium environment on it."""

import re
from pathlib import Path

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

from cpnd.files import InputError
from cpnlab.gym import RoutingEnv
from cpnlab.scenario import load_scenario
from cpnlab.sim import Run, simulate

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs/research/stepping.md").read_text()
STEPS, LEARNING = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)
SCENARIO = """
network = "net.csv"
seconds = 3
flow = [{from = "a", to = "c", pps = 100}, {from = "b", to = "a", protocol = "tcp", stop = 1}]
event = [{at = 1.25, node = "a", state = "down"}, {at = 1.3, node = "a", state = "up"}]
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "net.csv").write_text("a,b,delay,rate\na,b,5,2\nb,c,5,2\nb,c,20,2\nx,y,1,1\n")
    (path := tmp_path / "scenario.toml").write_text(SCENARIO)
    return path


def test_steps_add_up_to_the_run_that_takes_none(scenario):
    run, steps = Run(*load_scenario(scenario)), []
    while not run.done:
        steps.append(run.step(0.4))
    udp, tcp = zip(*steps, strict=True)
    result = run.finish()
    assert result == simulate(*load_scenario(scenario)) == run.finish()
    assert (len(steps), run.now, sum(each.sent for each in udp)) == (8, 3, 300)
    assert udp[-1].delay_ms == pytest.approx(19, abs=1) and udp[-1].mbps == pytest.approx(0.82, 0.1)
    assert 1 < tcp[1].mbps < 2 and tcp[-1].delay_ms is None


def test_an_event_of_the_callers_is_checked_and_reported(scenario):
    run = Run(*load_scenario(scenario))
    for keys, cause in (
        ({"link": ["a", "c"], "state": "down"}, "no link"),
        ({"node": "a", "loss_percent": 200}, "loss_percent"),
        ({"node": "a"}, "nothing changes"),
    ):
        with pytest.raises(InputError, match=cause):
            run.apply(**keys)
    run.step(0.5)
    run.apply(link=["A", "b"], state="down")
    run.step(0.7)
    assert not run.query("b", "links")["links"][0]["up"]
    assert run.finish()["events"][0] == {"at": 0.5, "link": ["a", "b"], "state": "down"}


def test_the_manuals_examples(monkeypatch, capsys):
    monkeypatch.chdir(ROOT)
    exec(STEPS, {})
    assert capsys.readouterr().out == "2.0 ['a', 'c', 'd'] 20\n"
    exec(LEARNING, {})
    first, *_, last = map(int, re.findall(r"(\d+) ms", capsys.readouterr().out))
    assert first > 30 and last < 28  # the first path alone gives 48, and no agent less than 15


@pytest.mark.filterwarnings("error")
def test_gymnasiums_checker(scenario):
    check_env(gymnasium.make("cpnlab/Routing-v0", scenario=scenario).unwrapped)


def test_actions_pick_among_parallel_links_and_outlast_a_restart(scenario):
    env = RoutingEnv(scenario, step_s=0.5)
    assert list(env.action_space.nvec) == [2, 1] and env.paths[0] == [["a", "b", "c"]] * 2
    for choice, delay_ms in (0, 19), (1, 34):
        seen, _ = env.reset(seed=1)
        assert list(seen["paths"][0, :, 1]) == [0, 0, 1, 1]
        for _ in range(6):
            seen, reward, _, is_over, _ = env.step([choice, 0])
        assert is_over and seen["flows"][0, 0] == pytest.approx(delay_ms, abs=5) and reward < 0
        assert env.run.finish()["flows"][1]["goodput_mbps"] > 0.5
    with pytest.raises(InputError, match="is not in"):
        env.step([2, 0])
    scenario.write_text(SCENARIO.replace('to = "c"', 'to = "x"'))
    with pytest.raises(InputError, match="no path leads from 'a' to 'x'"):
        RoutingEnv(scenario)
