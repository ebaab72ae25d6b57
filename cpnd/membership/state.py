"""The folder in which a member keeps its keys and its version of the network file.

Each file is replaced whole, so a crash leaves the old or the new. `membership` is written last by
`create`, `join` and `adopt`: a folder without it belongs to no network.
"""

import contextlib
import fcntl
import os
import re
import shutil
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cpnd.common.identity import load_private_key, parse_own_network
from cpnd.config import Network, NodeConfig
from cpnd.files import InputError, read_text
from cpnd.files.replacing import replace_file
from cpnd.files.text import MAX_FILE_BYTES
from cpnd.keys import KEY_BYTES, encode_key, public_key
from cpnd.membership.protocol.versions import HEAD_BYTES, NO_VERSION, Head, Version, network_key_of
from cpnd.protocol.direct import lan_hosts

_MAGIC = b"cpnd membership 1\n"
_STAMP = re.compile(r"^# cpnd version (\d{1,10}) \(([0-9a-f]{8})\).*\n", re.MULTILINE)
_KEY_START = re.compile(r"[\w+/]{42}(?=[\w+/]=)")  # the last digit has several spellings
_ADVICE = "Keep this line. To change it, run `cpnctl edit` on the administrator's host."


class Stored(NamedTuple):
    network_key: bytes
    version: Version


class Copy(NamedTuple):
    """A network file, less the first line that a state folder gives it."""

    text: str
    number: int | None = None
    checksum: str = ""  # of the version that it was copied from

    @property
    def is_edited(self) -> bool:
        return self.number is not None and self.checksum != checksum(self.text)


def read_copy(path: Path) -> Copy:
    return parse_copy(read_text(path))


def parse_copy(text: str) -> Copy:
    if not (stamp := _STAMP.search(text)):  # a new key may have been put above it
        return Copy(text)
    return Copy(text[: stamp.start()] + text[stamp.end() :], int(stamp[1]), stamp[2])


def text_of(version: Version) -> str:
    try:
        return version.text()
    except ValueError as error:
        raise InputError(f"version {version.head.number}: {error}") from None


def leaves_out(text: str, private_key: bytes) -> bool:
    return bool(lacks_keys(text, [encode_key(public_key(private_key))]))


def lacks_keys(text: str, keys: Iterable[str]) -> set[str]:
    """Those that a network file surely lacks. With an escape in it, only loading tells."""
    listed = set(_KEY_START.findall(text))
    return set() if "\\u" in text.lower() else {key for key in keys if key[:-2] not in listed}


def stamped(text: str, number: int) -> str:
    return f"# cpnd version {number} ({checksum(text)}). {_ADVICE}\n{text}"


def checksum(text: str) -> str:
    return f"{zlib.crc32(text.encode()):08x}"


class State:
    """Its calls raise InputError."""

    def __init__(self, directory: Path) -> None:
        self.directory = directory
        self.membership = directory / "membership"
        self.network_file = directory / "network.toml"
        self.key_file = directory / "private.key"
        self.admin_key_file = directory / "admin.key"
        self.ledger_file, self.seen_file = directory / "invitations.json", directory / "seen.json"
        self.archive, self.fallback_file = directory / "versions", directory / "fallback"

    def is_member(self) -> bool:
        return os.path.exists(self.membership)

    def make(self, folder: Path | None = None) -> None:
        with _naming(folder := folder or self.directory):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if os.geteuid() == 0 and folder != self.directory:
                owner = self.directory.stat()
                os.chown(folder, owner.st_uid, owner.st_gid, follow_symlinks=False)

    def forget_network(self) -> None:
        """Drop what belongs to one network's versions, before another's take their place."""
        shutil.rmtree(self.archive, ignore_errors=True)
        with _naming(self.directory):
            for path in self.ledger_file, self.fallback_file, self.seen_file:
                path.unlink(missing_ok=True)

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """A daemon holds this for as long as it runs."""
        if not os.path.exists(self.directory):
            raise self._no_network()
        with _naming(self.directory):
            descriptor = os.open(self.directory, os.O_RDONLY | os.O_DIRECTORY)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise InputError(f"{self.directory}: cpnd is using this folder; stop it") from None
            yield
        finally:
            os.close(descriptor)

    def read(self, path: Path | None = None) -> Stored:
        with _naming(self.directory), contextlib.suppress(FileNotFoundError):
            with (path or self.membership).open("rb") as file:
                magic, key = file.read(len(_MAGIC)), file.read(KEY_BYTES)
                version = Version(Head.unpack(head := file.read(HEAD_BYTES)), b"")
                version = version._replace(chain=file.read(2 * MAX_FILE_BYTES))
            is_whole = magic == _MAGIC and len(head) == HEAD_BYTES
            if is_whole and (version == NO_VERSION or version.is_signed_by(key)):
                return Stored(key, version)
            raise InputError(
                f"{self.membership}: this file is damaged; `cpnctl adopt --replace KEY` mends it, "
                "with the network's key from `cpnctl status` on another member"
            )
        raise self._no_network()

    def _no_network(self) -> InputError:
        return InputError(f"{self.directory}: no network yet; run `cpnctl create` or `cpnctl join`")

    def store(self, network_key: bytes, version: Version, path: Path | None = None) -> None:
        data = _MAGIC + network_key + version.head.pack() + version.chain
        self.write(path or self.membership, data)

    def admin_key(self, network_key: bytes) -> bytes | None:
        """None unless this host holds the key of this very network."""
        if not os.path.exists(self.admin_key_file):
            return None
        key = load_private_key(self.admin_key_file)
        return key if network_key_of(key) == network_key else None

    def note_inviter(self, key: bytes, hosts: Sequence[str]) -> None:
        """Its own addresses, which may be the only way to it from its LAN."""
        self.write(self.directory / "inviter", " ".join([encode_key(key), *hosts]).encode())

    def inviter_hosts(self) -> dict[str, list[str]]:
        """By public key. They are only hints, so a missing or damaged file gives none."""
        with contextlib.suppress(OSError, ValueError):
            key, *hosts = (self.directory / "inviter").read_text().split()
            return {key: lan_hosts(hosts)}
        return {}

    def retire_admin_key(self) -> None:
        with _naming(self.admin_key_file), contextlib.suppress(FileNotFoundError):
            self.admin_key_file.replace(self.directory / "admin.key.old")

    def write_key(self, path: Path, key: bytes, comment: str) -> None:
        self.write(path, f"# {comment}\n{encode_key(key)}\n".encode())

    def check(self, text: str, number: int, key: bytes) -> tuple[Network, NodeConfig]:
        """Load a text just as the daemon would load it from the network file."""
        return parse_own_network(stamped(text, number), f"version {number}", key)

    def show(self, text: str, number: int) -> None:
        """Make this the readable network file. Edits that were not published are kept beside it."""
        if self.network_file.is_symlink():  # root must not copy what the daemon's user points at
            self.write(self.network_file, stamped(text, number).encode())
        with contextlib.suppress(InputError):
            copy = read_copy(self.network_file)
            if copy == Copy(text, number, checksum(text)):
                return
            if copy.text != text and (copy.is_edited or copy.number is None):
                self.write(self.directory / "network.toml.edited", copy.text.encode())
        self.write(self.network_file, stamped(text, number).encode())

    def write(self, path: Path, data: bytes) -> None:
        with _naming(path):
            replace_file(path, data, is_private=True)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        hint = "; run this as root" if isinstance(error, PermissionError) else ""
        raise InputError(f"{path}: {error.strerror}{hint}") from None
