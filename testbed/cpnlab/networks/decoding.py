"""Finds the text of a topology file, which unlike TOML need not be in Unicode."""

import gzip
import io
import re
import zlib
from pathlib import Path

from cpnd.files import InputError
from cpnd.files.text import CodePageError, decode_text, western_assumption
from cpnlab.networks.draft import Draft

MAX_BYTES = 32 << 20  # a week of Abilene's traffic has 20 MB

_GZIP = b"\x1f\x8b"
_SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")  # from a terminal
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}encoding\s*=\s*[\"'](?!utf)([\w.-]{1,40})", re.I)


def read_topology_text(path: Path, encoding: str | None, draft: Draft) -> str:
    return _COLOUR.sub("", _decode(_read(path), path, encoding, draft))


def _decode(raw: bytes, path: Path, encoding: str | None, draft: Draft) -> str:
    if raw.startswith(_SPREADSHEETS):
        raise InputError(f"{path}: this is a spreadsheet or a ZIP archive; save the table as CSV")
    try:
        return decode_text(raw, path, encoding)
    except CodePageError as error:
        if declared := _DECLARED.match(raw[:200]):
            return decode_text(raw, path, declared[1].decode())
        if b"\0" in raw:
            raise InputError(f"{path}: this is not a text file") from None
        if not (assumption := western_assumption(error.western)):
            option = "or name it, as in cpnlab import --encoding cp1250"
            raise InputError(f"{error}, {option}") from None
        draft.assume(assumption)
        return error.western


def _read(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if raw.startswith(_GZIP):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: the file is larger than {MAX_BYTES >> 20} MiB")
    return raw
