"""A small file in each format."""

ROCKETFUEL = """Oslo,+Norway12 Bergen,+Norway7 4
Oslo,+Norway12 London44 11
Bergen,+Norway7 Oslo,+Norway12 4
London44 Oslo,+Norway12 12
"""
SNDLIB = """?SNDlib native format; type: network; version: 1.0
# three towns
NODES (
  Oslo ( 10.0 60.0 )
  Hamar ( 10.0 61.0 )
  Trondheim ( 10.0 63.0 )
)
LINKS (
  L1 ( Oslo Hamar ) 155.00 0.00 0.00 0.00 ( 622.00 4.00 )
  L2 ( Hamar Trondheim ) 0.00 0.00 0.00 0.00 ( 622.00 9.00 )
)
DEMANDS (
  D1 ( Oslo Trondheim ) 1 3.00 UNLIMITED
  D2 ( Hamar Oslo ) 1 1.00 UNLIMITED
)
ADMISSIBLE_PATHS (
  D1 (
    P1 ( L1 L2 )
  )
)
"""
SNDLIB_XML = """<?xml version="1.0" encoding="ISO-8859-1"?>
<network xmlns="http://sndlib.zib.de/network" version="1.0">
 <networkStructure>
  <nodes coordinatesType="geographical">
   <node id="Oslo"><coordinates><x>10.0</x><y>60.0</y></coordinates></node>
   <node id="Hamar"><coordinates><x>10.0</x><y>61.0</y></coordinates></node>
   <node id="Trondheim"><coordinates><x>10.0</x><y>63.0</y></coordinates></node>
  </nodes>
  <links>
   <link id="L1"><source>Oslo</source><target>Hamar</target>
    <preInstalledModule><capacity>155.0</capacity><cost>0</cost></preInstalledModule></link>
   <link id="L2"><source>Hamar</source><target>Trondheim</target><additionalModules>
    <addModule><capacity>622.0</capacity><cost>9</cost></addModule></additionalModules></link>
  </links>
 </networkStructure>
 <demands>
  <demand id="D1"><source>Oslo</source><target>Trondheim</target><demandValue> 3 </demandValue>
  </demand>
  <demand id="D2"><source>Hamar</source><target>Oslo</target><demandValue>1</demandValue></demand>
 </demands>
</network>
"""
DOT = r"""/* drawn by hand */
Graph "our net" {
  graph [rankdir=LR]; fontsize = 9
  node [shape=box, label="\N"]
  ny [label="New " + "York"]; a [label=<<b>a</b>>]
  subgraph cluster_0 {
    edge [delay="7 ms", bandwidth="1 Gbps"]
    ny -- a:east -- b  // a chain
  }
  ny -- {c d} [label="10 Gbps\n2 ms"]
  c -- d [latency=3][color=red];
}
"""
REPETITA = """NODES 3
label x y
Oslo 10.0 60.0
Hamar 10.0 61.0
Trondheim 10.0 63.0

EDGES 4
label src dest weight bw delay
edge_0 0 1 10 2000 600
edge_1 1 0 10 2000 600
edge_2 1 2 5 4000 1500
edge_3 2 1 5 4000 1500
"""
REPETITA_DEMANDS = "DEMANDS 2\nlabel src dest bw\ndemand_0 0 2 3000\ndemand_1 1 0 1000\n"
NDNSIM = """# a triangle
router
# node  comment  yPos  xPos
c   NA  3  1
r1  NA  3  2
r2

link
c   r1  1Mbps    1  10ms  10  ns3::RateErrorModel,ErrorUnit=ERROR_UNIT_PACKET,ErrorRate=0.05
r1  r2  500Kbps  7  2500us
r2  r1  9Mbps    7  9ms
r2  c
"""
NETJSON = """{"type": "NetworkGraph", "protocol": "OLSR", "version": "0.8", "metric": "ETX",
 "nodes": [
  {"id": "10.0.0.1", "label": "church", "properties": {"location": {"lat": 60, "lng": 10}}},
  {"id": "10.0.0.2", "properties": {"hostname": "mast", "location": {"lat": 61, "lng": 10}}},
  {"id": "10.0.0.3", "label": null, "local_addresses": ["192.0.2.1"]}],
 "links": [
  {"source": "10.0.0.1", "target": "10.0.0.2", "cost": 8},
  {"source": "10.0.0.2", "target": "10.0.0.1", "cost": 10},
  {"source": "10.0.0.2", "target": "10.0.0.3", "cost": 1,
   "properties": {"latency": "3 ms", "bitrate": 54}}]}
"""
