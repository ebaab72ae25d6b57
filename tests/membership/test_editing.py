"""Edits and merges keep a file's comments, however it is laid out."""

from random import Random

import pytest

from cpnd.config import NodeConfig, parse_network
from cpnd.files.syntax import comments
from cpnd.keys import encode_key, public_key
from cpnd.membership.changes.difference import changes, describe
from cpnd.membership.changes.document import File
from cpnd.membership.changes.editing import (
    spare_stand_ins,
    with_nodes,
    with_settings,
    without_nodes,
)
from cpnd.membership.changes.merging import merge
from cpnd.membership.changes.places import Places
from cpnd.membership.daemon.edits import setting


def key(number):
    return encode_key(public_key(bytes([number]) * 32))


def keys(number, name, *more):
    return [f"id = {number}", f'name = "{name}"', f'public_key = "{key(number)}"', *more]


NODES = [
    keys(1, "a", 'endpoint = "a.example"', 'addresses = ["10.77.0.1/24"]'),
    keys(2, "b", "exit = true"),
    keys(3, "c", 'use_exit = "B"'),
]
LINKS = '[[link]]\nbetween = ["a", "b"]\n[link.back]\nrate_mbps = 5\n'
LINKS += '[[link]]\nbetween = ["a", "c"] # spoke\n'
CLASS = '# pinned\n[[class]]\nname = "x"\npath = ["a", "b", "c"]\n'
CLASS += 'avoid_links = [\n["a", "c"], # dear\n]\n'


def tables(header, spell=str):
    return "".join(f"{header}\n" + "".join(f"{spell(k)}\n" for k in node) + "\n" for node in NODES)


LAYOUTS = {
    "plain": tables("[[node]]"),
    "quoted": tables('  [[ "node" ]] # one'),
    "capitals": tables("[[Node]]", lambda line: line.replace("use_exit", "Use-Exit")),
    "plural": tables("[[nodes]]"),
    "inline": "node = [ # all\n" + "".join(f"  {{ {', '.join(n)} }},\n" for n in NODES) + "]\n",
}


def load(text):
    return File(text, parse_network(text, "test", complete=True))


def difference(old, new):
    return [*describe(old.network, new.network, changes(old.network, new.network))]


@pytest.fixture(params=LAYOUTS)
def file(request):
    return load(f"# Ours\n\n{LAYOUTS[request.param]}\n# links\n\n{LINKS}\n{CLASS}\n# the end")


def joined(file, number=9):
    node = NodeConfig(id=number, name=f"n{number}", public_key=key(number))
    return load(with_nodes(file, [node], file.network.nodes[0]))


def test_a_join_a_rename_and_a_removal_keep_the_comments(file):
    grown = joined(file)
    assert difference(file, grown) == ["+ node n9", "+ link n9 - a"]
    renamed = load(with_settings(grown, {2: {"name": "bé", "subnets": ["10.1.0.0/16"]}}))
    assert renamed.network.node("c").use_exit == ("bé",)
    assert renamed.network.classes[0].path == ("a", "bé", "c")
    assert renamed.network.links[0].back.rate_mbps == 5
    shrunk = load(without_nodes(renamed, [renamed.network.node("n9")]))
    assert difference(renamed, shrunk) == ["- node n9", "- link n9 - a"]
    assert comments(shrunk.text) == comments(file.text)


def test_a_stand_in_keeps_the_place_of_an_exit_and_of_a_hop_until_none_needs_it(file):
    after = load(without_nodes(file, [file.network.node("b")]))
    stand_in = after.network.node("b (removed)")
    assert key(2) not in after.text and not stand_in.addresses and stand_in.exit
    assert (
        after.network.node("c").use_exit == after.network.classes[0].path[1:2] == (stand_in.name,)
    )
    assert spare_stand_ins(after.network) == []
    free = load(with_settings(after, {3: {"use_exit": None}}).replace('path = ["a"', "# ["))
    assert spare_stand_ins(free.network) == [stand_in]


def test_an_exit_that_is_written_as_a_subnet_stays_one_until_it_is_unset():
    text = tables("[[node]]").replace("exit = true", 'subnets = "0.0.0.0/0"')
    file = load(setting("b", ["subnets+=10.1.0.0/16"], load(text.replace("use_exit", "#"))).text)
    assert file.network.node("b").subnets == ("10.1.0.0/16",)
    assert file.network.node("c").use_exit == ("b",)
    assert not load(setting("b", ["exit=no"], file).text).network.node("b").exit
    removed = load(without_nodes(file, [file.network.node("b")]))
    assert removed.network.node("c").use_exit == ("b (removed)",)


def test_the_last_link_does_not_leave_a_mesh_behind(file):
    assert not load(without_nodes(file, file.network.nodes[1:])).network.is_mesh


def test_edits_of_different_things_merge(file):
    voice = '\n# for calls\n[[class]]\nname = "voice"\ndscp = [46]\n'
    ours = load("mtu = 1300 # small\n" + with_settings(file, {1: {"uplinks": ["eth0"]}}) + voice)
    theirs = joined(joined(load(with_settings(file, {1: {"subnets": ["10.1.0.0/16"]}}))), 8)
    theirs = load("keepalive_s = 5 # a forgetful NAT\n" + theirs.text)
    text, conflicts = merge(file, ours, theirs)
    assert conflicts == [] and difference(theirs, load(text)) == difference(file, ours)
    assert [node.name for node in load(text).network.nodes] == ["a", "b", "c", "n9", "n8"]
    assert set(comments(text)) == {*comments(ours.text), *comments(theirs.text)}


def test_edits_of_one_thing_clash_and_a_removal_stands(file):
    base = joined(file)
    one, other = (load(with_settings(base, {9: {"area": area}})) for area in (1, 2))
    assert merge(base, one, other).conflicts == ["area of node n9"]
    removed = load(without_nodes(base, [base.network.node("n9")]))
    for pair in (one, removed), (removed, one):
        text, conflicts = merge(base, *pair)
        assert len(conflicts) == 1 and key(9) not in text


def test_random_edits_of_separate_nodes_merge_as_if_made_in_turn():
    def edited(file, edits):
        for number, kind in edits:
            node = file.network.find(f"n{number}")
            if node is None:
                file = joined(file, number)
            elif kind:
                file = load(with_settings(file, {number: {"area": kind}}))
            else:
                file = load(without_nodes(file, [node]))
        return file

    random = Random(1)
    for _ in range(25):
        asides = ("", "", "", "\n", "  ", "# [[node]]\n", "\n# a note\n\n")
        text = edited(load(LAYOUTS["plain"] + LINKS), [(n, 0) for n in range(10, 15)]).text
        base = load("".join(random.choice(asides) + line for line in text.splitlines(True)))
        edits = [(number, random.randrange(3)) for number in random.sample(range(10, 19), 6)]
        text, conflicts = merge(base, edited(base, edits[:3]), edited(base, edits[3:]))
        assert conflicts == [] and difference(edited(base, edits), load(text)) == []


def test_the_address_that_has_been_free_longest_goes_first():
    first = NodeConfig(id=1, name="a", addresses="10.77.0.1/29")
    places = Places([first], first, 300, ["10.77.0.5", "10.77.0.2", "10.77.0.3"])
    assert [places.take()[1][0][8] for _ in range(5)] == [*"46523"]
