"""Finds the text of a topology file, which unlike TOML need not be in Unicode."""

import re
from pathlib import Path

from cpnd.files import InputError, read_text
from cpnd.files.text import CodePageError, western_assumption
from cpnlab.networks.draft import Draft

_BINARY = {
    b"PK\x03\x04": "a spreadsheet or a ZIP archive; save the table as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook; save the table as CSV",
    **dict.fromkeys((b"\x1f\x8b", b"BZh91AY", b"\xfd7zXZ"), "compressed; unpack it first"),
    b"%PDF": "a PDF document; save the table as CSV",
    **dict.fromkeys((b"\x89PNG", b"\xff\xd8\xff"), "a picture, not a network"),
    **dict.fromkeys((b"\xd4\xc3\xb2\xa1", b"\n\r\r\n"), "a packet capture, not a network"),
}
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}encoding\s*=\s*[\"']([\w.-]{1,40})[\"']")


def read_topology_text(path: Path, encoding: str | None, draft: Draft) -> str:
    try:
        with path.open("rb") as file:
            start = file.read(200) if path.is_file() else b""  # a pipe can be read only once
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    for magic, what in _BINARY.items():
        if start.startswith(magic):
            raise InputError(f"{path}: this is {what}")
    try:
        return read_text(path, encoding)
    except CodePageError as error:
        declared = _DECLARED.match(start)
        if declared and not declared[1].lower().startswith(b"utf"):
            return read_text(path, declared[1].decode())
        if not (assumption := western_assumption(error.western)):
            option = "or name it, as in cpnlab import --encoding cp1250"
            raise InputError(f"{error}, {option}") from None
        draft.assume(assumption)
        return error.western
