"""Reads the files that users type, and words the errors in them."""

from cpnd.files.errors import (
    InputError,
    Place,
    PlaceError,
    numbered,
    some,
    suggest,
    validation_problems,
)
from cpnd.files.tables import Table
from cpnd.files.text import read_text
from cpnd.files.toml import error_at, load_toml

__all__ = [
    "InputError",
    "Place",
    "PlaceError",
    "Table",
    "error_at",
    "load_toml",
    "numbered",
    "read_text",
    "some",
    "suggest",
    "validation_problems",
]
