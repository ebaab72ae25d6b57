"""The base of every table in a TOML file, and what to say of a key that it lacks."""

import re
import typing
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, model_validator

from cpnd.files.errors import PlaceError, suggest


class Table(BaseModel):
    """A TOML table: immutable, with keys in any letter case, and no unknown ones."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", populate_by_name=True, allow_inf_nan=False, defer_build=True
    )
    # For a whole file: what to write for the keys of other programs, spelt with letters only.
    foreign_keys: ClassVar[Mapping[str, str]] = {}

    @model_validator(mode="before")
    @classmethod
    def _fold_keys(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        folded = {}
        for key, value in table.items():
            name = fold_key(key)
            if name not in cls.model_fields and name not in keys_of(cls):
                raise PlaceError([key], f"unknown key{suggest(name, keys_of(cls))}")
            if name in folded:
                raise PlaceError([key], "this key is given twice")
            folded[name] = value
        return folded


def refuse_repeats(table: str, key: str, values: Iterable[Hashable]) -> None:
    first: dict[Hashable, int] = {}
    for i, value in enumerate(values):
        if value is not None and first.setdefault(value, i) != i:
            cause = f"{value} is already in [[{table}]] {first[value] + 1}; give each its own"
            raise PlaceError((table, i, key), cause)


def fold_key(key: object) -> str:
    return str(key).strip().lower().replace("-", "_")


def keys_of(table: type[BaseModel]) -> set[str]:
    return {field.alias or name for name, field in table.model_fields.items()}


def lists_of(file: type[BaseModel]) -> Iterator[tuple[str, type[BaseModel]]]:
    """Each [[list]] that a kind of file may have, with the type of its tables."""
    for name, field in file.model_fields.items():
        item = next(iter(typing.get_args(field.annotation)), None)
        if typing.get_origin(field.annotation) is tuple and isinstance(item, type(BaseModel)):
            yield field.alias or name, item


def advice_on(key: str, file: type[BaseModel]) -> str | None:
    """What to write for a key that stands in the wrong table, or comes from another program."""
    name = fold_key(key)
    if name in keys_of(file):
        return (
            "this key is for the whole file, but TOML gives it to the table above it; "
            "move it to the top of the file, before the first [table]"
        )
    if homes := [f"[[{each}]]" for each, table in lists_of(file) if name in keys_of(table)]:
        return f"unknown key here; move it below a {' or '.join(homes)} line"
    advice = getattr(file, "foreign_keys", {}).get(re.sub("[^a-z]", "", name))
    return f"unknown key; {advice}" if advice else None
