"""The earlier versions that a member keeps, to merge with and to go back to."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from cpnd.files import InputError
from cpnd.membership.protocol.versions import Version
from cpnd.membership.state import State, checksum, text_of

MAX_VERSIONS = 1000
MAX_BYTES = 16 << 20


class Archive:
    """A file that is damaged, or from another network, counts as missing."""

    def __init__(self, state: State, network_key: bytes) -> None:
        self._state, self._network_key = state, network_key
        self._folder = state.archive

    def add(self, version: Version) -> None:
        """Raises InputError."""
        if (path := self._path(version.head.number, version.head.mark)).exists():
            return
        self._state.make(self._folder)
        size = len(version.chain)
        for count, (_, old) in enumerate(self._files(), 2):
            with contextlib.suppress(OSError):
                size += old.stat().st_size
                if count > MAX_VERSIONS or (size > MAX_BYTES and count > 2):
                    old.unlink()
        self._state.store(self._network_key, version, path)

    def get(self, number: int, mark: bytes) -> Version | None:
        return self._read(self._path(number, mark))

    def numbered(self, number: int, newest: Version) -> Version | None:
        """Where two hosts signed this number, the one from which the newest was made."""
        mark = newest.lineage().get(number)
        return self.get(number, mark) if mark else next(iter(self._all(number)), None)

    def fork_of(self, lost: Version, newest: Version) -> Version | None:
        """The latest from which both were made."""
        shared = sorted(lost.lineage().items() & newest.lineage().items(), reverse=True)
        if not lost.provenance().ancestors:
            return self.numbered(lost.head.number - 1, newest)
        return next(filter(None, (self.get(*each) for each in shared)), None)

    def copied_from(self, number: int, text_checksum: str) -> Version | None:
        return next((v for v in self._all(number) if checksum(text_of(v)) == text_checksum), None)

    def newest_first(self) -> Iterator[Version]:
        return filter(None, (self._read(path) for _, path in self._files()))

    def numbers(self) -> list[int]:
        """The newest first."""
        return [*dict.fromkeys(number for number, _ in self._files())]

    def _files(self) -> list[tuple[int, Path]]:
        named = ((path.name.partition("-")[0], path) for path in self._folder.glob("*-*"))
        return sorted(((int(n), path) for n, path in named if n.isdecimal()), reverse=True)

    def _all(self, number: int) -> list[Version]:
        paths = sorted(self._folder.glob(f"{number}-*"), reverse=True)
        return [version for path in paths if (version := self._read(path))]

    def _read(self, path: Path) -> Version | None:
        try:
            network_key, version = self._state.read(path)
        except InputError:
            return None
        return version if network_key == self._network_key else None

    def _path(self, number: int, mark: bytes) -> Path:
        return self._folder / f"{number}-{mark.hex()}"
