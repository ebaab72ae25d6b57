"""Reads GraphML. networkx's reader refuses undeclared keys, and a unit in a typed value."""

from cpnlab.networks import attributes
from cpnlab.networks.attributes import MAX_ATTRIBUTES
from cpnlab.networks.draft import FORMATS, Draft
from cpnlab.networks.graphs.xml import Element, XmlReader


def read_graphml(text: str, draft: Draft) -> None:
    reader = _Reader(draft)
    reader.read(text)
    if reader.is_directed:
        draft.join_directions()


class _Reader(XmlReader):
    def __init__(self, draft: Draft) -> None:
        super().__init__()
        self.is_directed = False
        self._draft = draft
        self._graphs = 0
        self._names: dict[str, str] = {}
        self._defaults: dict[str, dict[str, str]] = {"node": {}, "edge": {}}

    def begin(self, element: Element) -> None:
        tag = element.tag
        if not self.open and tag != "graphml":
            self.refuse(f"this is not GraphML: it begins with <{tag:.40}>; give {FORMATS}")
        if tag == "hyperedge":
            self.refuse("a hyperedge is not a link; join its nodes by edges")
        if tag == "graph" and len(self.open) == 1:
            self._graphs += 1
            if self._graphs > 1:
                self.refuse("a second graph begins; give each its own file")
            self.is_directed = element.xml.get("edgedefault") == "directed"

    def end(self, element: Element, parent: Element, text: str) -> None:
        if element.tag == "key":
            self._add_key(element)
        elif element.tag == "default":
            parent.data["default"] = text
        elif element.tag == "data":
            key = element.required("key")
            parent.data[self._names.get(key, key.lower())] = text
        elif element.tag == "nodelabel" and text:  # where yEd keeps the names
            for owner in reversed(self.open):
                if owner.tag == "node":
                    owner.data.setdefault("label", text)
                    break
        elif element.tag == "node" and parent.tag == "graph":
            data = self._defaults["node"] | element.data
            attributes.add_node(self._draft, element.required("id"), data, element.line)
        elif element.tag == "edge" and parent.tag == "graph":
            ends = element.required("source"), element.required("target")
            data = self._defaults["edge"] | element.data
            attributes.add_edge(self._draft, ends, data, element.line)

    def _add_key(self, element: Element) -> None:
        if len(self._names) >= MAX_ATTRIBUTES:
            self.refuse(f"the file declares more than {MAX_ATTRIBUTES:,} keys")
        key = element.required("id")
        self._names[key] = element.xml.get("attr.name", key).strip().lower()
        for kind, defaults in self._defaults.items():
            if element.data.get("default") and element.xml.get("for", "all") in (kind, "all"):
                defaults[self._names[key]] = element.data["default"]
