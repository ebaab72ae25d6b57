"""How datagrams travel in a stream: in batches, each datagram after a length of 2 bytes."""

from collections.abc import Iterable

MAX_BATCH_BYTES = 1 << 17


def batch_of(datagrams: Iterable[bytes]) -> bytes:
    return b"".join([part for each in datagrams for part in (len(each).to_bytes(2), each)])


def split(batch: bytes) -> list[bytes]:
    """A datagram that is cut short comes out as it is, and fails authentication."""
    datagrams, at = [], 0
    while at < len(batch):
        end = at + 2 + int.from_bytes(batch[at : at + 2])
        datagrams.append(batch[at + 2 : end])
        at = end
    return datagrams
