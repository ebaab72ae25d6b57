"""Finds the text of a file, however it was saved."""

import math
import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from charset_normalizer import from_bytes

from cpnd.files.errors import InputError
from cpnd.files.syntax import without_comments

MAX_FILE_BYTES = 16 << 20

_UNICODE = "utf_8", "utf_16", "utf_32"  # the last two by their byte order mark
_UNMARKED = "utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"
_WESTERN = "cp1252", "latin_1"  # the second has a character for every byte
# Western text has accented letters and a few signs, but never a run of them or a word of them.
_GARBLED = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿµ°–—‘’“”\xa0]|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])|[ÐðÝýÞþ]"
)


class Text(NamedTuple):
    text: str
    code_page: str | None = None  # that was assumed, since the file is not in Unicode

    def assumption(self, path: Path, remedy: str = "") -> str | None:
        """What to tell the user, if a word depends on the code page. It refuses a garbled one."""
        word = self.code_page and re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", self.text)
        if word and (garbled := _GARBLED.search(self.text)):
            line = self.text.count("\n", 0, garbled.start()) + 1
            cause = "the file is not UTF-8, and does not say which code page it uses"
            raise InputError(f"{path}: line {line}: {cause}; save it as UTF-8{remedy}")
        return f"the code page is Windows-1252, as in {word[0]!r}" if word else None


def read_bytes(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            raw = file.read(most + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > most:
        raise InputError(f"{path}: the file is larger than {most >> 20} MiB")
    return raw


def read_text(path: Path) -> str:
    return read_commented(path)[0]


def read_commented(path: Path) -> tuple[str, str | None]:
    """The text, and what was assumed to read it. Comments may be in any code page."""
    text, code_page = decode_text(read_bytes(path), path)
    return text, code_page and Text(without_comments(text), code_page).assumption(path)


def decode_text(raw: bytes, path: str | Path, code_page: str | None = None) -> Text:
    """In composed Unicode, with LF line ends. `code_page` is for a file that is not in UTF-8."""
    # Statistics misjudge a few names, or a banner. With an empty sample they have no say, and
    # the first encoding that fits wins. They are needed only to find an unmarked byte order.
    others, sample = (_UNMARKED, 2048) if b"\0" in raw else (_WESTERN, 0)
    known = [*_UNICODE, *([code_page] if code_page else others)]
    best = from_bytes(
        raw,
        steps=1,
        chunk_size=sample,
        threshold=math.inf,
        cp_isolation=known,
        preemptive_behaviour=False,
    ).best()
    if best is None or "\0" in str(best):
        raise InputError(f"{path}: this is not a text file" + f" in {code_page}" * bool(code_page))
    text = str(best).lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    code_page = None if best.encoding.startswith("utf") else best.encoding
    return Text(unicodedata.normalize("NFC", text), code_page)
