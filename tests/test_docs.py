"""The manual's links lead somewhere, and its references cover what the programs offer."""

import re
import shlex
from pathlib import Path

import pytest
import typer

from cpnd import config
from cpnd.ctl.main import build_command
from cpnd.daemon.history import metrics
from cpnd.daemon.main import build_parser
from cpnd.engine.interface import DROP_REASONS
from cpnd.files.tables import keys_of, lists_of
from cpnd.host.forwarder.engine import HOST_DROP_REASONS
from cpnd.protocol import node
from cpnlab.main import build_app
from cpnlab.scenario import Event, Flow, Scenario
from cpnlab.traffic_matrix import Traffic

ROOT = Path(__file__).parents[1]
PAGES = {path: path.read_text() for path in (ROOT / "README.md", *ROOT.glob("docs/**/*.md"))}
CODE_BLOCK = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)
NETWORK_TABLES = config.Network, *(table for _, table in lists_of(config.Network))


def page(name):
    return PAGES[ROOT / "docs" / name]


def links(path):
    prose = re.sub(r"`[^`\n]*`", "", CODE_BLOCK.sub("", PAGES[path]))
    for target in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = target.partition("#")
        yield (path.parent / name).resolve() if name else path, anchor


def anchors(path):
    headings = re.findall(r"^#+ (.+)", CODE_BLOCK.sub("", PAGES.get(path, "")), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", each.lower()).replace(" ", "-") for each in headings}


def code_words(text):
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", text.replace("```", "`")))))


def test_links_lead_to_files_and_headings():
    broken = [
        f"{path.name}: {target.name}#{anchor}"
        for path in PAGES
        for target, anchor in links(path)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_the_readme_lists_every_page():
    readme = ROOT / "README.md"
    assert PAGES.keys() - {target for target, _ in links(readme)} == {readme}


def test_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("cpnd/**/*.py"), *ROOT.glob("testbed/**/*.py"), *ROOT.glob("etc/**/*.*")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", path.read_text())}
    assert named and {name for name in named if ROOT / name not in PAGES} == set()


def test_the_network_files_page_lists_its_keys_and_no_others():
    text = page("operators/network-file.md")
    tables = re.findall(r"^\| Key \|.*?\n\n", text, re.MULTILINE | re.DOTALL)
    cells = re.findall(r"^\| (.*?) \|", "".join(tables), re.MULTILINE)
    keys = {key for table in NETWORK_TABLES for key in keys_of(table)}
    assert code_words(" ".join(cells)) - keys <= {"NAME"}
    assert keys - code_words(text + page("research/lab.md")) == set()


@pytest.mark.parametrize("table", [Scenario, Flow, Event, Traffic])
def test_each_key_of_a_scenario_is_described(table):
    text = page("research/lab.md") + page("research/topologies.md")
    assert keys_of(table) - code_words(text) == set()


def test_each_command_and_each_flag_of_the_daemon_is_described():
    assert build_command().commands.keys() - code_words(page("operators/cpnctl.md")) == set()
    flags = set(re.findall(r"^  (--[\w-]+)", build_parser().format_help(), re.MULTILINE))
    assert flags - code_words(page("operators/operations.md")) == {"--version"}


def test_each_drop_reason_and_metric_is_described():
    reasons = {*DROP_REASONS, *node.DROP_REASONS, *HOST_DROP_REASONS}
    assert reasons - code_words(page("operators/cpnctl.md")) == set()
    names = {name for fields in (metrics._LINK, metrics._ROUTE) for name, _, _ in fields.values()}
    assert names - code_words(page("operators/history.md")) == set()


def test_the_commands_in_examples_exist_with_their_flags():
    programs = {"cpnctl": build_command(), "cpnlab": typer.main.get_command(build_app())}
    pattern = r"^(?:\$ )?(?:sudo )?(cpnctl|cpnlab) ([^#|<>\\\n]+)"
    examples = [each for text in PAGES.values() for each in re.findall(pattern, code(text), re.M)]
    unknown = [
        f"{program} {line}"
        for program, line in examples
        if not accepts(programs[program], shlex.split(line))
    ]
    assert len(examples) > 30 and unknown == []


def code(text):
    return "\n".join(CODE_BLOCK.findall(text))


def accepts(command, words):
    """cpnctl takes any topic for a command, and what follows `cpnlab exec` is not its own."""
    known = {"--help"}
    for word in words:
        known.update(flag for each in command.params for flag in (*each.opts, *each.secondary_opts))
        if word.startswith("--") and word.partition("=")[0] not in known:
            return False
        if word[0] != "-" and hasattr(command, "commands"):
            command = (
                command.get_command(None, word) or command.get_command(None, "show") or command
            )
        if command.name == "exec":
            break
    return not hasattr(command, "commands") or words[0].startswith("-")
