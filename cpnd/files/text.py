"""Finds the text of a file, however it was saved."""

import json
import re
import unicodedata
from pathlib import Path

from cpnd.files.errors import InputError

MAX_FILE_BYTES = 16 << 20

# Western text has accented letters and a few signs, but never a run of them or a word of them.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7fÀ-ÖØ-öø-ÿµ°–—‘’“”\xa0]|[À-ÿ]{3}|(?<![A-Za-z])[À-ÿ]{2}(?![A-Za-z])|[ÐðÝýÞþ]"
)


class CodePageError(InputError):
    """The file is not in Unicode. `western` is its text, if its code page is Windows-1252."""

    def __init__(self, message: str, raw: bytes) -> None:
        super().__init__(message)
        self.western = _tidy(raw.decode("cp1252", "replace"))


def read_text(path: Path, encoding: str | None = None) -> str:
    """The file's text, in composed Unicode with LF line ends."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_FILE_BYTES:
        raise InputError(f"{path}: the file is larger than {MAX_FILE_BYTES >> 20} MiB")
    return decode_text(raw, path, encoding)


def decode_text(raw: bytes, path: Path, encoding: str | None = None) -> str:
    # This tells Unicode's forms apart by their first bytes. Statistical detectors take some valid
    # UTF-8 for a code page, and would add 3 to 34 MB to the daemon.
    form = encoding or json.detect_encoding(raw)
    try:
        return _tidy(raw.decode(form))
    except LookupError:
        raise InputError(f"{path}: unknown encoding {encoding!r}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        fault = f"{path}: line {line}: byte 0x{error.object[error.start]:02x} is not"
        if encoding or form != "utf-8":
            raise InputError(
                f"{fault} {form.removesuffix('-sig').upper()}; save the file as UTF-8"
            ) from None
        raise CodePageError(
            f"{fault} UTF-8, and the file does not say which code page it uses; save it as UTF-8",
            raw,
        ) from None


def _tidy(text: str) -> str:
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text)


def western_assumption(text: str) -> str | None:
    """What to report if this text is taken for Windows-1252; None if it does not read as such."""
    if _NOT_WESTERN.search(text):
        return None
    word = re.search(r"\w{0,20}[À-ÿ]\w{0,20}", text[:100_000])
    return "the code page is Windows-1252" + (f", as in {word[0]!r}" if word else "")
