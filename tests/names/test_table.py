"""Each node gets a label that is valid, its own, and no other's on the Internet or the host."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpnd.names import host_lines, host_table
from cpnlab.networks import sketch


def table(*names, **first):
    nodes = [
        {"id": n, "name": name, "addresses": [f"10.77.0.{n}/24"]} for n, name in enumerate(names, 1)
    ]
    nodes[0] |= first
    return host_table(sketch(nodes=nodes))


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("Paris", "paris"),
        ("Ann's laptop #2", "ann-s-laptop-2"),
        ("example.com", "example-com"),
        ("LocalHost", "localhost-1"),
        ("ｌｏｃａｌｈｏｓｔ.", "localhost-1"),
        ("2130706433", "2130706433-1"),
        ("🙂", "node-1"),
        ("x" * 100, "x" * 63),
        *(
            (each, each.encode("idna").decode())
            for each in ("Zürich", "Zu\u0308rich", "東京", "दिल्ली")
        ),
    ],
)
def test_a_label(name, label):
    assert table(name)[0].label == label


def test_a_later_node_takes_no_label_from_an_earlier_one():
    labels = [host.label for host in table("web 1", "web-1-3", "web-1")]
    assert labels == ["web-1", "web-1-3", "web-1-3-2"]


def test_an_endpoint_keeps_its_meaning():
    hosts = table("paris", "rome", endpoint="Paris:7470", addresses=["10.0.0.1/8", "fd77::1/64"])
    assert host_lines(hosts) == [
        "10.0.0.1 paris.cpn.internal",
        "fd77::1 paris.cpn.internal",
        "10.77.0.2 rome.cpn.internal rome",
    ]


NAMES = st.text(
    st.characters(exclude_categories=["Cc", "Cs"]) | st.sampled_from("a-. 1"), max_size=99
)


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(NAMES.map(str.strip).filter(bool), min_size=1, max_size=6, unique=True))
def test_any_names_get_valid_labels_of_their_own(names):
    labels = {host.label for host in table(*names)}
    assert len(labels) == len(names)
    assert all(re.fullmatch(r"(?!-|\d+$)[a-z\d-]{1,63}(?<!-)", each, re.ASCII) for each in labels)
