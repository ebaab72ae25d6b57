"""The smaller graph formats; and files that are no network, or in a format that is not read."""

import gzip
import json

import networkx
import pytest

from cpnd.config import load_network
from cpnd.files import InputError
from tests.lab.networks.samples import (
    DOT,
    NDNSIM,
    NETJSON,
    REPETITA,
    ROCKETFUEL,
    SNDLIB,
    SNDLIB_XML,
)

LISTS_FORMATS = "an edge list, a matrix, GML"


def links(imported):
    found = imported.network.links
    return sorted((*sorted(each.between), each.delay_ms, each.rate_mbps) for each in found)


def test_rocketfuel(load):
    assert links(load(ROCKETFUEL, "latencies.intra")) == [
        ("Bergen,+Norway7", "Oslo,+Norway12", 4, None),
        ("London44", "Oslo,+Norway12", 11.5, None),
    ]
    weights = load(ROCKETFUEL, "weights.intra")
    assert "no delays" in weights.summary() and {each[2] for each in links(weights)} == {1}


@pytest.mark.parametrize("text", [SNDLIB, SNDLIB_XML, SNDLIB.replace(" ( ", "(").lower()])
def test_sndlib(load, text):
    imported = load(text, "net.txt")
    assert [each[2:] for each in links(imported)] == [(0.556, 155), (1.112, None)]
    assert [(n.latitude, n.longitude) for n in imported.network.nodes][1] == (61, 10)


@pytest.mark.parametrize(
    "text", [SNDLIB.replace("63.0", "630"), SNDLIB_XML.replace("geographical", "pixel")]
)
def test_sndlib_coordinates_on_a_plane_give_no_delays(load, text):
    assert "not on Earth" in (imported := load(text)).summary()
    assert {each[2] for each in links(imported)} == {1}


def test_repetita(load):
    imported = load(REPETITA, "net.graph")
    assert links(imported) == [("Hamar", "Oslo", 0.6, 2), ("Hamar", "Trondheim", 1.5, 4)]
    assert (imported.network.nodes[0].latitude, imported.network.nodes[0].longitude) == (60, 10)


@pytest.mark.parametrize(("label", "delay_ms"), [("edge_", 0.006), ("Link_", 6)])
def test_repetitas_sets_differ_in_their_unit_of_time(load, label, delay_ms):
    text = REPETITA.replace(" 600", " 6").replace(" 1500", " 15").replace("edge_", label)
    assert links(load(text))[0][2] == delay_ms


def test_ndnsim(load):
    first, second, third = load(NDNSIM, "topo.txt").network.links
    assert (first.delay_ms, first.rate_mbps, first.queue_ms, first.loss_percent) == (10, 1, 120, 5)
    assert (second.between, second.delay_ms, second.rate_mbps) == (("r1", "r2"), 2.5, 0.5)
    assert (third.between, third.rate_mbps) == (("r2", "c"), None)


def test_netjson(load):
    imported = load(NETJSON, "mesh")
    assert links(imported) == [("10.0.0.3", "mast", 3, 54), ("church", "mast", 0.556, None)]
    assert "'cost' is not a delay" in imported.summary()
    collection = {"type": "NetworkCollection", "collection": [json.loads(NETJSON)]}
    assert load(json.dumps(collection)).network == imported.network
    assert links(load(NETJSON.replace("ETX", "RTT")))[1][2] == 4.5


def test_networkxs_json(load):
    graph = networkx.Graph([(0, 1, {"delay_ms": 4}), (1, 2, {"delay_ms": 5, "bw": 10})])
    text = json.dumps(networkx.node_link_data(graph, edges="edges"))
    assert links(load(text)) == [("0", "1", 4, None), ("1", "2", 5, 10)]


def test_a_file_may_be_gzipped(load):
    assert load(gzip.compress(DOT.encode(), mtime=0), "net.gz").network == load(DOT).network


def test_dot(load):
    assert links(load(DOT, "net.txt")) == [
        ("New York", "a", 7, 1000),
        ("New York", "c", 2, 10_000),
        ("New York", "d", 2, 10_000),
        ("a", "b", 7, 1000),
        ("c", "d", 3, None),
    ]


def test_dot_joins_directions_and_obeys_strict(load):
    both = "digraph { a -> b [delay=2]; b -> a [delay=4] }"
    assert links(load(both)) == [("a", "b", 3, None)]
    assert len(links(load("strict graph { a -- b; b -- a }"))) == 1
    assert len(links(load("graph { a -- b; b -- a }"))) == 2


