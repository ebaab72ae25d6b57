"""What the attributes of a node or an edge mean. GML, GraphML and DOT use the same ones."""

from collections.abc import Mapping

from cpnlab.networks.draft import Draft, Edge, Node, Position, TopologyError
from cpnlab.networks.quantities import Column, find_column, is_missing, split_number, to_float

MAX_DEPTH = 64
MAX_TOKENS = 2_000_000
MAX_ATTRIBUTES = 1000

Attributes = Mapping[str, str]  # with names in lower case


def add_node(draft: Draft, key: str, attributes: Attributes, line: int | None) -> None:
    area = attributes.get("area", "").strip()
    node = Node(
        label=attributes.get("label") or attributes.get("name", ""),
        position=_position(draft, attributes, line),
        area=int(area) if area.isdecimal() and len(area) < 6 and int(area) < 65536 else None,
    )
    draft.add_node(key, node, line)


def add_edge(draft: Draft, ends: tuple[str, str], attributes: Attributes, line: int | None) -> None:
    cells = [
        (column, text)
        for name, text in attributes.items()
        # The Zoo's LinkSpeed is a label, such as "<10", whose unit is another attribute.
        if name != "linkspeed" and (column := find_column(name))
    ]
    if "weight" in attributes and not any(c.key in ("delay_ms", "distance_km") for c, _ in cells):
        draft.assume("'weight' is not a delay")
    draft.add_edge(Edge(ends, read_figures(draft, cells, line), line))


def read_figures(
    draft: Draft, cells: list[tuple[Column, str]], line: int | None, decimal: str | None = "."
) -> dict[str, float]:
    """A link's figures. Where two cells give the same one, the first that has a value counts."""
    figures: dict[str, float] = {}
    for column, text in cells:
        try:
            value = column.read(text, decimal)
        except ValueError as error:
            raise TopologyError(str(error), line) from None
        if value is not None and column.key not in figures:
            figures[column.key] = value
            if assumption := column.assumption(text):
                draft.assume(assumption)
    return figures


def _position(draft: Draft, attributes: Attributes, line: int | None) -> Position | None:
    degrees = []
    for names in (("latitude", "lat"), ("longitude", "lon", "lng", "long")):
        text = next((attributes[name] for name in names if name in attributes), "")
        if is_missing(text):
            return None
        digits, unit = split_number(text) or ("", "")
        try:
            value = to_float(digits, "," if "," in digits else ".")
            degrees.append(value * {"": 1, "n": 1, "e": 1, "s": -1, "w": -1}[unit])
        except (ValueError, KeyError):
            raise TopologyError(f"{names[0]}: {text!r:.60} is not in degrees", line) from None
    latitude, longitude = degrees
    if abs(latitude) > 90 or abs(longitude) > 360:
        draft.assume("coordinates that are not on Earth are ignored")
        return None
    return latitude, longitude if abs(longitude) <= 180 else (longitude + 180) % 360 - 180
