"""Finds which kind of table a text holds, and how its cells are separated."""

from cpnlab.networks import edge_list, matrix
from cpnlab.networks.draft import Draft, TopologyError
from cpnlab.networks.rows import MAX_TITLE_ROWS, Sheet, sheets


def read_table(text: str, decimal: str | None, draft: Draft) -> None:
    """Use the delimiter that yields a known header, or else the first that splits most rows."""
    unknown: list[Sheet] = []
    for sheet in sheets(text, decimal):
        layout = edge_list.find_header(sheet)
        if rows := matrix.find_matrix(sheet, layout.start if layout else MAX_TITLE_ROWS):
            matrix.read_matrix(sheet, rows, draft)
            return
        if layout:
            edge_list.read_edge_list(sheet, layout, draft)
            return
        unknown.append(sheet)
    for sheet in unknown:
        if 2 * sum(len(row.cells) > 1 for row in sheet.rows) > len(sheet.rows):
            edge_list.read_edge_list(sheet, edge_list.guess_layout(sheet, draft), draft)
            return
    raise TopologyError("found no table; an edge list has the columns a,b,delay_ms")
