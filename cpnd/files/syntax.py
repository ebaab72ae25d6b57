"""What tomllib does not do: bound its own work, and say how to mend a line."""

import re
import unicodedata
from collections.abc import Mapping

# tomllib's memory grows with the square of a dotted key's length, and by 1 kB for each table.
MAX_KEY_PARTS = 64
MAX_TABLES = 100_000  # made by [headers] and by dotted keys; a [[list]] has its own bound
MAX_KEYS_IN_TABLE = 100_000

_STRING_OR_COMMENT = re.compile(
    r'#[^\n]*|"""[^"\\]*(?:(?:\\.|"(?!""))[^"\\]*)*"{0,5}|"[^"\\\n]*(?:\\.[^"\\\n]*)*"?'
    r"|\'\'\'.*?(?:\'{3,5}|\Z)|'[^'\n]*'?",
    re.DOTALL,
)
_WORDS = re.compile(r"(?P<opening>^[ \t]*\[+)?(?P<key>[\w. \t-]+)(?P<equals>=)?", re.MULTILINE)


def without_comments(text: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda each: "" if each[0][0] == "#" else each[0], text)


def comments(text: str) -> list[str]:
    return [each for each in _STRING_OR_COMMENT.findall(text) if each[0] == "#"]


def blanked(text: str) -> str:
    """With spaces for comments and letters for strings, so that all else keeps its place."""
    return _STRING_OR_COMMENT.sub(
        lambda each: (" " if each[0][0] == "#" else "s") * len(each[0]), text
    )


def excess(text: str) -> str | None:
    """Why this text would cost too much to parse, if it would."""
    bare = _STRING_OR_COMMENT.sub(
        lambda each: "" if each[0][0] == "#" else "s" + "\n" * each[0].count("\n"), text
    )
    tables = keys = 0
    for match in _WORDS.finditer(bare):
        opening, key, equals = match.groups()
        dots = key.count(".")
        if opening:
            tables, keys = tables + dots + (opening.count("[") == 1), 0
        elif equals:
            tables, keys = tables + dots, keys + (bare[match.start() - 1] == "\n")
        if dots >= MAX_KEY_PARTS:
            cause = f"this key has more than {MAX_KEY_PARTS} dotted parts"
        elif tables > MAX_TABLES:
            cause = f"there are more than {MAX_TABLES:,} tables"
        elif keys > MAX_KEYS_IN_TABLE:
            cause = f"this table has more than {MAX_KEYS_IN_TABLE:,} keys"
        else:
            continue
        line = bare.count("\n", 0, match.start()) + 1
        return f"line {line}: {cause}"
    return None


def remedy(text: str, error: ValueError, foreign_keys: Mapping[str, str]) -> str:
    """The end of the message for a syntax error: what to write instead, if that is plain."""
    if place := re.search(r"at line (\d+), column (\d+)", str(error)):
        line = text.split("\n")[int(place[1]) - 1]
        character = line[int(place[2]) - 1 :][:1]
    else:
        line, character = text.rstrip().rpartition("\n")[2], ""
    if character == "`":
        return "; remove the backquotes"
    if not character.isascii():  # from a web page or a word processor: it looks right, and is not
        name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
        return f"; retype the {name} there in ASCII, or put it inside quotes"
    line = line[:300].partition("#")[0].strip()
    if header := re.fullmatch(r"\[\s*(\w+)\s*\]", line):
        return f"; each table of a list begins with double brackets, as in [[{header[1]}]]"
    if not (pair := re.fullmatch(r"([\w-]+)\s*([=:])\s*(.+)", line)):
        return ""
    key, sign, value = pair.groups()
    if advice := foreign_keys.get(re.sub("[^a-z]", "", key.lower())):
        return f"; for {key}, {advice}"
    if sign == ":":
        return "; write = for the colon"
    if "overwrite" in str(error):
        return f"; {key} is given twice in one table, so a [[header]] may be missing between them"
    if value.lower() in ("true", "false", "yes", "no", "on", "off"):
        return "; write true or false, in lower case"
    if re.fullmatch(r"\d+(,\d+|[.\d]*\s*[A-Za-z%][A-Za-z/]*)", value):
        return "; write a number alone, with a point for decimals and no unit"
    if not re.search("[\"']", value):
        return "; put text, such as a name, a key or an address, inside double quotes"
    return "; put several values inside [brackets]" if character == "," else ""
