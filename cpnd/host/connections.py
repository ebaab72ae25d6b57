"""This host's connected sockets, from the tables that proc(5) describes."""

import contextlib
import itertools
import sys
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import NamedTuple

MAX_SOCKETS = 200_000  # read from each table

_TABLES = {"tcp": 6, "tcp6": 6, "udp": 17, "udp6": 17}
_TIME_WAIT = "06"


class Connection(NamedTuple):
    protocol: int
    near: IPv4Address | IPv6Address
    near_port: int
    far: IPv4Address | IPv6Address
    far_port: int


def connections() -> Iterator[Connection]:
    for name, protocol in _TABLES.items():
        with contextlib.suppress(OSError), open(f"/proc/self/net/{name}") as table:
            for line in itertools.islice(table, 1, MAX_SOCKETS):
                _, near, far, state = line.split()[:4]
                if state != _TIME_WAIT and not far.endswith(":0000"):
                    yield Connection(protocol, *_endpoint(near), *_endpoint(far))


def _endpoint(text: str) -> tuple[IPv4Address | IPv6Address, int]:
    """The kernel prints an address as 32-bit words, in the processor's byte order."""
    digits, _, port = text.partition(":")
    words = (int(digits[at : at + 8], 16) for at in range(0, len(digits), 8))
    address = ip_address(b"".join(word.to_bytes(4, sys.byteorder) for word in words))
    return getattr(address, "ipv4_mapped", None) or address, int(port, 16)
