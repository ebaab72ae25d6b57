"""Finds which kind of table a text holds, and how its cells are separated."""

from cpnlab.networks.draft import FORMATS, Draft, TopologyError
from cpnlab.networks.tables import edge_list, matrix, plausible
from cpnlab.networks.tables.rows import MAX_TITLE_ROWS, Sheet, sheets


def read_table(text: str, decimal: str | None, draft: Draft) -> None:
    """Use the delimiter that yields a known header, or else the first that splits most rows."""
    plausible.check_format(text)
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
            try:
                edge_list.read_edge_list(sheet, edge_list.guess_layout(sheet, draft), draft)
            except TopologyError as error:  # with no known heading, it may be no table at all
                raise TopologyError(f"{error}. cpnlab reads {FORMATS}") from None
            return
    raise TopologyError(f"found no table, such as a,b,delay_ms; give {FORMATS}")
