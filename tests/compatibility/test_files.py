"""Files that earlier releases shipped or wrote open whole, and today's JSON has their fields."""

import json
import sys

from cpnd.config import load_network
from cpnlab.netns import program
from cpnlab.report import write_reports
from tests.compatibility.checks import json_of, keeps, lost_fields, output_of

LOAD_EXAMPLES = """
import json, pathlib
from cpnd.config import load_network
from cpnlab.scenario import load_scenario

etc = pathlib.Path("etc")
loaded = {path: load_scenario(path) for path in etc.glob("scenarios/*.toml")}
for path in etc / "network.toml", *etc.glob("scenarios/networks/*.toml"):
    loaded[path] = [load_network(path)]
dump = lambda table: table.model_dump(mode="json", by_alias=True, exclude_none=True)
print(json.dumps({str(path): [*map(dump, tables)] for path, tables in loaded.items()}))
"""


def test_their_networks_and_scenarios_mean_the_same(any_release):
    pythons = any_release.python(), [sys.executable, "-P"]
    old, new = (json_of(*python, "-c", LOAD_EXAMPLES, cwd=any_release.source) for python in pythons)
    assert len(old) >= 9
    assert [path for path in old if not keeps(old[path], new[path])] == []


def test_the_network_and_keys_that_it_makes_are_accepted(first_release, tmp_path):
    init = "init", "london=198.51.100.1", "paris.example.org:7000", "laptop=", "--json"
    (folder := tmp_path / "today").mkdir()
    old = json_of(*first_release.program("cpnctl"), *init, cwd=tmp_path)
    assert lost_fields(old, json_of(*program("cpnctl"), *init, cwd=folder)) == []

    london = load_network(tmp_path / "network.toml", complete=True).node("london")
    derived = json_of(*program("cpnctl"), "pubkey", "london.key", "--json", cwd=tmp_path)
    assert derived["public_key"] == london.public_key
    check = "--config", "network.toml", "--key", "london.key", "--check"
    assert "this host is london" in output_of(*program("cpnd"), *check, cwd=tmp_path)


def test_a_result_keeps_its_fields_and_an_old_one_makes_a_report(any_release, tmp_path):
    sim = "sim", any_release.source / "etc/scenarios/failover.toml", "--seconds", 4, "--json"
    old = json_of(*any_release.program("cpnlab"), *sim)
    new = json_of(*program("cpnlab"), *sim)
    assert lost_fields(old, new) == []
    assert new["format"] == 1

    write_reports([page := tmp_path / "old.html", sheet := tmp_path / "old.csv"], old)
    assert "<html" in page.read_text()
    assert str(old["flows"][0]["sent"]) in sheet.read_text()


def test_a_sweep_keeps_its_fields_and_goes_on_in_an_old_journal(first_release, tmp_path):
    journal = tmp_path / "runs.sweep.jsonl"
    sweep = (
        "sweep",
        first_release.source / "etc/scenarios/failover.toml",
        "--vary",
        "flow.pps=20,40",
    )
    sweep += "--seconds", 1, "--seeds", 2, "--jobs", 1, "--journal", journal, "--json"
    old = json_of(*first_release.program("cpnlab"), *sweep)
    kept = journal.read_text()
    assert lost_fields(old, json_of(*program("cpnlab"), *sweep)) == []

    # Other code may give other results, so the runs are made again, and the old ones stay.
    assert journal.read_text().startswith(kept)
    entries = [json.loads(line) for line in journal.read_text().splitlines()[1:]]
    assert len(entries) == 8
    assert lost_fields(entries[:4], entries[4:]) == []
