"""Which changes expose traffic, and so need --yes."""

import pytest

from cpnd.config import parse_network
from cpnd.membership.changes.exposure import exposures
from tests.membership.test_editing import keys


def network(a="", c="", classes=""):
    nodes = keys(1, "a", a), keys(2, "b", "exit = true"), keys(3, "c", c), keys(4, "d")
    text = "".join("[[node]]\n" + "\n".join(lines) + "\n" for lines in nodes)
    for each in filter(None, classes.split("|")):
        name, *lines = each.strip().split("; ")
        text += f'[[class]]\nname = "{name}"\n' + "\n".join(lines) + "\n"
    return parse_network(text, "test", complete=True)


def check(old, new, expected):
    found = list(exposures(old, new))
    assert len(found) == bool(expected) and expected in "".join(found)


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ('subnets = "10.1.0.0/16"', "", "10.1.0.0/16 will follow each host's own routes"),
        ('subnets = "10.1.0.0/16"', 'subnets = "10.1.0.0/17"', "in clear"),
        ('subnets = "10.1.0.0/16"', 'subnets = "10.0.0.0/8"', ""),
        ('subnets = "10.1.0.0/16"', 'subnets = ["10.1.0.0/17", "10.1.128.0/17"]', ""),
        ('subnets = ["10.1.0.0/16", "fd01::/64"]', 'subnets = "10.1.0.0/16"', "fd01::/64"),
        ('addresses = "10.77.0.1/24"', 'addresses = "10.78.0.1/24"', "10.77.0.0/24"),
        ('addresses = "10.77.0.1/24"', 'addresses = "10.77.0.9/24"', ""),
        ('use_exit = "b"', "", "a loses its exit"),
        ('use_exit = "b"', "exit = true", "a loses its exit"),
        ('use_exit = "b"', 'use_exit = "b"\nexit_fallback = true', "while its exit is down"),
    ],
)
def test_a_change_to_a_node(before, after, expected):
    check(network(a=before), network(a=after), expected)


def test_a_subnet_may_move_to_another_gateway():
    check(network(a='subnets = "10.1.0.0/16"'), network(c='subnets = "10.1.0.0/16"'), "")


def test_an_avoided_node_may_get_another_id():
    old = network(classes='safe; avoid_nodes = "d"')
    nodes = [*old.nodes[:3], old.nodes[3].model_copy(update={"id": 9})]
    check(old, old.replace(nodes=nodes), "")


AVOIDS, PINNED = 'avoid_nodes = "b"', 'path = ["a", "b", "c"]'
SAFE = f"safe; dscp = [10, 12]; {AVOIDS}"


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (SAFE, "safe; dscp = [10, 12]", "class safe may take a way that it has avoided"),
        (SAFE, "", "falls to class default"),
        (SAFE, SAFE.replace("10, ", ""), "falls to class default"),
        (SAFE, SAFE.replace("10, 12", ""), "falls to class default"),
        (SAFE, f"{SAFE}; ports = 22", "falls to class default"),
        (SAFE, f"ssh; ports = 22 | {SAFE}", "falls to class ssh"),
        (f"{SAFE} | ssh; ports = 22", f"ssh; ports = 22 | {SAFE}", "falls to class ssh"),
        (f"ssh; ports = 22 | {SAFE}", f"ssh; ports = [22, 23] | {SAFE}", "falls to class ssh"),
        (f"default; {AVOIDS}", f"default; {AVOIDS} | ssh; ports = 22", "falls to class ssh"),
        (f'x; sources = "10.0.0.0/8"; {AVOIDS}', f'x; sources = "::/0"; {AVOIDS}', "default"),
        (f"x; {PINNED}", 'x; path = ["a", "b", "d"]', "class x loses its fixed path"),
        (f"x; {PINNED}", 'x; path = ["c", "d", "a"]', ""),
        (f"ssh; ports = 22 | {SAFE}", f"ssh; ports = 22; copies = 2 | {SAFE}", ""),
        (SAFE, f"voice; dscp = 46 | {SAFE} | ssh; ports = 22", ""),
        (SAFE, SAFE.replace("safe", "renamed").replace("10", "9, 10"), ""),
        (SAFE, f"default; {AVOIDS}", ""),
    ],
)
def test_a_change_to_the_classes(before, after, expected):
    check(network(classes=before), network(classes=after), expected)
