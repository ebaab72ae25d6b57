"""Tells which graph format a text is in, and reads it."""

import re
from pathlib import Path

from cpnlab.networks.draft import Draft, TopologyError
from cpnlab.networks.graphs import dot, gml, graphml, ndnsim, netjson, repetita, rocketfuel, sndlib

SAMPLE_CHARACTERS = 1 << 13

_COMMENTS = re.compile(r"^[ \t]*(?:#[^\n]|//)[^\n]*|/\*.*?(?:\*/|\Z)", re.MULTILINE | re.DOTALL)
_XML = re.compile(r"<(\?xml|!|[\w:]+(>\s*<|\s+[\w:]+\s*=))")
_DOT = re.compile(r'(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.-]*)\s*\{', re.IGNORECASE)


def read_graph(text: str, path: Path, draft: Draft) -> bool:
    """Fill the draft; or give False, if the text can only be a table."""
    start, suffix = text.lstrip()[:SAMPLE_CHARACTERS], path.suffix.lower()
    if not start:
        raise TopologyError("the file is empty")
    bare = _COMMENTS.sub("", start).lstrip(" \t\n#")
    if suffix in (".graphml", ".xml") or _XML.match(start):
        _read_xml(text, start, draft)
    elif re.match(r"\?SNDlib|NODES\s*\(\s*\n", bare, re.IGNORECASE):
        sndlib.read_native(text, draft)
    elif suffix in (".dot", ".gv") or _DOT.match(bare):
        dot.read_dot(text, draft)
    elif suffix == ".gml" or re.search(r"^ *graph\s*\[", start, re.MULTILINE | re.IGNORECASE):
        gml.read_gml(text, draft)
    elif repetita.is_repetita(bare):
        repetita.read_repetita(text, draft)
    elif ndnsim.is_ndnsim(text):
        ndnsim.read_ndnsim(text, draft)
    elif suffix == ".json" or re.match(r'\{|\[\s*[\[{"]', start):
        netjson.read_netjson(text, draft)
    elif rocketfuel.is_rocketfuel(bare):
        rocketfuel.read_rocketfuel(text, draft, "weight" in path.name.lower())
    else:
        return False
    return True


def _read_xml(text: str, start: str, draft: Draft) -> None:
    if re.search(r"<(\w+:)?network\b.*(sndlib|networkStructure)", start, re.DOTALL):
        sndlib.read_xml(text, draft)
    else:
        graphml.read_graphml(text, draft)
