"""Reads GML.

networkx's reader refuses the Zoo's parallel edges and repeated labels, and what people type: bare
words, keys in capitals, and numbers such as 25e8.
"""

import html
import re
from collections.abc import Iterator

from cpnlab.networks import attributes
from cpnlab.networks.attributes import MAX_ATTRIBUTES, MAX_DEPTH, MAX_TOKENS
from cpnlab.networks.draft import Draft, TopologyError

_TOKEN = re.compile(r'#[^\n]*|"[^"]*"?|[\[\]]|[^\s\[\]"]+')
_ENTITY = re.compile(r"&#?\w{1,10};")


def read_gml(text: str, draft: Draft) -> None:
    graphs = []
    for path, values, line in _lists(text):
        if path == ["graph"]:
            graphs.append(values)
        elif graphs and path[0] == "graph":
            raise TopologyError("a second graph begins; give each its own file", line)
        elif path == ["graph", "node"]:
            attributes.add_node(draft, _required(values, "id", line), values, line)
        elif path == ["graph", "edge"]:
            ends = _required(values, "source", line), _required(values, "target", line)
            attributes.add_edge(draft, ends, values, line)
    if not graphs:
        raise TopologyError("this is not GML: it has no `graph [ ... ]`")
    if graphs[0].get("directed") == "1":
        draft.join_directions()


def _required(values: dict[str, str], key: str, line: int) -> str:
    if key not in values:
        raise TopologyError(f"this entry has no {key}", line)
    return values[key].strip()


def _lists(text: str) -> Iterator[tuple[list[str], dict[str, str], int]]:
    """Each list as it closes: the keys that lead to it, its plain values, and its first line."""
    path: list[str] = []
    opened: list[tuple[dict[str, str], int]] = [({}, 1)]
    key = None
    for token, line in _tokens(text):
        if key is None and token == "]" and path:
            yield path, *opened.pop()
            path.pop()
        elif key is None:
            if not token.replace(".", "_").replace("-", "_").isidentifier():
                raise TopologyError(f"expected the name of a key, and found {token!r:.40}", line)
            key = token.lower()
        elif token == "[":
            if len(path) >= MAX_DEPTH:
                raise TopologyError(f"lists are nested more than {MAX_DEPTH} deep", line)
            path.append(key)
            opened.append(({}, line))
            key = None
        elif token == "]":
            raise TopologyError(f"{key!r:.40} has no value", line)
        else:
            values = opened[-1][0]
            if len(values) >= MAX_ATTRIBUTES:
                raise TopologyError(f"a list has more than {MAX_ATTRIBUTES:,} keys", line)
            values.setdefault(key, _ENTITY.sub(lambda m: html.unescape(m[0]), token.strip('"')))
            key = None
    if path:
        raise TopologyError(f"the file ends before `{path[-1]:.40} [` is closed", opened[-1][1])


def _tokens(text: str) -> Iterator[tuple[str, int]]:
    line, counted = 1, 0
    for number, match in enumerate(_TOKEN.finditer(text)):
        token, start = match[0], match.start()
        line += text.count("\n", counted, start)
        counted = start
        if number >= MAX_TOKENS:
            raise TopologyError(f"the file has more than {MAX_TOKENS:,} words")
        if token[0] == '"' and (len(token) == 1 or token[-1] != '"'):
            raise TopologyError("this quotation mark is never closed", line)
        if token[0] != "#":
            yield token, line
