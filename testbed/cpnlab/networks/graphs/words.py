"""What the formats with a record on each line share."""

import io
import math
import re
from collections.abc import Iterator

from cpnlab.networks.draft import TopologyError

MAX_LINE_CHARACTERS = 10_000

_COMMENT = re.compile(r"(?:^|\s)#.*")


def lines_of_words(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each line's number and words, without comments and blank lines."""
    for line, content in enumerate(io.StringIO(text), 1):
        if words := _COMMENT.sub("", content[:MAX_LINE_CHARACTERS]).split():
            yield line, words


def number(text: str, line: int) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise TopologyError(f"{text!r:.40} is not a number", line)
