"""Finds the text of a topology file, which may be compressed or name its code page."""

import gzip
import io
import re
import zlib
from pathlib import Path

from cpnd.files import InputError
from cpnd.files.text import decode_text, read_bytes
from cpnlab.networks.draft import Draft

MAX_BYTES = 32 << 20  # a week of Abilene's traffic has 20 MB

_GZIP = b"\x1f\x8b"
_SPREADSHEETS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_COLOUR = re.compile(r"\x1b\[[\d;]{0,20}m")  # from a terminal
_DECLARED = re.compile(rb"\s*<\?xml[^>]{0,100}encoding\s*=\s*[\"'](?!utf)([\w.-]{1,40})", re.I)


def read_topology_text(path: Path, encoding: str | None, draft: Draft) -> str:
    raw = _unpacked(read_bytes(path, MAX_BYTES), path)
    if raw.startswith(_SPREADSHEETS):
        raise InputError(f"{path}: this is a spreadsheet or a ZIP archive; save the table as CSV")
    if declared := _DECLARED.match(raw[:200]):
        encoding = encoding or declared[1].decode()
    found = decode_text(raw, path, encoding)
    remedy = ", or name it, as in cpnlab import --encoding cp1250"
    if not encoding and (assumption := found.assumption(path, remedy)):
        draft.assume(assumption)
    return _COLOUR.sub("", found.text)


def _unpacked(raw: bytes, path: Path) -> bytes:
    try:
        if raw.startswith(_GZIP):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: {error}") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: the file is larger than {MAX_BYTES >> 20} MiB")
    return raw
