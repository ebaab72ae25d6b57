"""The build: nobody runs a stale or a missing binary, and compiling changes no result."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from cpnd import compiled
from cpnlab.netns.process import program

ROOT = Path(__file__).parent.parent
SCENARIO = """
seconds = 3
network = "diamond"
flow = [{from = "a", to = "d", pps = 300}, {from = "d", to = "a", protocol = "tcp"}]
event = [
    {at = 0, link = ["a", "b"], rate_mbps = 5, loss_percent = 3},
    {at = 0, link = ["a", "c"], rate_mbps = 2},
    {at = 2, link = ["b", "d"], state = "down"},
]
"""


def run(*command, folder=ROOT, **environment):
    environment = {**os.environ, **environment}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def checkout(tmp_path):
    for name in "cpnd", "testbed/cpnlab":
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in "setup.py", "pyproject.toml", "README.md":
        shutil.copy(ROOT / name, tmp_path)
    return tmp_path


def test_an_edit_stops_the_stale_binary_and_runs_uncompiled(checkout):
    show = sys.executable, "-c", "import cpnd.engine.table as t; print(t.__file__)"
    assert run(*show, folder=checkout).stdout.strip().endswith(".so")
    with open(checkout / "cpnd/engine/table.py", "a") as file:
        file.write("print('edited')\n")
    refused = run(*show, folder=checkout)
    assert refused.returncode and not refused.stdout and "Traceback" not in refused.stderr
    assert "cpnd/engine/table.py has changed" in refused.stderr and "make build" in refused.stderr
    assert run(*show, folder=checkout, CPND_UNCOMPILED="1").stdout.startswith("edited")


def test_a_new_pxd_counts_as_a_change(checkout):
    assert not compiled.stale_sources(str(checkout))
    (checkout / "cpnd/engine/events.pxd").touch()
    assert compiled.stale_sources(str(checkout)) == [
        "cpnd/engine/events.pxd",
        "cpnd/engine/events.py",
    ]


def test_a_build_without_a_compiler_says_what_to_install(checkout):
    build = "-m", "pip", "wheel", "--no-deps", "--wheel-dir", checkout / "dist", checkout
    done = run(sys.executable, *build, CC="/nonexistent/cc")
    assert done.returncode and "apt install gcc" in done.stdout + done.stderr
    assert not list((checkout / "dist").glob("*.whl"))


def test_a_run_gives_the_same_result_uncompiled(tmp_path):
    (scenario := tmp_path / "scenario.toml").write_text(SCENARIO)
    command = *program("cpnlab"), "sim", scenario, "--json"
    results = run(*command), run(*command, CPND_UNCOMPILED="1")
    assert '"received"' in results[0].stdout, results[0].stderr
    assert results[0].stdout == results[1].stdout, results[1].stderr


def test_the_playbook_sends_hosts_every_source_that_is_compiled():
    plugin = (ROOT / "testbed/ansible/plugins/action/cpnd_pack_source.py").read_text()
    suffixes = {Path(each).suffix for each in compiled.sources(ROOT)}
    assert {each for each in suffixes if f'"{each}"' not in plugin} == set()
