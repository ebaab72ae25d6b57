"""A program written against the last release keeps working. That release says what it offered."""

import re
import sys
from pathlib import Path

import pytest

from cpnd.membership.changes.difference import KINDS
from cpnd.membership.changes.review import uses_new_keys
from tests.compatibility.checks import json_of, output_of

SURFACE = Path(__file__).with_name("surface.py")
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


@pytest.fixture(scope="module")
def surfaces(release):
    page = release.source / "docs/api.md"
    today = "env", "CPND_UNCOMPILED=1", sys.executable  # compiled functions show no signature
    old, new = (json_of(*python, SURFACE, page) for python in (release.python(), today))
    assert [Path(each["at"]).is_relative_to(release.packages) for each in (old, new)] == [1, 0]
    return old, new


def accepts_every_call(old, new):
    """Each is a list of parameters: name, kind and default."""
    positional = [each[0] for each in old if each[1] in POSITIONAL]
    now = {name: (kind, default) for name, kind, default in new}
    added = [now[name] for name in now.keys() - {each[0] for each in old}]
    return (
        [each[0] for each in new if each[1] in POSITIONAL][: len(positional)] == positional
        and all(name in now and default in ("required", now[name][1]) for name, _, default in old)
        and all(default != "required" or kind.startswith("VAR_") for kind, default in added)
    )


def test_names_flags_and_keys_remain(surfaces):
    old, new = surfaces
    known = {
        "api": "cpnd.routing.base.Router.send",
        "flags": "cpnlab bench forwarding --rounds VALUE",
        "keys": "network.class.copies",
    }
    for part, example in known.items():
        assert example in old[part]
        assert sorted({*old[part]} - {*new[part]}) == []
    assert {"cpnd --check", "cpnd-ga --seed", "cpnd-cre --listen"} <= {*old["flags"]}
    changed = {
        name: (parameters, new["api"][name])
        for name, parameters in old["api"].items()
        if parameters is not None and not accepts_every_call(parameters, new["api"][name] or [])
    }
    assert changed == {}


def test_publish_knows_which_keys_that_release_reads(surfaces):
    old, new = surfaces
    for path in (each.split(".") for each in new["keys"] if each.startswith("network.")):
        *kind, key = path[1:]
        if len(kind) < 2 and key not in KINDS:
            assert uses_new_keys("".join(kind), [key]) == (".".join(path) not in old["keys"]), path


def test_the_examples_of_its_api_page_print_the_same(release):
    page = (release.source / "docs/api.md").read_text()
    load, run, *_ = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert output_of(sys.executable, "-P", "-c", load + run, cwd=release.source).splitlines() == [
        "['london', 'paris', 'rome', 'laptop'] ('192.0.2.0/24',)",
        "['a', 'c', 'd']",
    ]


def test_its_example_plugin_still_routes(release, tmp_path):
    page = (release.source / "docs/research/plugins.md").read_text()
    for name, text in re.findall(r"`([\w.]+)`:\n\n```\w+\n(.*?)```", page, re.DOTALL):
        (tmp_path / name).write_text(text)
    (package := tmp_path / "beacons-1.dist-info").mkdir()
    (package / "METADATA").write_text("Name: beacons\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[cpnd.routing]\nbeacons = beacons:Beacons\n")
    cpnlab = "env", f"PYTHONPATH={tmp_path}", Path(sys.executable).with_name("cpnlab")
    (flow,) = json_of(*cpnlab, "sim", tmp_path / "scenario.toml", "--json")["flows"]
    assert [each["path"] for each in flow["paths"]] == [["a", "b", "d"], ["a", "c", "d"]]
    assert flow["received"] > 0.85 * flow["sent"]
