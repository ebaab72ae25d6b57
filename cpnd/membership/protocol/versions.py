"""A signed version of the network file.

The compressed text is cut into blocks, each of which ends with the hash of the next. The
administrator signs the first hash, so each block can be checked as it comes, from whoever sends it.
"""

import hashlib
import struct
import zlib
from typing import NamedTuple

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from cpnd.files.text import MAX_FILE_BYTES

HASH_BYTES = 24
BLOCK_BYTES = 352  # one fits any datagram out of band, and three the smallest common MTU
CONTENT_BYTES = BLOCK_BYTES - HASH_BYTES
MAX_BLOCKS = MAX_FILE_BYTES // CONTENT_BYTES
MARK_BYTES = 4
MAX_ANCESTORS = 160
MAX_MERGED = 32

_HEAD = struct.Struct(f"!II{HASH_BYTES}s64s")
HEAD_BYTES = _HEAD.size


class Head(NamedTuple):
    """The greater of two heads is the newer. Where two share a number, all nodes pick the same."""

    number: int
    blocks: int
    root: bytes
    signature: bytes

    @property
    def mark(self) -> bytes:
        """Tells two versions of one number apart."""
        return self.root[:MARK_BYTES]

    def pack(self) -> bytes:
        return _HEAD.pack(*self)

    @classmethod
    def unpack(cls, data: bytes) -> "Head":
        """`NO_HEAD` for what is not a head. The signature is still to be checked."""
        return cls(*_HEAD.unpack(data)) if len(data) == HEAD_BYTES else NO_HEAD

    def is_signed_by(self, network_key: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(network_key).verify(self.signature, _signed(self))
        except (InvalidSignature, ValueError):
            return False
        return 0 < self.blocks <= MAX_BLOCKS


NO_HEAD = Head(0, 0, bytes(HASH_BYTES), bytes(64))


class Provenance(msgspec.Struct, omit_defaults=True):
    """Follows the compressed text, and is signed with it."""

    signer: str = ""
    time: int = 0  # by the signer's wall clock, and only for people
    action: str = ""
    ancestors: bytes = b""  # the marks of the versions before it, the latest first
    ephemeral: dict[int, float] = {}  # by id: the seconds for which a node may stay away
    merged: list[bytes] = []  # the marks of the latest rivals whose changes it has


class Version(NamedTuple):
    head: Head
    chain: bytes

    def blocks(self, first: int, count: int = 1) -> bytes:
        return self.chain[first * BLOCK_BYTES : (first + count) * BLOCK_BYTES]

    def is_signed_by(self, network_key: bytes) -> bool:
        """Checks the head and every block."""
        expected = self.head.root
        if len(self.chain) != self.head.blocks * BLOCK_BYTES:
            return False
        for block in map(self.blocks, range(self.head.blocks)):
            if block_hash(block) != expected:
                return False
            expected = block[CONTENT_BYTES:]
        return self.head.is_signed_by(network_key)

    def text(self) -> str:
        """Raises ValueError."""
        return self._unpack()[0].decode()

    def provenance(self) -> Provenance:
        """Empty if it has none."""
        try:
            rest = self._unpack()[1]
            return msgspec.msgpack.decode(rest[4 : 4 + int.from_bytes(rest[:4])], type=Provenance)
        except ValueError:
            return Provenance()

    def lineage(self) -> dict[int, bytes]:
        """By number, its own mark and those of the versions from which it was made."""
        marks = self.head.mark + self.provenance().ancestors
        starts = range(0, len(marks), MARK_BYTES)
        return {self.head.number - i: marks[at : at + MARK_BYTES] for i, at in enumerate(starts)}

    def passes_over(self, other: Head) -> bool:
        """Whether it is known to have been signed in ignorance of this lesser version."""
        is_rival = self.lineage().get(other.number, other.mark) != other.mark
        return is_rival and other.mark not in self.provenance().merged

    def heritage(self) -> bytes:
        """The `ancestors` of the version that follows this one."""
        return (self.head.mark + self.provenance().ancestors)[: MAX_ANCESTORS * MARK_BYTES]

    def _unpack(self) -> tuple[bytes, bytes]:
        packed = b"".join(self.blocks(i)[:CONTENT_BYTES] for i in range(self.head.blocks))
        unpacker = zlib.decompressobj()
        try:
            text = unpacker.decompress(packed, MAX_FILE_BYTES + 1)
        except zlib.error:
            text = b""
        if not unpacker.eof or len(text) > MAX_FILE_BYTES:
            raise ValueError(f"it does not unpack to a file of at most {MAX_FILE_BYTES >> 20} MiB")
        return text, unpacker.unused_data


NO_VERSION = Version(NO_HEAD, b"")
"""What a host has between adopting a network and hearing from it."""


def network_key_of(admin_key: bytes) -> bytes:
    """The public half of the administrator's key."""
    return Ed25519PrivateKey.from_private_bytes(admin_key).public_key().public_bytes_raw()


def sign(admin_key: bytes, number: int, text: str, provenance: Provenance | None = None) -> Version:
    packed, blocks, following = zlib.compress(text.encode()), [], bytes(HASH_BYTES)
    if provenance:
        packed += len(about := msgspec.msgpack.encode(provenance)).to_bytes(4) + about
    for start in reversed(range(0, len(packed), CONTENT_BYTES)):
        blocks.append(packed[start : start + CONTENT_BYTES].ljust(CONTENT_BYTES, b"\0") + following)
        following = block_hash(blocks[-1])
    head = Head(number, len(blocks), following, b"")
    signature = Ed25519PrivateKey.from_private_bytes(admin_key).sign(_signed(head))
    return Version(head._replace(signature=signature), b"".join(reversed(blocks)))


def block_hash(block: bytes) -> bytes:
    return hashlib.sha256(block).digest()[:HASH_BYTES]


def _signed(head: Head) -> bytes:
    return b"cpnd version 1" + head.pack()[:-64]