@pytest.mark.parametrize(
    ("heading", "cell", "mbps"),
    [
        ("rate", "100 MB/s", 800),
        ("rate", "1.5GBps", 12_000),
        ("rate", "100 Mbyte/s", 800),
        ("rate", "1 MiB/s", 8.388608),
        ("rate", "125000 B/s", 1),
        ("Bandwidth (MB/s)", "100", 800),
        ("rate_kBps", "100", 0.8),
        ("rate", "100 Mb/s", 100),
        ("rate", "100 MBit/s", 100),
        ("RATE_MBPS", "100", 100),
    ],
)
def test_bytes_are_not_bits(load, heading, cell, mbps):
    assert links(load(f"a,b,delay_ms,{heading}\nx,y,1,{cell}")) == [("x", "y", 1, mbps)]


def test_bytes_are_reported_and_doubt_is_refused(load):
    assert "MB/s is in bytes" in load("a,b,delay_ms,rate\nx,y,1,100 MB/s").summary()
    for text in "a,b,rate\nx,y,10 GB", "a,b,rate (GB)\nx,y,10":
        with pytest.raises(InputError, match="in bits or in bytes"):
            load(text)


def test_a_log_of_pings_gives_one_link_for_each_pair(load):
    samples = ("x,y", 10), ("x,y", 12), ("x,y", 500), ("y,x", 16), ("y,z", 6)
    rows = "".join(f"{pair},{time},1,{avg},900,0.2\n" for time, (pair, avg) in enumerate(samples))
    imported = load("source,destination,timestamp,min,avg,max,mdev\n" + rows)
    assert links(imported) == [("x", "y", 7, None), ("y", "z", 3, None)]


def test_a_column_of_times_is_the_delay_whatever_its_heading(load):
    assert links(load("from,to,Laufzeit\nx,y,0.5 s")) == [("x", "y", 500, None)]


def test_an_infinite_delay_is_no_link(load):
    assert links(load("a,b,delay_ms\nx,y,4\ny,z,inf")) == [("x", "y", 4, None)]


def test_an_adjacency_matrix_holds_no_delays(load):
    imported = load("0 1 1\n1 0 0\n1 0 0")
    assert [each[:2] for each in links(imported)] == [("0", "1"), ("0", "2")]
    assert "1 ms, for 2 links of unknown length" in imported.summary()


def test_a_matrix_of_distances(load):
    assert links(load("km,x,y\nx,0,400\ny,400,0")) == [("x", "y", 2, None)]


