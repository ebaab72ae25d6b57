"""Reads Graphviz's DOT. pydot is far slower, and with networkx loses the edges of subgraphs."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple, NoReturn

from cpnd.config import MAX_LINKS
from cpnlab.networks import attributes
from cpnlab.networks.attributes import MAX_DEPTH, MAX_TOKENS
from cpnlab.networks.draft import MAX_NODES, Draft, TopologyError
from cpnlab.networks.quantities import labelled_figures

MAX_ATTRIBUTES = 64  # defaults are copied to each node and edge

_TOKEN = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|\#[^\n]*|/\*.*?\*/)
    | "(?P<quoted>[^"\\]*(?:\\.[^"\\]*)*)"
    | (?P<sign>--|->|[][{};,=:+<])
    | (?P<word>-?[\w.]+)""",
    re.DOTALL | re.VERBOSE,
)
_KEYWORDS = ("strict", "graph", "digraph", "subgraph", "node", "edge")

_Attributes = dict[str, str]
_Defaults = dict[str, _Attributes]  # for "node", "edge" and "graph"


class _Token(NamedTuple):
    kind: str  # "id", a keyword, a sign, or "" at the end
    text: str
    line: int


def read_dot(text: str, draft: Draft) -> None:
    _Parser(text, draft).read()


class _Parser:
    def __init__(self, text: str, draft: Draft) -> None:
        self._draft, self._tokens = draft, _tokens(text)
        self._next = next(self._tokens)
        self._nodes: dict[str, tuple[_Attributes, int]] = {}
        self._is_strict = self._is_directed = False
        self._edges_read = 0
        self._joined: set[tuple[str, ...]] = set()

    def read(self) -> None:
        self._is_strict = bool(self._take("strict"))
        self._is_directed = self._expect("graph", "digraph").kind == "digraph"
        self._take("id")
        self._block({"node": {}, "edge": {}, "graph": {}}, 1)
        if self._next.kind:
            self._refuse("more follows the graph's end; give each graph its own file")
        for name, (values, line) in self._nodes.items():
            label = re.sub(r"\\[nlr]", " ", values.get("label", "").replace(r"\N", name))
            attributes.add_node(self._draft, name, values | {"label": label}, line)
        if self._is_directed:
            self._draft.join_directions()

    def _block(self, outer: _Defaults, depth: int) -> list[str]:
        """The statements between braces. Gives the nodes that they name."""
        if depth > MAX_DEPTH:
            self._refuse(f"subgraphs are nested more than {MAX_DEPTH} deep")
        self._expect("{")
        defaults, named = dict(outer), []
        while not self._take("}"):
            if keyword := self._take(*defaults):
                defaults[keyword.kind] = self._attributes(defaults[keyword.kind])
            elif not self._take(";", ","):
                named += self._statement(defaults, depth)
        return list(dict.fromkeys(named))

    def _statement(self, defaults: _Defaults, depth: int) -> list[str]:
        line, is_block = self._next.line, self._next.kind != "id"
        groups = [self._group(defaults, depth)]
        while self._take("--", "->"):
            groups.append(self._group(defaults, depth))
        if len(groups) > 1:
            values = self._attributes(defaults["edge"])
            for left, right in itertools.pairwise(groups):
                self._edges_read += len(left) * len(right)
                if self._edges_read > MAX_LINKS:
                    self._refuse(f"there are more than {MAX_LINKS:,} links")
                for ends in itertools.product(left, right):
                    self._add_edge(ends, values, line)
        elif (values := self._attributes({})) and not is_block:
            for name in groups[0]:
                self._nodes[name] = self._bounded(self._nodes[name][0] | values), line
        return [name for group in groups for name in group]

    def _group(self, defaults: _Defaults, depth: int) -> list[str]:
        """One end of an edge: a subgraph, or nodes with commas between."""
        if self._take("subgraph"):
            self._take("id")
        if self._next.kind == "{":
            return self._block(defaults, depth + 1)
        names = [self._id()]
        if self._take("="):  # an attribute of the graph
            self._id()
            return []
        while sign := self._take(":", ","):
            word = self._id()
            names += [word] if sign.kind == "," else []  # a port is only a place on the drawing
        for name in names:
            self._nodes.setdefault(name, (defaults["node"], self._next.line))
        if len(self._nodes) > MAX_NODES:
            self._refuse(f"there are more than {MAX_NODES:,} nodes")
        return names

    def _add_edge(self, ends: tuple[str, str], values: _Attributes, line: int) -> None:
        pair = ends if self._is_directed else tuple(sorted(ends))
        if not (self._is_strict and pair in self._joined):
            self._joined.add(pair)
            label = labelled_figures(re.sub(r"\\[nlr]", ",", values.get("label", "")))
            if values.get("label") and not label:
                self._draft.assume("an edge's label is no figure unless it has a unit")
            attributes.add_edge(self._draft, ends, label | values, line)

    def _attributes(self, defaults: _Attributes) -> _Attributes:
        values = dict(defaults)
        while self._take("["):
            while not self._take("]"):
                key = self._id().lower()
                values[key] = self._id() if self._take("=") else "true"
                self._take(",", ";")
        return self._bounded(values)

    def _bounded(self, values: _Attributes) -> _Attributes:
        if len(values) > MAX_ATTRIBUTES:
            self._refuse(f"there are more than {MAX_ATTRIBUTES} attributes here")
        return values

    def _id(self) -> str:
        parts = [self._expect("id").text]
        while self._take("+"):
            parts.append(self._expect("id").text)
        return "".join(parts)

    def _take(self, *kinds: str) -> _Token | None:
        if self._next.kind not in kinds:
            return None
        taken, self._next = self._next, next(self._tokens)
        return taken

    def _expect(self, *kinds: str) -> _Token:
        if taken := self._take(*kinds):
            return taken
        found = f"{self._next.text!r:.40}" if self._next.kind else "the end of the file"
        wanted = "a name" if "id" in kinds else repr(kinds[0])
        raise TopologyError(f"expected {wanted}, and found {found}", self._next.line)

    def _refuse(self, cause: str) -> NoReturn:
        raise TopologyError(cause, self._next.line)


def _tokens(text: str) -> Iterator[_Token]:
    position, line = 0, 1
    for _ in range(2 * MAX_TOKENS):  # with the spaces between them
        if position == len(text):
            yield _Token("", "", line)
            return
        if not (match := _TOKEN.match(text, position)):
            is_open = text.startswith(('"', "/*"), position)
            cause = "is never closed" if is_open else "must stand inside quotation marks"
            raise TopologyError(f"this {text[position]!r} {cause}", line)
        end = match.end()
        if match["sign"] == "<":  # an HTML label is a drawing, and no name
            end = _end_of_html(text, position, line)
            yield _Token("id", "", line)
        elif word := match["word"]:
            yield _Token(word.lower() if word.lower() in _KEYWORDS else "id", word, line)
        elif match["quoted"] is not None:
            yield _Token("id", match["quoted"].replace('\\"', '"').replace("\\\n", ""), line)
        elif match["sign"]:
            yield _Token(match["sign"], match["sign"], line)
        position, line = end, line + text.count("\n", position, end)
    raise TopologyError(f"the file has more than {MAX_TOKENS:,} words")


def _end_of_html(text: str, start: int, line: int) -> int:
    depth = 0
    for bracket in re.compile("[<>]").finditer(text, start):
        depth += 1 if bracket[0] == "<" else -1
        if not depth:
            return bracket.end()
    raise TopologyError("this '<' is never closed", line)
