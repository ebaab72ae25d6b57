"""The units, and `make install` into a staging folder. `make test-deploy` runs them for real."""

import os
import re
import subprocess
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).resolve().parents[1]
UNIT = "usr/local/lib/systemd/system/cpnd.service"
CONFIG = "etc/cpnd/network.toml"
# Stands in for Python and for pip, which would fetch from PyPI. It makes an empty environment.
PYTHON = """#!/bin/sh
[ "$2" != venv ] || { mkdir -p "$3/bin"; cp "$0" "$3/bin/python"; }
"""


@pytest.fixture
def stage(tmp_path):
    (tmp_path / "python").write_text(PYTHON)
    (tmp_path / "python").chmod(0o755)
    return tmp_path / "a stage"


def make(stage, target, *settings):
    python = f"SYSTEM_PYTHON={stage.parent / 'python'}"
    command = ["make", "-C", CHECKOUT, target, f"DESTDIR={stage}", python, *settings]
    return subprocess.run(command, capture_output=True, text=True)


def files_in(stage):
    found = (Path(folder, name) for folder, _, names in os.walk(stage) for name in names)
    return {str(path.relative_to(stage)) for path in found}


@pytest.mark.parametrize(
    "unit", ["cpnd.service", "cpnd-guard.service", "cpnd-ga.service", "cpnd-hosts.service"]
)
def test_a_unit_is_little_exposed(unit):
    command = ["systemd-analyze", "security", "--offline=true", CHECKOUT / "systemd" / unit]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 2.5


def test_uninstall_removes_all_that_install_made(stage):
    for _ in range(2):
        assert make(stage, "install", "PREFIX=/opt/cpn").returncode == 0
    assert {UNIT, CONFIG, "opt/cpn/bin/cpnctl"} <= files_in(stage)
    assert "ExecStart=/opt/cpn/bin/cpnd\n" in (stage / UNIT).read_text()
    assert make(stage, "uninstall", "PREFIX=/opt/cpn").returncode == 0
    assert files_in(stage) == set()


def test_a_users_files_are_neither_replaced_nor_removed(stage):
    (stage / CONFIG).parent.mkdir(parents=True)
    (stage / CONFIG).write_text("there before")
    make(stage, "install")
    (stage / UNIT).write_text("edited since")
    for target in ("install", "uninstall"):
        assert f"Kept your /{UNIT}" in make(stage, target).stdout
        assert (stage / CONFIG).read_text() == "there before"
        assert (stage / UNIT).read_text() == "edited since"
    assert files_in(stage) == {UNIT, CONFIG}


@pytest.mark.parametrize("taken", ["usr/local/bin/cpnctl", "usr/local/lib/cpnd/notes"])
def test_another_installation_is_refused_before_anything_changes(stage, taken):
    (stage / taken).parent.mkdir(parents=True)
    (stage / taken).write_text("mine")
    done = make(stage, "install")
    assert done.returncode and "is not from `make install`" in done.stderr
    make(stage, "uninstall")
    assert files_in(stage) == {taken}
