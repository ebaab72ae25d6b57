"""Reads SNDlib's networks and demands, in its native and its XML form."""

import io
import re
from collections.abc import Iterator

from cpnlab.networks.draft import Demand, Draft, Edge, Node, TopologyError
from cpnlab.networks.graphs.words import number
from cpnlab.networks.graphs.xml import Element, XmlReader

_UNITS_MBPS = {"bitpersec": 1e-6, "kbitpersec": 1e-3, "mbitpersec": 1.0, "gbitpersec": 1e3}
_SECTION = re.compile(r"(meta|nodes|links|demands|admissible_paths) \(( \))?", re.IGNORECASE)
_WORD = r"([^ ()]+)"
_ENTRIES = {
    "nodes": (rf"{_WORD}(?: \( {_WORD} {_WORD} \)| \( \))?", "NAME ( LONGITUDE LATITUDE )"),
    "links": (rf"[^ ()]+ \( {_WORD} {_WORD} \)(?: {_WORD}.*)?", "ID ( NODE NODE ) CAPACITY …"),
    "demands": (rf"[^ ()]+ \( {_WORD} {_WORD} \) [^ ]+ {_WORD}.*", "ID ( FROM TO ) UNIT VALUE …"),
}


class _Instance:
    """What both forms say, on its way into a draft."""

    def __init__(self, draft: Draft) -> None:
        self._draft = draft
        self._demands: list[tuple[str, str, float, int]] = []
        self.unit = ""
        self.is_on_earth = True

    def add(self, kind: str, words: tuple[str | None, ...], line: int) -> None:
        first, second, third = (each or "" for each in words)
        if kind == "nodes":
            position = (number(third, line), number(second, line)) if second else None
            if position and (abs(position[0]) > 90 or abs(position[1]) > 180):
                self.is_on_earth = False
            self._draft.add_node(first, Node(position=position), line)
        elif kind == "links":
            rate = number(third or "0", line)
            self._draft.add_edge(Edge((first, second), {"rate_mbps": rate} if rate else {}, line))
        else:
            self._demands.append((first, second, number(third, line), line))

    def finish(self) -> None:
        draft, scale = self._draft, _UNITS_MBPS.get(self.unit.lower(), 1.0)
        if not self.is_on_earth:
            draft.assume("coordinates that are not on Earth are ignored")
            for node in draft.nodes.values():
                node.position = None
        for source, destination, amount, line in self._demands:
            draft.add_demand(Demand(source, destination, amount * scale, line))
        rated = [edge for edge in draft.edges if edge.figures]
        for edge in rated:
            edge.figures["rate_mbps"] *= scale
        if rated and self.unit.lower() not in _UNITS_MBPS:
            draft.assume("a pre-installed capacity is a rate in Mbit/s")
        if len(rated) < len(draft.edges):
            draft.assume("a link with no pre-installed capacity has no rate")
        draft.join_if_all_reversed()


def read_native(text: str, draft: Draft) -> None:
    if (kind := re.search(r"type: *(\w+)", text[:200])) and kind[1].lower() != "network":
        raise TopologyError(f"this is an SNDlib {kind[1]:.20}; give the instance's network file")
    instance, section, opened_at = _Instance(draft), "", 0
    for at, line in _lines(text):
        if match := _SECTION.fullmatch(line):
            section, opened_at = "" if match[2] else match[1].lower(), at
        elif line == ")":
            section = ""
        elif section == "meta" and (unit := re.fullmatch(r"unit ?= ?(\w+)", line, re.IGNORECASE)):
            instance.unit = unit[1]
        elif section in _ENTRIES:
            pattern, form = _ENTRIES[section]
            if not (entry := re.fullmatch(pattern, line)):
                raise TopologyError(f"expected {form}", at)
            instance.add(section, entry.groups(), at)
    if section:
        raise TopologyError(f"the file ends before {section.upper()} is closed", opened_at)
    instance.finish()


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """Without comments, and with one space between words and brackets."""
    for at, line in enumerate(io.StringIO(text), 1):
        if words := re.findall(r"[()]|[^\s()]+", line[:10_000].partition("#")[0]):
            yield at, " ".join(words)


def read_xml(text: str, draft: Draft) -> None:
    reader = _Reader(instance := _Instance(draft))
    reader.read(text)
    instance.finish()


class _Reader(XmlReader):
    def __init__(self, instance: _Instance) -> None:
        super().__init__()
        self._instance = instance

    def begin(self, element: Element) -> None:
        if element.tag == "nodes" and element.xml.get("coordinatesType") == "pixel":
            self._instance.is_on_earth = False

    def end(self, element: Element, parent: Element, text: str) -> None:
        data, place = element.data, (parent.tag, element.tag)
        if place == ("meta", "unit"):
            self._instance.unit = text
        elif place == ("nodes", "node"):
            words = element.required("id"), data.get("x"), data.get("y")
            self._instance.add("nodes", words, element.line)
        elif place in (("links", "link"), ("demands", "demand")):
            if not (data.get("source") and data.get("target")):
                raise TopologyError(f"this <{element.tag}> lacks an end", element.line)
            value = data.get("capacity" if element.tag == "link" else "demandvalue")
            self._instance.add(parent.tag, (data["source"], data["target"], value), element.line)
        elif element.tag in ("coordinates", "preinstalledmodule"):
            parent.data |= data
        elif element.tag in ("x", "y", "source", "target", "capacity", "demandvalue"):
            parent.data[element.tag] = text
