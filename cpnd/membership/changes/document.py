"""A network file as text that can be changed table by table, and keeps its comments and layout.

tomlkit edits each table by itself: on a whole file of thousands it would take most of a minute.
"""

import re
import tomllib
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

from cpnd.config import Network
from cpnd.config.dump import dump_value, dump_values
from cpnd.files import syntax
from cpnd.files.tables import fold_key

Values = dict[str, Any]
"""A table's keys, as JSON."""

_HEADER = re.compile(r"^[ \t]*\[.*", re.MULTILINE)
_BLANK_LINE = re.compile(r"\n[ \t]*\n")


class File(NamedTuple):
    text: str
    network: Network


@dataclass(eq=False)
class _Block:
    """One [table] or [[table]], from the comments just above it. The first has the top's keys."""

    kind: str
    text: str


class Document:
    """The text must load. A table is named by its kind, such as "node", and its position."""

    def __init__(self, text: str) -> None:
        self._blocks = _split(text if text.endswith("\n") else text + "\n")

    @property
    def text(self) -> str:
        return "".join(block.text for block in self._blocks).rstrip("\n") + "\n"

    def texts(self, kind: str) -> list[str]:
        """Each table of this kind as it is written. Empty where they stand in an inline list."""
        return [block.text for block in self._of(kind)]

    def comments(self) -> list[str]:
        return syntax.comments(self.text)

    def add_comments(self, comments: list[str]) -> None:
        self._blocks[-1].text += "".join(f"{each}\n" for each in comments)

    def set_top(self, key: str, value: Any) -> None:
        """None takes the key out."""
        for block in self._of(key):  # such as [parameters.cpn]
            block.kind, block.text = "#", "".join(f"{c}\n" for c in syntax.comments(block.text))
        parsed = _parse(self._blocks[0].text)
        _put(parsed, key, value)
        self._blocks[0].text = parsed.as_string()

    def update(self, kind: str, position: int, changes: Values) -> None:
        """A value of None takes its key out."""
        blocks = self._of(kind)
        block = blocks[position] if blocks else self._blocks[0]
        body, loose = _cut_loose_comments(block.text)
        parsed = _parse(body)
        tables = parsed[_spelling(parsed, kind)]
        for key, value in changes.items():
            _put(tables[0 if blocks else position], key, value)
        block.text = parsed.as_string().rstrip("\n") + "\n" + loose

    def rewrite(self, kind: str, position: int, text: str) -> None:
        """Put one of another document's `texts` in this table's place."""
        self._of(kind)[position].text = text

    def remove(self, kind: str, position: int) -> None:
        if not (blocks := self._of(kind)):
            parsed, tables = self._inline(kind)
            assert tables is not None
            del tables[position]
            self._blocks[0].text = parsed.as_string()
            return
        at = self._blocks.index(blocks[position])
        loose = _cut_loose_comments(self._blocks.pop(at).text)[1]
        self._blocks[at - 1].text += loose.lstrip("\n")

    def insert(self, kind: str, position: int | None, values: Values, text: str = "") -> None:
        """Before the table at this position, or else after the last of its kind."""
        blocks = self._of(kind)
        parsed, tables = (None, None) if blocks else self._inline(kind)
        if parsed is not None and tables is not None:
            tables.insert(len(tables) if position is None else position, _item(values))
            self._blocks[0].text = parsed.as_string()
            return
        name = next(iter(tomllib.loads(blocks[0].text))) if blocks else kind
        text = text or dump_values(kind, values)
        if name.lower() != kind:  # such as [[nodes]], which would make a second list
            text = re.sub(rf"(?mi)^([ \t]*\[+[ \t]*){kind}\b", rf"\g<1>{name}", text)
        if position is not None and position < len(blocks):
            at = self._blocks.index(blocks[position])
        else:
            at = self._blocks.index(blocks[-1]) + 1 if blocks else len(self._blocks)
        before = self._blocks[at - 1]
        before.text = before.text.rstrip("\n") + "\n\n" * bool(before.text.strip())
        self._blocks.insert(at, _Block(kind, text.rstrip("\n") + "\n\n"))

    def _of(self, kind: str) -> list[_Block]:
        return [block for block in self._blocks if block.kind == kind]

    def _inline(self, kind: str) -> tuple[Any, list[Any] | None]:
        """The top of the file, and its list of such tables if it is written `node = [{…}, …]`."""
        parsed = _parse(self._blocks[0].text)
        return parsed, parsed.get(_spelling(parsed, kind))


def _parse(text: str) -> Any:
    import tomlkit  # most daemons never edit

    return tomlkit.parse(text)


def _split(text: str) -> list[_Block]:
    bare, blocks, start, depth, scanned = syntax.blanked(text), [_Block("", "")], 0, 0, 0
    current = blocks[0]
    for header in _HEADER.finditer(bare):
        depth += bare.count("[", scanned, header.start()) - bare.count("]", scanned, header.start())
        scanned = header.start()
        if depth:  # a line of a list of lists
            continue
        end = _above_comments(text, bare, scanned) or scanned  # an opening comment is the file's
        current.text, start = current.text + text[start:end], end
        kind, is_inner = _kind_of(text[header.start() : header.end()])
        owner = next((b for b in reversed(blocks) if b.kind == kind), None) if is_inner else None
        if owner is None:
            blocks.append(owner := _Block(kind, ""))
        current = owner
    current.text += text[start:]
    return blocks


def _above_comments(text: str, bare: str, at: int) -> int:
    """Where the comment lines begin that stand right above the line at this place."""
    while at:
        line = text.rfind("\n", 0, at - 1) + 1
        if bare[line:at].strip() or not text[line:at].strip():
            break
        at = line
    return at


@cache
def _aliases() -> dict[str, str]:
    return {name: field.alias for name, field in Network.model_fields.items() if field.alias}


def _folded(key: str) -> str:
    return _aliases().get(fold_key(key), fold_key(key))


def _kind_of(header: str) -> tuple[str, bool]:
    """And whether it is a part of an earlier table, as [link.back] is."""
    ((key, inside),) = tomllib.loads(header).items()
    return _folded(key), isinstance(inside, dict) and bool(inside)


def _cut_loose_comments(text: str) -> tuple[str, str]:
    """Comments after a blank line are not about the table above them."""
    last_value_ends = len(syntax.blanked(text).rstrip())
    at = blank.start() + 1 if (blank := _BLANK_LINE.search(text, last_value_ends)) else len(text)
    return text[:at], text[at:]


def _spelling(table: Any, key: str) -> str:
    return next((each for each in table if _folded(each) == key), key)


def _put(table: Any, key: str, value: Any) -> None:
    if value is None:
        table.pop(_spelling(table, key), None)
    else:
        table[_spelling(table, key)] = _item(value)


def _item(value: Any) -> Any:
    """Inline, so that a key added later cannot fall under a new header."""
    return _parse(f"item = {dump_value(value)}")["item"]
