"""How rules are written and refused, what they mean, and what a change of them does."""

from pathlib import Path

import pytest

from cpnd.access.changes import access_changes
from cpnd.access.reading import may
from cpnd.common.identity import refuse_unknown_words
from cpnd.config import load_network, parse_network
from cpnd.files import InputError
from cpnd.membership.changes.document import File
from cpnd.membership.changes.editing import with_settings, without_nodes
from cpnlab.generate import complete
from cpnlab.networks import dump_network
from tests.access.packets import ICMP, TCP, UDP, company, rule

EXAMPLE = (Path(__file__).parents[2] / "etc/network.toml").read_text()
RULE = (
    '\n[[allow]]\nfrom = ["london", "rome"]\nto = ["paris"]\nprotocol = "tcp"\nports = [443, 80]\n'
)


def write(tmp_path, rule):
    (path := tmp_path / "network.toml").write_text(EXAMPLE + RULE + rule)
    return path


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('from = ["london", "rome"]', 'from = ["londno"]', "did you mean 'london'"),
        ('from = ["london", "rome"]', "from = []", "name at least one"),
        ('from = ["london", "rome"]', 'form = ["rome"]', "unknown key; did you mean 'from'"),
        ('to = ["paris"]', 'to = ["10.0.0.1/8"]', "host bits"),
        ('to = ["paris"]', 'to = ["10.0.0.256"]', "not an address"),
        ('to = ["paris"]', 'to = ["paris:443"]', "no node has the name or tag"),
        ('protocol = "tcp"', 'protocol = "tpc"', "unknown protocol"),
        ("ports = [443, 80]", "ports = [70000]", "not a port"),
        ("ports = [443, 80]", 'ports = ["90-80"]', "not a port"),
        ("ports = [443, 80]", "ports = []", "an empty list allows nothing"),
        (
            'protocol = "tcp"\nports = [443, 80]',
            'ports = 1\nprotocol = "icmp"',
            "icmp has no ports",
        ),
    ],
)
def test_a_bad_rule_is_refused_with_its_line_and_cause(tmp_path, old, new, cause):
    line = (EXAMPLE + RULE + RULE[: RULE.index(old)]).count("\n") + 1
    path = write(tmp_path, RULE.replace(old, new))
    with pytest.raises(InputError, match=rf"line {line}, \[\[allow\]\] 2, .*{cause}"):
        refuse_unknown_words(path.read_text(), path, load_network(path))


def test_a_rule_as_people_type_it_reads_the_same(tmp_path):
    typed = '[[Allow]]\nFrom = "london, rome"\nTO = " paris"\nprotocol = ["TCP"]\nports = "443 80"'
    first, second = load_network(write(tmp_path, typed)).rules
    assert first == second


@pytest.mark.parametrize(
    ("rules", "question", "by"),
    [
        ([], ("guest", "db", TCP, 22), "the file has no"),
        ([rule("Guests", "WEB", ports=443)], ("guest", "web", UDP, 443), "[[allow]] 1"),
        ([rule("guests", "web", ports=443)], ("guest", "web", None, None), "[[allow]] 1"),
        ([rule("guests", "web", ports=443)], ("guest", "web", ICMP, None), None),
        ([rule("guests", "web", ports=443)], ("web", "guest", TCP, 443), None),
        ([rule("guests", "tag:web")], ("guest", "web", TCP, 443), None),
        ([rule("*", "web", protocol="icmp")], ("fd01::9", "web", 58, None), "[[allow]] 1"),
        ([rule("staff", "office")], ("ann", "192.168.1.9", TCP, 22), None),
        ([rule("office", "web")], ("192.168.1.9", "web", TCP, 22), None),
        ([rule("web", "db")], ("ann", "192.0.2.1", TCP, 22), "use_exit of ann"),
        ([rule("web", "db")], ("guest", "192.0.2.1", TCP, 22), None),
        ([rule("ann", ["0.0.0.0/0", "::/0"])], ("ann", "db", TCP, 22), None),
    ],
)
def test_who_may_reach_what(rules, question, by):
    answer = may(company(*rules), *question)
    assert answer["allowed"] == bool(by)
    for row in answer["addresses"]:
        assert [each["rule"][: len(by or "")] for each in row["by"]] == [by] * bool(by)


STAFF, WEB = rule("staff", "servers"), rule("guests", "web", protocol="tcp", ports=443)


@pytest.mark.parametrize(
    ("new", "lines"),
    [
        (company(WEB, rule("ann", "db"), rule("ann", "web")), []),
        (
            company(STAFF, WEB | {"ports": "443, 8000-8080"}),
            ["guest gains access to web: tcp 8000-8080"],
        ),
        (
            company(STAFF | {"protocol": "tcp", "ports": 22}, WEB),
            ["ann loses access to web, db: everything but tcp 22"],
        ),
        (
            company(STAFF, WEB, guest={"tags": ["staff"]}),
            [
                "guest gains access to web: everything but tcp 443",
                "guest gains access to db: everything",
            ],
        ),
        (
            company(STAFF, WEB, rule("servers", "192.168.1.7", ports=631)),
            ["web, db gain access to 192.168.1.7/32: tcp, udp, sctp 631"],
        ),
        (
            company(STAFF, WEB, rule("fd77::3", "db", protocol="icmp")),
            ["office (fd77::3) gains access to db: icmp"],
        ),
    ],
)
def test_a_change_is_told_as_who_gains_and_who_loses(new, lines):
    assert access_changes(company(STAFF, WEB), new) == lines


def test_the_first_rule_takes_all_else_away():
    lines = access_changes(company(), company(STAFF))
    assert lines and all(" lose" in line for line in lines)
    assert any(line.startswith("ann loses") and "web" not in line for line in lines)


def test_renaming_and_removing_a_node_change_no_other_access():
    names = {"web": {"tags": ["web"]}, "db": {"tags": ["web"]}, "office": {"tags": ["guest"]}}
    network = company(rule(["ann", "guest"], "web"), rule("Ann", "guest"), **names)
    file = File(dump_network(network := complete(network, 1)[0]), network)

    def sides(text):
        return [(each.sources, each.destinations) for each in parse_network(text, "new").rules]

    renamed = with_settings(file, {1: {"name": "www"}, 4: {"name": "anna"}, 5: {"name": "bob"}})
    assert sides(renamed) == [(("anna", "guest", "bob"), ("web",)), (("anna",), ("guest", "bob"))]
    assert access_changes(network, parse_network(renamed, "new")) == []
    gone = [network.node(name) for name in ("web", "ann")]
    assert sides(without_nodes(file, gone)) == [(("guest",), ("web",))]


def test_the_last_rule_outlasts_the_only_node_that_it_names():
    network = complete(company(rule("guest", "web")), 1)[0]
    text = without_nodes(File(dump_network(network), network), [network.node("guest")])
    assert not may(parse_network(text, "new"), "ann", "web", None, None)["allowed"]
