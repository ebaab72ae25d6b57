"""A damaged file is read, or refused with an `InputError`. Nothing else may happen."""

from contextlib import suppress

import pytest

from cpnd.config import load_network
from cpnd.files import InputError
from cpnd.sdn.settings import load_settings
from cpnlab.networks import resolve_network
from cpnlab.networks.demands import read_demands
from cpnlab.scenario import load_scenario
from tests.fuzz.mutation import mutate, mutate_text
from tests.lab.networks import samples

NETWORK = """format = 1
routing = "cpn"
mtu = 1380
[[node]]
id = 1
name = "a"
public_key = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08="
addresses = ["10.77.0.1/24", "fd77::1/64"]
endpoint = "a.example.org:7470"
subnets = ["192.0.2.0/24"]
area = 1
[[node]]
id = 2
name = "b"
public_key = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="
addresses = ["10.77.0.2/24"]
area = 1
[[link]]
between = ["a", "b"]
endpoints = ["198.51.100.1:7470", "[2001:db8::2]:7470"]
rate_mbps = 100
delay_ms = 4.5
[[class]]
name = "voice"
goal = { delay = 1, jitter = 2 }
dscp = [46]
protocol = "udp"
ports = [5060, "10000-20000"]
sources = ["10.77.0.0/24"]
copies = 2
"""
SETTINGS = """[cre]
interval_s = 0.5
[[switch]]
name = "s1"
datapath_id = "00:00:00:00:00:00:00:01"
"""
SCENARIO = """network = "good.toml"
seconds = 30
seed = 1
[[flow]]
from = "a"
to = "b"
pps = 100
bytes = 1024
class = "voice"
stop = 20
[[event]]
at = 10
link = ["a", "b"]
delay_ms = 60
[[event]]
at = 12.5
node = "b"
state = "down"
"""
GML = """graph [ directed 0
  node [ id 0 label "A &amp; B" Latitude 51.5 Longitude -0.1 ]
  node [ id 1 label "C" Latitude 48.9 Longitude 2.4 ]
  edge [ source 0 target 1 LinkSpeedRaw 1.0E9 LinkLabel "1 Gbps" delay 4 ]
]
"""
GRAPHML = """<?xml version="1.0" encoding="utf-8"?>
<graphml xmlns="http://graphml.graphdrawing.org/xmlns">
<key id="d0" for="node" attr.name="Latitude"/><key id="d1" for="node" attr.name="Longitude"/>
<key id="d2" for="edge" attr.name="delay_ms"><default>3</default></key>
<graph edgedefault="undirected">
<node id="a"><data key="d0">51.5</data><data key="d1">-0.1</data></node>
<node id="b"><data key="d0">48.9</data><data key="d1">2.4</data></node>
<edge source="a" target="b"><data key="d2">4.5</data></edge>
</graph></graphml>
"""
EDGES = 'from,to,delay (ms),rate,loss %\na,b,4.5,100 Mbit/s,0.1\n"b, c",a,7,1 Gbps,0\nb,d,1,10,2\n'
MATRIX = ";a;b;c\na;0;4,5;9\nb;4,5;0;7\nc;9,5;7;0\n"


def demands(path):
    return read_demands(path.name, path.parent)


FILES = {
    "network.toml": (NETWORK, lambda path: load_network(path, complete=True)),
    "cre.toml": (SETTINGS, load_settings),
    "scenario.toml": (SCENARIO, load_scenario),
    "graph.gml": (GML, resolve_network),
    "graph.graphml": (GRAPHML, resolve_network),
    "graph.dot": (samples.DOT, resolve_network),
    "latencies.intra": (samples.ROCKETFUEL, resolve_network),
    "sndlib.txt": (samples.SNDLIB, resolve_network),
    "net.graph": (samples.REPETITA, resolve_network),
    "topo.txt": (samples.NDNSIM, resolve_network),
    "mesh.json": (samples.NETJSON, resolve_network),
    "sndlib.xml": (samples.SNDLIB_XML, resolve_network),
    "edges.csv": (EDGES, resolve_network),
    "matrix.csv": (MATRIX, resolve_network),
    "demands.csv": ("from,to,mbps\na,b,4.5\nb,a,1 MB/s\n", demands),
}
CELLS = (
    *("", "a", "b", "Oslo", "from", "to", "delay", "rtt", "mbps", "km", "ms", "demand", "total"),
    *("timestamp", "avg", "mdev", "0", "1", "2", "1,5", "2.500", "4 ms", "-1", "inf", "n/a", "#"),
)


@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_is_read_or_refused(seeded_runs, tmp_path, caplog, name):
    (tmp_path / "good.toml").write_text(NETWORK)
    path, (text, load) = tmp_path / name, FILES[name]
    path.write_text(text)
    assert load(path)
    caplog.set_level("ERROR")
    for random in seeded_runs(1):
        for _ in range(200):
            encoding = random.choice(("utf-8", "utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"))
            data = mutate_text(random, text).encode(encoding, "replace")
            path.write_bytes(mutate(random, data) if random.random() < 0.15 else data)
            with suppress(InputError):
                load(path)


def test_any_small_table_is_read_or_refused(seeded_runs, tmp_path, caplog):
    """Mutation seldom leaves a header alone, or a table of one row."""
    path = tmp_path / "table.csv"
    caplog.set_level("ERROR")
    for random in seeded_runs(1):
        for _ in range(500):
            separator, width = random.choice(",; \t"), random.randint(1, 5)
            cells = random.sample(CELLS, random.randint(2, 12))
            widths = (width - (random.random() < 0.1) for _ in range(random.randint(1, 5)))
            path.write_text("\n".join(separator.join(random.choices(cells, k=k)) for k in widths))
            for load in resolve_network, demands:
                with suppress(InputError):
                    load(path)
