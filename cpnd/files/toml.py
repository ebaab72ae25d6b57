"""Loads a TOML file as a model, and finds the line of each fault."""

import re
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from cpnd.files import syntax
from cpnd.files.errors import InputError, Place, validation_problems
from cpnd.files.tables import advice_on, lists_of
from cpnd.files.text import read_text

MAX_ERRORS_SHOWN = 10

ModelT = TypeVar("ModelT", bound=BaseModel)

_LIST_HEADER = re.compile(r"^[ \t]*\[\[[ \t]*[A-Za-z]+[ \t]*\]\]", re.MULTILINE)


def load_toml(path: Path, model: type[ModelT]) -> ModelT:
    return parse_toml(read_text(path), path, model)


def parse_toml(text: str, path: str | Path, model: type[ModelT]) -> ModelT:
    """`path` only names the text in errors."""
    # [[Node]] and [[node]] must make one list, in the file's order.
    text = _LIST_HEADER.sub(lambda header: header[0].lower(), text)
    if cause := syntax.excess(text):
        raise InputError(f"{path}: {cause}")
    try:
        return model.model_validate(tomllib.loads(text))
    except RecursionError:
        raise InputError(f"{path}: the values are nested too deeply") from None
    except ValidationError as error:
        lines = (
            word(path, text, place, _advised(place, cause, model))
            for place, cause in validation_problems(error)[:MAX_ERRORS_SHOWN]
        )
        raise InputError("\n".join(lines)) from None
    except ValueError as error:
        remedy = syntax.remedy(text, error, getattr(model, "foreign_keys", {}))
        raise InputError(f"{path}: not valid TOML: {error}{remedy}") from None


def _advised(place: Place, cause: str, model: type[BaseModel]) -> str:
    if cause.startswith("unknown key"):
        return advice_on(str(place[-1]), model) or cause
    if len(place) == 1 and place[0] in dict(lists_of(model)):
        if "should be a list" in cause:
            return f"begin each of these tables with double brackets, as in [[{place[0]}]]"
        if cause == "this value is missing":
            return f"the file needs at least one [[{place[0]}]]"
    return cause


def error_at(path: Path, place: Place, cause: str) -> InputError:
    """An error about a TOML file that has already loaded, such as ("flow", 0, "to")."""
    return InputError(word(path, read_text(path), place, cause))


def word(path: str | Path, text: str, place: Place, cause: str) -> str:
    """One line of a message: the file, the line, the table, the key and the cause."""
    keys = [part for part in place if isinstance(part, str)]
    table, number = None, 0
    if len(place) > 1 and isinstance(place[1], int):
        table, number, keys = keys[0], place[1], keys[1:]
    line = _find_line(text, table, number, keys)
    where = [f"line {line}"] if line else []
    where += [f"[[{table}]] {number + 1}"] if table else []
    where += [".".join(keys)] if keys else []
    return ": ".join(filter(None, [str(path), ", ".join(where), cause]))


def _find_line(text: str, table: str | None, number: int, keys: list[str]) -> int | None:
    """tomllib keeps no positions, so look for the table's header and then for the key."""
    start, end, found = 0, len(text), None
    flags = re.IGNORECASE | re.MULTILINE
    if table:
        headers = list(re.finditer(rf"^[ \t]*\[\[\s*{re.escape(table)}\s*\]\]", text, flags))
        if number >= len(headers):
            return None
        found, start = headers[number].start(), headers[number].end()
        end = following.start() if (following := _LIST_HEADER.search(text, start)) else end
    for key in reversed(keys):
        spellings = re.escape(key).replace("_", "[_-]")
        pattern = re.compile(rf"^[ \t]*\[*\"?{spellings}\"?\s*[=\].]", flags)
        if match := pattern.search(text, start, end):
            found = match.start()
            break
    return None if found is None else text.count("\n", 0, found) + 1
