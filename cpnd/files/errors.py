"""The errors that bad input raises."""

import difflib
from collections.abc import Iterable, Sequence

from pydantic import ValidationError

Place = Sequence[str | int]


class InputError(Exception):
    """Something that the user gave is wrong. The message is complete: print it and exit."""


class PlaceError(ValueError):
    """Raised by a validator to blame a place below the table that it checks."""

    def __init__(self, place: Place, cause: str) -> None:
        super().__init__(cause)
        self.place = tuple(place)


def suggest(word: str, known: Iterable[str]) -> str:
    """The end of an error message: the nearest known word, or all of them if they are few."""
    words = sorted(known)
    if near := difflib.get_close_matches(word, words, n=1):
        return f"; did you mean {near[0]!r}?"
    return f"; choose from {', '.join(words)}" if 0 < len(words) <= 16 else ""


def numbered(peer: str, number: int | None) -> str:
    """A link as people write it: the peer's name, and the link's number unless that is 0."""
    return f"{peer}#{number}" if number else peer


def some(names: Iterable[str], most: int = 10) -> str:
    """A list for a message, such as "a, b and 3 more"."""
    listed = list(names)
    return ", ".join(listed[:most]) + f" and {len(listed) - most} more" * (len(listed) > most)


def validation_problems(error: ValidationError) -> list[tuple[Place, str]]:
    problems: list[tuple[Place, str]] = []
    for detail in error.errors():
        cause = detail.get("ctx", {}).get("error")
        place = detail["loc"] + (cause.place if isinstance(cause, PlaceError) else ())
        if cause is not None:
            problems.append((place, str(cause)))
        elif detail["type"] == "missing":
            problems.append((place, "this value is missing"))
        else:
            message = detail["msg"].removeprefix("Input ").replace("a valid tuple", "a list")
            message = message.replace("Tuple", "the list").replace(" after validation", "")
            problems.append((place, f"{message} (found {detail['input']!r:.60})"))
    return problems
