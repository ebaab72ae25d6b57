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