@pytest.mark.parametrize(
    "text",
    [
        "Spine,Leaf,delay\ns1,l1,1\ns1,l2,1\ns2,l1,1\ns2,l2,1",
        "hub x 1\nhub y 2\nhub z 3\nhub w 1",
        "4 4\n1 2 5\n2 3 5\n3 4 5\n4 1 5",
        "a,b,delay\nhub,1,1\nhub,2,1\np,3,1\nq,4,1",
        "10.0.0.1,10.0.1.1,3\n10.0.0.1,10.0.1.2,3\n10.0.0.2,10.0.1.1,3\n10.0.0.2,10.0.1.2,3",
    ],
)
def test_odd_tables_that_are_networks(load, text):
    assert len(links(load(text))) == 4


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "City,Distance,Average\nOslo,17107km,266ms\nCork,17500km,280ms",
            "'Average', holds measurements",
        ),
        ("Oslo,17107km,266ms\nCork,17500km,280ms", "column 2 holds measurements"),
        ("City,Distance,Average\nOslo,17107,266", "'Average', holds a property"),
        (",City,Far,Ping\n1,Oslo,17107km,266ms\n2,Cork,9km,2ms", "no table of links"),
        ("City,Country,Ping\nOslo,Norway,3\nBergen,Norway,9", "'Country', holds a property"),
        ("Town,Land,Ping\nOslo,Norway,3\nBergen,Norway,9\nCork,Eire,5", "unconnected fragments"),
        ("first,last,age\nAnn,Lee,34\nBob,Lee,41\nAnn,Ray,22", "share no name"),
        ("No.,Time,Source,Destination,Length\n1,0.0,10.0.0.1,10.0.0.2,74", LISTS_FORMATS),
        ("-7   =192.0.2.1 r1\n-6   =192.0.2.2 r1\n", LISTS_FORMATS),
        ('<solution xmlns="http://sndlib.zib.de/solution"></solution>', LISTS_FORMATS),
        ("Oslo,59.9,10.7\nCork,51.9,8.4", "column 2 holds fractions"),
        ("when,host,rtt\n2024-01-01 10:00,a,5\n2024-01-01 10:01,a,6", "dates or times"),
        ("0 512 877\n1 40 9\n2 731 64", "unconnected fragments"),
        ("0 1 2 3\n1 2\n2 3 0", "adjacency list"),
        ("from,to,demand\nx,y,5", r"\[\[traffic\]\]"),
        ("bandwidth,x,y\nx,0,400\ny,400,0", "needs times or distances"),
        ("3 2\n0\t51\t87\n1\t4\t9\n2\t73\t64\n0\t1\t91\n1\t2\t88\n", LISTS_FORMATS),
        ("Topology: ( 2 Nodes, 1 Edges )\nModel (1 - RTWaxman): 2 1000\n", LISTS_FORMATS),
        ('*Vertices 2\n1 "a"\n2 "b"\n*Edges\n1 2\n', LISTS_FORMATS),
        ("%%MatrixMarket matrix coordinate\n2 2 1\n1 2 5\n", LISTS_FORMATS),
        ("c roads\np sp 2 1\na 1 2 5\n", LISTS_FORMATS),
        ("# source:topology\n1|2|0\n1|3|-1\n", LISTS_FORMATS),
        ("1 @Oslo,+Norway + bb\t(1) -> <2> =r1 r0\n", LISTS_FORMATS),
        ("NODES 2\nlabel x y\na 0 0\n", "ends after 1 of these nodes"),
        ("1 a\n2 b\n#\n1 2\n", LISTS_FORMATS),
        ("$ns duplex-link $a $b 1Mb 10ms DropTail\n", LISTS_FORMATS),
        ("name: lab\ntopology:\n  nodes:\n", "no link|" + LISTS_FORMATS),
        ('[{"a": 1}]', "no NetworkGraph"),
        ('<?xml version="1.0"?>\n<gexf version="1.2"></gexf>', LISTS_FORMATS),
        ("<!DOCTYPE html>\n<html><body></body></html>", LISTS_FORMATS),
        (SNDLIB.replace("type: network", "type: solution"), "SNDlib solution"),
        (SNDLIB.replace("( Oslo Hamar ) 155", "( Oslo ) 155"), "line 9: expected ID"),
        (SNDLIB[: SNDLIB.index("  L2")], "ends before LINKS is closed"),
        (ROCKETFUEL + "Oslo,+Norway12 4\n", "line 5: expected two routers"),
        (REPETITA.replace("EDGES 4", "EDGES 3"), "line 12: expected NODES, EDGES"),
        (REPETITA.replace("NODES 3", "NODES 4"), "line 7: expected 4 nodes"),
        (REPETITA.replace("3 2 1 ", "3 7 1 "), "line 12: no node has the id '7'"),
        ("DEMANDS 1\nlabel src dest bw\nd 0 1 5\n", r"\[\[traffic\]\]"),
        ("0 5 3 1 0 2 7 4 0\n0 6 3 1 0 2 8 4 0\n", r"series.*\[\[traffic\]\]"),
        (NDNSIM.replace("r2  c", "r2  x"), "line 12: no node has the id 'x'"),
        (NDNSIM.replace("500Kbps", "fast"), "line 10: bandwidth: 'fast' is not a number"),
        (NETJSON.replace('"ETX",', '"ETX"'), "line 2: not valid JSON"),
        (NETJSON.replace('"target"', '"to"'), r"links\[0\] has no target"),
        ("[" * 100_000, "nested too deeply"),
        (gzip.compress(DOT.encode(), mtime=0)[:-20], "ended before"),
        (gzip.compress(bytes(33 << 20), 1, mtime=0), "larger than 32 MiB"),
        ("graph {\n a -- b [delay=5\n", "expected a name, and found the end"),
        ('graph {\n a -- "b }', "line 2.*never closed"),
        ("graph " + "{" * 100, "nested more than"),
        ("graph {{ %s } -- { %s }}" % ((" ".join(map(str, range(500))),) * 2), "200,000 links"),
    ],
    ids=lambda value: repr(value[:24]),
)
def test_what_is_not_read_is_named(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def test_implied_links_count_in_the_lab_but_not_for_a_daemon(load, tmp_path):
    nodes = [f"[[node]]\nname = {n}\n" for n in range(1000)]
    with pytest.raises(InputError, match=r"net.toml: a full mesh of 1,000 nodes has 499,500 links"):
        load("".join(nodes), "net.toml")
    assert len(load_network(tmp_path / "net.toml").nodes) == 1000
    hub = "".join(nodes) + 'endpoint = "hub.example"\n'
    assert "999 links" in load(hub, "net.toml").summary()


def test_a_mesh_with_listed_links(load):
    nodes = "".join(f'[[node]]\nname = "{name}"\n' for name in "abc")
    text = f'mesh = true\n{nodes}[[link]]\nbetween = ["a", "c"]\ndelay_ms = 5\n'
    assert [each[:3] for each in links(load(text, "net.toml"))] == [
        *(("a", "b", 0), ("a", "c", 5), ("b", "c", 0))
    ]
