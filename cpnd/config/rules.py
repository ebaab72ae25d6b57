"""The [[allow]] table of a network file."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from cpnd.config.values import (
    PROTOCOL_NUMBERS,
    SEPARATED,
    SHORT,
    IpProtocol,
    Name,
    Ports,
    prefix_text,
    tag_name,
)
from cpnd.files import PlaceError, Table

MAX_RULES = 10_000
MAX_RULE_WORDS = 4096  # on each side of one rule
ANYONE = "*"
TAG_MARK = "tag:"
PROTOCOLS_WITH_PORTS = frozenset({6, 17, 33, 132, 136})  # TCP, UDP, DCCP, SCTP, UDP-Lite

_ADDRESS = re.compile(r"(\d+\.[\d.]*|[\da-f]*:[\da-f]*:[\da-f:.]*)(/.*)?", re.IGNORECASE)


def is_prefix(word: str) -> bool:
    return bool(_ADDRESS.fullmatch(word))


def _word(text: str) -> str:
    if text.lower().startswith(TAG_MARK):
        return TAG_MARK + tag_name(text)
    return prefix_text(text) if is_prefix(text) else text


def _words(value: Any) -> Any:
    """A name may hold a comma, so only a bare string is split."""
    if isinstance(value, str):
        return value.split(",")
    return value if isinstance(value, list | tuple) else [value]


_Words = Annotated[
    tuple[Annotated[Name, AfterValidator(_word)], ...],
    Field(max_length=MAX_RULE_WORDS),
    BeforeValidator(_words),
]


class RuleConfig(Table):
    sources: _Words = Field(alias="from")
    destinations: _Words = Field(alias="to")
    protocol: Annotated[tuple[IpProtocol, ...], SHORT, SEPARATED] | None = None
    ports: Annotated[tuple[Ports, ...], SHORT, SEPARATED] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for key, words in ("from", self.sources), ("to", self.destinations):
            if not words:
                raise PlaceError([key], 'name at least one tag, node or prefix, or "*"')
        for key in "protocol", "ports":
            if getattr(self, key) == ():
                raise PlaceError([key], "an empty list allows nothing; fill it, or remove the key")
        if self.ports and (portless := set(self.protocol or ()) - PROTOCOLS_WITH_PORTS):
            cause = f"{protocol_name(min(portless))} has no ports; give it a rule of its own"
            raise PlaceError(["ports"], cause)
        return self


def protocol_name(number: int) -> str:
    names = (name for name, each in PROTOCOL_NUMBERS.items() if each == number)
    return next(names, f"protocol {number}")
