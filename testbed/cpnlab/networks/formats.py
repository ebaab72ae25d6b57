"""Tells which format a text is in, and names those that are not read."""

import re
from pathlib import Path

from cpnlab.networks import dot, gml, graphml, rocketfuel, sndlib
from cpnlab.networks.draft import Draft, TopologyError

SAMPLE_CHARACTERS = 1 << 13
READ = "GML, GraphML, DOT, SNDlib, Rocketfuel's latencies, CSV or a network file"

_COMMENTS = re.compile(r"^[ \t]*(?:#[^\n]|//)[^\n]*|/\*.*?(?:\*/|\Z)", re.MULTILINE | re.DOTALL)
_XML = re.compile(r"<(\?xml|!|[\w:]+(>\s*<|\s+[\w:]+\s*=))")
_DOT = re.compile(r'(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.-]*)\s*\{', re.IGNORECASE)
_OTHERS = {
    "BRITE's format": r"^Topology: *\( *\d+ Nodes",
    "Pajek's format": r"^\*vertices +\d",
    "Matrix Market's format": r"\A%%MatrixMarket",
    "the DIMACS format": r"^p +(edge|sp|max|min|col) +\d+ +\d+",
    "LEDA's format": r"^LEDA\.GRAPH",
    "GT-ITM's format": r"^GRAPH \(#nodes|^\* GraphBase graph",
    "REPETITA's format": r"\A(NODES|DEMANDS) \d+\nlabel ",
    "a Rocketfuel map (.cch)": r"^-?\d+ +(@\S+ .{0,20}\(\d+\).{0,10}->|=\S+ r\d$)",
    "Wireshark's list of packets": r'\A"?No\."?,"?Time"?,',
    "CAIDA's AS relationships": r"^(\d+\|\d+\|(-1|0)(\|\w+)?\n)*\d+\|\d+\|-1\b",
    "CAIDA's ITDK format": r"^(node N|link L)\d+: ",
    "TSPLIB's format": r"^(NODE_COORD|EDGE_WEIGHT)_SECTION",
    "SteinLib's format": r"\A33D32945",
    "the TNTP format": r"^<NUMBER OF (NODES|ZONES)>",
    "UCINET's DL format": r"\Adl\b[ ,\n]+n *= *\d",
    "the GDF format": r"\Anodedef>",
    "Tulip's format": r"\A\(tlp ",
    "the Trivial Graph Format": r"\A(\d+( [^\n]*)?\n)+#\n\d+ \d+",
    "a Mermaid diagram": r"\A(graph|flowchart) +(TD|TB|BT|LR|RL)\b",
    "an ns-2 script": r"\$ns_? +(duplex-link|simplex-link|node)\b",
    "OMNeT++'s NED": r"^\s{0,20}(submodules|connections( allowunconnected)?): *$",
    "a Python program, such as Mininet's": r"^from [\w.]+ import \w|\.addLink\(",
    "a WireGuard configuration": r"^\[(Interface|Peer)\]",
    "the output of ping or traceroute": r"\A(PING|traceroute to) .{1,300} (bytes|hops max)",
    "networkx's edge list with dictionaries": r"\A\S+ \S+ \{",
    "JSON": r'\A(\{|\[\s*[\[{"])',
    "YAML": r"\A(%YAML|---\n\w+:)|^(topology|nodes|links): *\n( *- | +\w+:)",
}
_XML_ROOTS = {
    "gexf": "GEXF",
    "html": "a web page",
    "svg": "an SVG drawing",
    "mxfile": "a draw.io drawing",
    "domain": "TOTEM's format",
    "trafficmatrixfile": "TOTEM's format",
    "platform": "a SimGrid platform",
    "rspec": "a GENI RSpec",
    "solution": "an SNDlib solution",
}


def read_graph(text: str, path: Path, draft: Draft) -> bool:
    """Fill the draft; or give False, if the text can only be a table."""
    start, suffix = text.lstrip()[:SAMPLE_CHARACTERS], path.suffix.lower()
    if not start:
        raise TopologyError("the file is empty")
    if "\0" in start:
        raise TopologyError("this is not a text file")
    bare = _COMMENTS.sub("", start).lstrip(" \t\n#")
    if suffix in (".graphml", ".xml") or _XML.match(start):
        _read_xml(text, start, draft)
    elif re.match(r"\?SNDlib|NODES\s*\(\s*\n", bare, re.IGNORECASE):
        sndlib.read_native(text, draft)
    elif suffix in (".dot", ".gv") or _DOT.match(bare):
        dot.read_dot(text, draft)
    elif suffix == ".gml" or re.search(r"^ *graph\s*\[", start, re.MULTILINE | re.IGNORECASE):
        gml.read_gml(text, draft)
    elif rocketfuel.is_rocketfuel(bare):
        rocketfuel.read_rocketfuel(text, draft, "weight" in path.name.lower())
    else:
        _refuse_others(bare, suffix)
        if _is_inet(text):
            raise _not_read("the Inet generator's format")
        return False
    return True


def _read_xml(text: str, start: str, draft: Draft) -> None:
    tags = re.sub(r"<!--.*?(-->|\Z)", "", start, flags=re.DOTALL)
    root = match[1].lower() if (match := re.search(r"<(?:\w+:)?(\w+)", tags)) else ""
    if root in _XML_ROOTS:
        raise _not_read(_XML_ROOTS[root])
    if root == "network" and re.search("sndlib|networkStructure", tags):
        sndlib.read_xml(text, draft)
    else:
        graphml.read_graphml(text, draft)


def _refuse_others(start: str, suffix: str) -> None:
    for name, pattern in _OTHERS.items():
        if re.search(pattern, start, re.MULTILINE | re.IGNORECASE):
            raise _not_read(name)
    if suffix in (".json", ".yml", ".yaml"):
        raise _not_read("JSON" if suffix == ".json" else "YAML")


def _is_inet(text: str) -> bool:
    """The counts of nodes and links; each node's number and coordinates; and then the links."""
    if not (counts := re.match(r"\s*(\d{1,6})[ \t]+\d+[ \t]*\n", text)) or int(counts[1]) < 2:
        return False
    nodes = min(int(counts[1]), 100)
    rows = [line.split() for line in text[counts.end() :][:SAMPLE_CHARACTERS].split("\n")[:nodes]]
    is_numbered = all(len(row) == 3 and row[0] == str(i) for i, row in enumerate(rows))
    return is_numbered and text.strip().count("\n") > int(counts[1])


def _not_read(name: str) -> TopologyError:
    return TopologyError(f"this is {name}, which is not read; give {READ}")
