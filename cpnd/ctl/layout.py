"""Fits a table to the terminal. Lines break only at spaces, and what cannot fit is left out."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.text import Text

GAP = 2
UNBROKEN_WIDTH = 28  # a shorter cell, such as "2.5 Mbit/s", stays on one line


@dataclass
class Column:
    heading: str
    cells: list[Text]
    is_number: bool = False

    def full_width(self) -> int:
        return max([cell_len(self.heading), *(each.cell_len for each in self.cells)])

    def cell_width(self) -> int:
        """The width at which only the heading takes several lines."""
        return max([_longest_word(self.heading), *(each.cell_len for each in self.cells)])

    def least_width(self) -> int:
        words = (_longest_word(each.plain) for each in self.cells)
        return max([min(self.cell_width(), UNBROKEN_WIDTH), _longest_word(self.heading), *words])


@dataclass
class Grid:
    """`lesser` lists the columns that may be left out, from the least important."""

    columns: Sequence[Column]
    lesser: Sequence[Column] = ()
    has_headings: bool = True
    names_omissions: bool = True

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        kept, widths = self._fit(options.max_width)
        columns = [each for each in self.columns if id(each) in kept]
        if self.has_headings and columns:
            yield from _row(columns, widths, [Text(each.heading, "bold") for each in columns], True)
            yield _line(Text("─" * min(options.max_width, _total(widths))))
        for cells in zip(*(each.cells for each in columns), strict=True):
            yield from _row(columns, widths, cells)
        omitted = [each.heading for each in self.columns if id(each) not in kept]
        if omitted and self.names_omissions:
            more = f" and {len(omitted) - 3} more" if len(omitted) > 3 else ""
            yield Text(f"No room for {', '.join(omitted[:3])}{more}; a pipe shows all.", "dim")

    def _fit(self, room: int) -> tuple[set[int], list[int]]:
        least = {id(each): each.least_width() for each in self.columns}
        kept = least.keys() - set(map(id, self.lesser))
        for column in reversed(self.lesser):
            if _total([least[each] for each in (*kept, id(column))]) <= room:
                kept.add(id(column))
        columns = [each for each in self.columns if id(each) in kept]
        widths = [least[id(each)] for each in columns]
        for wanted in Column.cell_width, Column.full_width:
            for i, column in enumerate(columns):
                widths[i] += max(0, min(wanted(column) - widths[i], room - _total(widths)))
        return kept, widths


@dataclass
class Clipped:
    """One line, without the words that do not fit."""

    text: Text

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Text]:
        is_long = self.text.cell_len > options.max_width
        yield _line(_wrapped(self.text, options.max_width - 2)[0] + " …" if is_long else self.text)


def _total(widths: Sequence[int]) -> int:
    return sum(widths) + GAP * (len(widths) - 1)


def _longest_word(text: str) -> int:
    return max(map(cell_len, text.split(" ")))


def _row(
    columns: Sequence[Column], widths: Sequence[int], cells: Sequence[Text], is_head: bool = False
) -> Iterator[Text]:
    stacks = [_wrapped(cell, width) for cell, width in zip(cells, widths, strict=True)]
    if is_head:  # headings rest on the rule
        height = max(map(len, stacks))
        stacks = [[Text()] * (height - len(each)) + each for each in stacks]
    for parts in itertools.zip_longest(*stacks, fillvalue=Text()):
        line = Text()
        for column, width, part in zip(columns, widths, parts, strict=True):
            padding = " " * (width - part.cell_len)
            line += Text.assemble(*((padding, part) if column.is_number else (part, padding)))
            line.append(" " * GAP)
        line.rstrip()
        yield _line(line)


def _wrapped(cell: Text, width: int) -> list[Text]:
    if cell.cell_len <= width:
        return [cell]
    lines: list[str] = []
    for word in cell.plain.split(" "):
        if lines and cell_len(lines[-1]) + 1 + cell_len(word) <= width:
            lines[-1] += f" {word}"
        else:
            lines.append(word)
    return [Text(each, cell.style) for each in lines]


def _line(text: Text) -> Text:
    text.no_wrap, text.overflow = True, "ignore"
    return text
