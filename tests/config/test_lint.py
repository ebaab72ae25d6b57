"""Network files that load, and earn a warning."""

from pathlib import Path

import pytest

from cpnd.config import load_network
from cpnd.config.lint import MAX_WARNINGS, file_warnings

EXAMPLE = Path(__file__).parents[2] / "etc/network.toml"
TEXT = EXAMPLE.read_text()
MESH = "".join(f'[[node]]\nname = "{name}"\nendpoint = "{name}.example"\n' for name in "abcd")
LINK = '[[link]]\nbetween = ["a", "b"]\nrate_mbps = 10\n'


@pytest.fixture
def warnings(tmp_path):
    def check(text, encoding="utf-8"):
        (path := tmp_path / "network.toml").write_text(text, encoding)
        return file_warnings(path, load_network(path))

    return check


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("dscp = [46]", "dscp = []", "matches no packet"),
        ('{ "delay+loss" = 1, jitter = 4 }', '"jitter"', "has no delay in it"),
        ('ports = [873, "9101-9103"]', "ports = []", "matches no packet"),
        ('subnets = ["192.0.2.0/24"]', 'subnets = ["192.168.1.0"]', '"192.168.1.0/24"'),
        ('subnets = ["192.0.2.0/24"]', 'subnets = ["2001:db8:1::"]', '"2001:db8:1::/64"'),
        ('destinations = ["192.0.2.0/24"]', 'destinations = "10.1.0.0"', "has no length"),
        ('"198.51.100.2:7470"', '"London.example.org"', "both 'london' and 'paris'"),
        ('"203.0.113.2:7470"', '"[2001:db8:0::3]"', "both 'rome' and 'paris'"),
        ('"198.51.100.2:7470"', '"0.0.0.0:7470"', "nobody can call"),
        ("10.77.0.3/24", "10.77.0.255/24", "broadcast"),
        ("10.77.0.3/24", "10.77.0.0/24", "the subnet itself"),
        ('subnets = ["192.0.2.0/24"]', 'subnets = "0.0.0.0/0"', "exit = true"),
        ("fd77::3/64", "::1/128", "loopback"),
    ],
)
def test_a_doubtful_value_is_named_with_its_line(warnings, old, new, cause):
    line = TEXT[: TEXT.index(old)].count("\n") + 1
    first = warnings(TEXT.replace(old, new, 1))[0]
    assert f"network.toml: line {line}," in first and cause in first


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        MESH,
        "mesh = true\n" + MESH + LINK,
        "mesh = false\n" + MESH + LINK,
        TEXT.replace('subnets = ["192.0.2.0/24"]', 'subnets = ["192.168.1.0/32"]'),
        TEXT.replace('destinations = ["192.0.2.0/24"]', 'destinations = "10.1.0.7"'),
        TEXT.replace("10.77.0.3/24", "10.77.0.255/16").replace("10.77.0.4/24", "10.78.0.0/31"),
        TEXT + '[[class]]\nname = "default"\ngoal = "delay"\n[[class]]\nname = "rest"\n',
    ],
    ids=range(8),
)
def test_a_sound_file_has_none(warnings, text):
    assert warnings(text) == []


def test_one_link_in_a_mesh_cuts_off_the_others(warnings):
    (warning,) = warnings(MESH + LINK)
    assert "no link leads to 'c', 'd'" in warning and "mesh = true" in warning
    (warning,) = warnings(MESH + LINK + LINK.replace('"a", "b"', '"c", "d"'))
    assert "no link joins 'c', 'd' to 'a'" in warning


@pytest.mark.parametrize(
    ("rule", "cause"),
    [
        ('dscp = 46\nprotocol = "udp"', "'voice' stands before it"),
        ('protocol = "tcp"\nports = 9102\ndestinations = "192.0.2.128/25"', "'backup' stands"),
        ('protocol = "icmp"\nports = 7', "its protocol has none"),
        ('sources = "10.0.0.0/8"\ndestinations = "fd00::/8"', "version of IP"),
    ],
)
def test_a_class_that_nothing_can_match(warnings, rule, cause):
    (warning,) = warnings(f'{TEXT}[[class]]\nname = "late"\n{rule}\n')
    assert "no packet can be in class 'late'" in warning and cause in warning


def test_a_code_page_is_reported_only_where_a_value_depends_on_it(warnings):
    assert warnings(TEXT + "# Москва\n", "cp1251") == []
    (warning,) = warnings(TEXT.replace("paris", "zürich"), "cp1252")
    assert "Windows-1252, as in 'zürich'" in warning


def test_the_list_is_bounded(warnings):
    nodes = "".join(f'[[node]]\nname = {n}\nendpoint = "same.example"\n' for n in range(100))
    assert len(warnings(nodes)) == MAX_WARNINGS + 1


def test_settings_that_the_routing_ignores(warnings):
    text = TEXT.replace("id = 4", 'id = 4\nuplinks = "a"\nbackup_uplinks = "b"') + "max_hops = 2\n"
    assert warnings(text) == []
    backups, limits = warnings(text.replace('routing = "cpn"', 'routing = "antnet"'))
    assert "backup_uplinks: routing 'antnet'" in backups and "max_hops: routing 'antnet'" in limits
