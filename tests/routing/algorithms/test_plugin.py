"""Runs the example in docs/research/plugins.md, as a package found by its entry point."""

import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[3] / "docs/research/plugins.md"
FILES = dict(re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", PAGE.read_text(), re.DOTALL))


@pytest.fixture
def installed(tmp_path):
    """The page's files, and the metadata that an installer would write for its pyproject.toml."""
    for name, text in FILES.items():
        (tmp_path / name).write_text(text)
    project = tomllib.loads(FILES["pyproject.toml"])["project"]
    metadata = tmp_path / f"{project['name'].replace('-', '_')}-{project['version']}.dist-info"
    metadata.mkdir()
    (metadata / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    lines = []
    for group, entries in project["entry-points"].items():
        lines += [f"[{group}]", *(f"{name} = {target}" for name, target in entries.items())]
    (metadata / "entry_points.txt").write_text("\n".join(lines))
    return tmp_path


def simulate(folder):
    path = os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))
    return subprocess.run(
        [Path(sys.executable).with_name("cpnlab"), "sim", folder / "scenario.toml", "--json"],
        env=os.environ | {"PYTHONPATH": path},
        capture_output=True,
        text=True,
    )


def test_the_example_is_under_60_lines():
    assert len(FILES["beacons.py"].splitlines()) < 60


def test_the_example_routes_around_the_failure(installed):
    done = simulate(installed)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    (flow,) = result["flows"]
    assert result["routing"] == "beacons"
    assert [each["path"] for each in flow["paths"]] == [["a", "b", "d"], ["a", "c", "d"]]
    assert flow["received"] > 0.85 * flow["sent"]


def test_the_examples_parameters_are_checked(installed):
    scenario = installed / "scenario.toml"
    scenario.write_text(scenario.read_text().replace("interval_s", "interval"))
    done = simulate(installed)
    assert done.returncode == 2
    assert "did you mean 'interval_s'" in done.stderr
