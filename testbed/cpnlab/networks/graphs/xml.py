"""Reads XML as a stream, so that depth, size and entities are refused as they appear."""

from dataclasses import dataclass, field
from typing import NoReturn
from xml.parsers import expat

from cpnlab.networks.attributes import MAX_DEPTH
from cpnlab.networks.draft import TopologyError

MAX_ELEMENTS = 1_000_000


@dataclass
class Element:
    tag: str  # in lower case, with no namespace
    xml: dict[str, str]
    line: int
    text: list[str] = field(default_factory=list)
    data: dict[str, str] = field(default_factory=dict)  # what a reader gathers from within it

    def required(self, name: str) -> str:
        if name not in self.xml:
            raise TopologyError(f"this <{self.tag}> has no {name}", self.line)
        return self.xml[name].strip()


class XmlReader:
    """A format overrides `begin` and `end`. During both, `open` holds the element's ancestors."""

    def __init__(self) -> None:
        self.open: list[Element] = []
        self._elements = self._skipped_lines = 0
        self._parser = expat.ParserCreate()
        self._parser.buffer_text = True
        self._parser.StartElementHandler = self._start
        self._parser.CharacterDataHandler = lambda text: self.open[-1].text.append(text)
        self._parser.EndElementHandler = self._end
        self._parser.EntityDeclHandler = self._parser.AttlistDeclHandler = self._declaration

    def begin(self, element: Element) -> None:
        pass

    def end(self, element: Element, parent: Element, text: str) -> None:
        pass

    def read(self, text: str) -> None:
        body = text.lstrip()
        self._skipped_lines = text.count("\n", 0, len(text) - len(body))
        try:
            self._parser.Parse(body, True)
        except expat.ExpatError as error:
            self.refuse(f"not valid XML: {expat.ErrorString(error.code)}")

    def refuse(self, cause: str) -> NoReturn:
        raise TopologyError(cause, self._line()) from None

    def _line(self) -> int:
        return self._parser.CurrentLineNumber + self._skipped_lines

    def _declaration(self, *_: object) -> None:
        self.refuse("XML entity and attribute declarations are refused, as they can expand hugely")

    def _start(self, name: str, xml: dict[str, str]) -> None:
        self._elements += 1
        if self._elements > MAX_ELEMENTS:
            self.refuse(f"the file has more than {MAX_ELEMENTS:,} elements")
        if len(self.open) >= MAX_DEPTH:
            self.refuse(f"elements are nested more than {MAX_DEPTH} deep")
        element = Element(name.rpartition(":")[2].lower(), xml, self._line())
        self.begin(element)
        self.open.append(element)

    def _end(self, _: str) -> None:
        element = self.open.pop()
        if self.open:
            self.end(element, self.open[-1], "".join(element.text).strip())
