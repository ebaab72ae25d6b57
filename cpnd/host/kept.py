"""What a daemon has learnt of its surroundings, and needs again after a restart."""

import contextlib
import logging
from pathlib import Path
from typing import Generic, TypeVar

import msgspec

from cpnd.files.replacing import replace_file

T = TypeVar("T")

log = logging.getLogger(__name__)


class Kept(Generic[T]):
    """A missing or damaged file gives the default. With no path, nothing is stored."""

    def __init__(self, path: Path | None, kind: type[T], default: T) -> None:
        self._path, self.value = path, default
        with contextlib.suppress(OSError, ValueError):
            self.value = msgspec.json.decode(path.read_bytes(), type=kind) if path else default
        self._stored, self._has_failed = self.value, False

    def is_stored(self, value: T) -> bool:
        return value == self._stored

    def store(self, value: T) -> None:
        """It blocks. What fails is tried again at the next call."""
        self.value = value
        try:
            if self._path and value != self._stored:
                replace_file(self._path, msgspec.json.encode(value))
            self._stored, self._has_failed = value, False
        except OSError as error:
            if not self._has_failed:
                log.warning("cannot write %s: %s", self._path, error.strerror)
            self._has_failed = True
