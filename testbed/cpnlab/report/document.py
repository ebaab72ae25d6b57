"""What a command found, in the one form that the terminal, JSON, HTML, CSV and plots all show."""

import dataclasses
import math
import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from cpnd import __version__
from cpnd.config import FORMAT
from cpnlab.results import Result
from cpnlab.sweep.statistics import Estimate, decimal_places, format_number

Cell = str | bool | int | float | Estimate | None
MAX_LOG_POINTS = 20  # more are measurements, not settings
_UNITS = {"percent": "%", "mbps": "Mbit/s", "ms": "ms", "s": "s", "kb": "kB"}
_KEYS = {"pps": "rate (packets/s)", "bytes": "payload (bytes)", "at": "time (s)"}
_KEYS |= {"seconds": "time (s)", "mtu": "MTU (bytes)"}
CLAIM_FIELDS = ("text", "measured", "holds", "verdict")


@dataclass(frozen=True)
class Table:
    """Put the unit in a column's name, as in "delay_ms", and keep numbers as numbers."""

    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def __post_init__(self) -> None:
        if any(len(row) != len(self.columns) for row in self.rows):
            raise ValueError(f"each row of {self.title!r} needs {len(self.columns)} cells")

    def without(self, columns: Container[str]) -> "Table":
        kept = [i for i, name in enumerate(self.columns) if name not in columns]
        rows = [[row[i] for i in kept] for row in self.rows]
        return Table(self.title, [self.columns[i] for i in kept], rows)

    def is_numeric(self, column: int) -> bool:
        return any(not isinstance(row[column], str | bool | None) for row in self.rows)

    def texts(self) -> list[tuple[str, ...]]:
        """The rows for people, with each column's decimal points in line."""
        return list(zip(*map(_column_texts, zip(*self.rows, strict=True)), strict=True))


@dataclass(frozen=True)
class Claim:
    """What a paper says, with its figure; what we measured; and whether the two agree."""

    text: str
    measured: str
    holds: bool
    decided: bool = True  # if not, the data cannot tell, and `holds` is false
    negligible: bool = False  # it tells only that the claim is right or wrong by next to nothing

    @property
    def is_refuted(self) -> bool:
        return self.decided and not (self.holds or self.negligible)

    @property
    def verdict(self) -> str:
        if not self.decided:
            return "undecided"
        if self.negligible:
            return "too small to matter"
        return "holds" if self.holds else "does not hold"


@dataclass(frozen=True)
class Curve:
    """One chart. A series is a list of (x, y); where x is text, the chart has bars."""

    title: str
    x_label: str
    y_label: str
    series: Mapping[str, Sequence[tuple[float | str, float | Estimate | None]]]
    log_y: bool = False

    @property
    def log_x(self) -> bool:
        """Whether the points lie more evenly on a logarithmic axis, and span a decade or more."""
        xs = sorted({x for each in self.series.values() for x, _ in each if not isinstance(x, str)})
        if len(xs) < 3 or not 0 < 10 * xs[0] <= xs[-1] or len(xs) > MAX_LOG_POINTS:
            return False
        return _widest_gap([math.log(x) for x in xs]) < 0.75 * _widest_gap(xs)

    def categories(self) -> list[str]:
        """The labels along the x axis of a bar chart; empty for a line chart."""
        xs = [x for points in self.series.values() for x, _ in points]
        return list(dict.fromkeys(map(str, xs))) if any(isinstance(x, str) for x in xs) else []


def _widest_gap(xs: Sequence[float]) -> float:
    return max(b - a for a, b in pairwise(xs)) / (xs[-1] - xs[0])


@dataclass
class Document:
    """`runs` holds whole results, by label, to be shown on their topology and over time.

    `details` are tables too long for the terminal. `scenario` is the one that was run, if any.
    """

    title: str = ""
    tables: list[Table] = field(default_factory=list)
    claims: list[Claim] = field(default_factory=list)
    curves: list[Curve] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    runs: dict[str, Result] = field(default_factory=dict)
    seeds: Sequence[int] = ()
    details: list[Table] = field(default_factory=list)
    scenario: dict[str, Any] | None = None

    def to_json(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": __version__,
            "title": self.title,
            "seeds": list(self.seeds),
            "tables": [
                {
                    "title": table.title,
                    "rows": [plain(dict(zip(table.columns, r, strict=True))) for r in table.rows],
                }
                for table in (*self.tables, *self.details)
            ],
            "claims": [
                {key: plain(getattr(claim, key)) for key in CLAIM_FIELDS} for claim in self.claims
            ],
            "curves": plain(self.curves),
            "notes": self.notes,
        }


def plain(value: Any) -> Any:
    """The value in strict JSON's types, which have no NaN."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {each.name: plain(getattr(value, each.name)) for each in dataclasses.fields(value)}
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "item"):  # numpy's scalars
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def cell_text(cell: Cell) -> str:
    if isinstance(cell, bool):
        return "yes" if cell else "no"
    if isinstance(cell, int | float):
        return format_number(cell)
    return "–" if cell is None else str(cell)


def _column_texts(cells: Sequence[Cell]) -> list[str]:
    sizes = [abs(float(cell)) for cell in cells if isinstance(cell, float | Estimate)]
    sizes = [size for size in sizes if math.isfinite(size)]
    whole = all(size.is_integer() for size in sizes)
    places = decimal_places(max(sizes, default=0))

    def text(cell: Cell) -> str:
        # A figure far below the column's largest keeps its own digits.
        if whole or not isinstance(cell, float | Estimate) or 0 < abs(float(cell)) < 10**-places:
            return cell_text(cell)
        return (cell if isinstance(cell, Estimate) else Estimate(cell)).text(places)

    return [text(cell) for cell in cells]


def heading(column: str) -> str:
    """A column's name for people: "delay_ms" becomes "delay ms"."""
    *words, last = column.split("_")
    return column if "." in column else " ".join([*words, _UNITS.get(last, last)])


def axis_label(name: str) -> str:
    """A key for a figure: "link.2.loss_percent" becomes "Link 2 loss (%)". Other text stays."""
    if " " in name:
        return name
    *tables, key = name.removeprefix("parameters.").split(".")
    *words, last = key.lower().replace("-", "_").split("_")
    last = f"({_UNITS[last]})" if words and last in _UNITS else _KEYS.get(last, last)
    text = " ".join([*tables, *words, last])
    return text[:1].upper() + text[1:] if re.fullmatch(r"[\w.-]+", name) else name
