"""GML and GraphML, and the public files."""

import contextlib
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from cpnd.config import Network
from cpnd.files import InputError
from cpnlab.networks import dump_network, resolve_network
from cpnlab.networks.resolve import import_network
from tests.lab.networks.test_tables import EDGES, MATRIX

GML = """Creator "a test"
graph [
  # One degree of the equator is 111.2 km.
  node [ id 0 label "Zürich [A&amp;B] " Latitude 0 Longitude 0 graphics [ id 9 ] ]
  node [ id 1 label "Twin" Latitude 0 Longitude 9.0 ]
  node [ id 2 label "Twin" ]
  node [ id 3 ]
  edge [ source 0 target 1 LinkSpeed "<10" LinkSpeedRaw 2500000000.0 ]
  edge [ source 1 target 0 delay "7ms" ]
  edge [ source 1 target 2 ]
  edge [ source 2 target 2 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
  <key id="n" for="node" attr.name="label"/><key id="x" for="node" attr.name="Longitude"/>
  <key id="y" for="node" attr.name="Latitude"><default>0</default></key>
  <key id="r" for="edge" attr.name="LinkSpeedRaw"/><key id="d" for="edge" attr.name="delay"/>
  <graph edgedefault="undirected">
    <node id="0"><data key="n">Zürich [A&amp;B] </data><data key="x">0</data></node>
    <node id="1"><data key="n">Twin</data><data key="x">9.0</data></node>
    <node id="2"><data key="n">Twin</data></node>
    <node id="3"/>
    <edge source="0" target="1"><data key="r">2.5e9</data></edge>
    <edge source="1" target="0"><data key="d">7ms</data></edge>
    <edge source="1" target="2"/>
    <edge source="2" target="2"/>
  </graph>
</graphml>
"""
LAUGHS = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(12))


@pytest.mark.parametrize("name", ["net.txt", "NET"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
@pytest.mark.parametrize("text", [GML, GRAPHML], ids=["gml", "graphml"])
def test_an_awkward_graph_loads_whole(load, text, encoding, name):
    imported = load(text.replace("\n", "\r\n").encode(encoding), name)
    network = imported.network
    assert [node.name for node in network.nodes] == ["Zürich [A&B]", "Twin", "Twin-2", "3"]
    figures = [(link.delay_ms, link.rate_mbps) for link in network.links]
    assert figures == [(5.004, 2500), (7, None), (6.002, None)]
    for words in ("1 self-loop", "1 repeated label", "median", "1 parallel link", "2 separate"):
        assert words in imported.summary()


def test_hints_fill_only_what_is_unknown(load):
    network = load(GML, "net.gml", delay_ms=3, rate_mbps=10).network
    assert [(x.delay_ms, x.rate_mbps) for x in network.links] == [(5.004, 2500), (7, 10), (3, 10)]


def test_the_two_directions_of_a_directed_graph_are_one_link(load):
    text = GML.replace("graph [", "graph [ directed 1").replace('LinkSpeed "<10"', "delay 5")
    assert [link.delay_ms for link in load(text, "net.gml").network.links] == [6, 6]


def test_xml_may_declare_its_code_page(load):
    text = GRAPHML.replace("utf-8", "windows-1251").replace("Zürich", "Москва")
    assert load(text.encode("cp1251"), "net.xml").network.nodes[0].name == "Москва [A&B]"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (GML.replace("target 1", "target 8"), "line 8: no node has the id '8'"),
        (GML.replace("id 3", "id 2"), "line 7: two nodes have the id '2'"),
        (GML.replace("source 1 target 2", "source 1"), "line 10: this entry has no target"),
        (GML.replace("9.0", '"east"'), "line 5: longitude"),
        (GML.rstrip("]\n"), "line 11: the file ends"),
        (GML + GML, "a second graph"),
        ("graph [" + "a [" * 100_000, "nested more than 64"),
        (GRAPHML.replace("</graph>", ""), "line 16: not valid XML"),
        ("<?xml version='1.0'?><html/>", "begins with <html>"),
        ("<graphml>" + "<a>" * 100_000, "nested more than 64"),
        (f'<!DOCTYPE g [<!ENTITY e0 "ha">{LAUGHS}]><graphml>&e12;</graphml>', "entity"),
        ('<!DOCTYPE g [<!ENTITY e SYSTEM "other.xml">]><graphml>&e;</graphml>', "entity"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_faults_are_named(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text, "net")


@hypothesis_settings(max_examples=400)
@given(st.sampled_from([GML, GRAPHML, EDGES, MATRIX]), st.data())
def test_a_damaged_file_loads_or_is_refused(tmp_path_factory, text, data):
    for _ in range(3):
        start, length = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 12))
        inserted = data.draw(st.text(',;\t\n "[]<>&#-.0e9x', max_size=4))
        text = text[:start] + inserted + text[start + length :]
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_text(text)
    with contextlib.suppress(InputError):
        assert import_network(str(path)).network.links


def test_every_zoo_file_keeps_its_nodes_and_links(shared_data):
    paths = sorted((shared_data / "zoo").glob("*.gml"))
    assert paths
    for path in paths:
        text, network = path.read_text(), resolve_network(path)
        edges = re.findall(r"source (\d+)\s+target (\d+)", text)
        assert len(network.nodes) == text.count("  node [")
        assert len(network.links) == sum(near != far for near, far in edges)
        assert Network.model_validate(tomllib.loads(dump_network(network))) == network
        if (twin := path.with_suffix(".graphml")).exists():
            other = resolve_network(twin)
            assert other.nodes == network.nodes
            assert shape(other) == shape(network)


def shape(network):
    return sorted((sorted(x.between), x.delay_ms, x.rate_mbps or 0) for x in network.links)


def test_every_public_table_keeps_its_nodes(shared_data):
    paths = sorted(shared_data.glob("*/*.csv"))
    assert paths
    for path in paths:
        assert len(resolve_network(path).nodes) == int(path.stem.rpartition("-")[2])
