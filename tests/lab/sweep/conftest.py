import json

import pytest
from typer.testing import CliRunner

from cpnlab.main import build_app

SCENARIO = """
network = "ring:3:delay_ms=5:loss_percent=2"
routing = "distance-vector"
seconds = 2

[[flow]]
from = "n1"
to = "n2"
pattern = "poisson"

[[flow]]
from = "n2"
to = "n3"
pps = 20
"""


@pytest.fixture
def scenario(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ring.toml").write_text(SCENARIO)
    return tmp_path / "ring.toml"


@pytest.fixture
def cpnlab(scenario):
    """Run a command on the scenario, in this process, and return its JSON."""

    def run(command, *arguments, exit_code=0):
        arguments = [command, str(scenario), "--json", "--jobs", "1", *arguments]
        finished = CliRunner().invoke(build_app(), arguments, catch_exceptions=False)
        assert finished.exit_code == exit_code, finished.stderr
        return json.loads(finished.stdout)

    return run
