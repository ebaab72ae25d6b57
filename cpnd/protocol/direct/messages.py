"""What nodes say to find a direct link, and the addresses in it."""

from collections.abc import Iterable
from enum import IntEnum
from ipaddress import ip_address
from typing import Annotated

from msgspec import Meta

from cpnd.engine.interface import Address
from cpnd.routing.base import Message
from cpnd.routing.paths import U8, U16, U32

MAX_LOCAL_ADDRESSES = 6
MAX_PUBLIC_ADDRESSES = 2
FIRST_UNPRIVILEGED_PORT = 1024

WireAddress = tuple[Annotated[bytes, Meta(max_length=16)], U16]


class Nat(IntEnum):
    """What stands between a socket and the neighbours, judging by the addresses that they see."""

    UNKNOWN = 0
    NONE = 1
    STABLE_PORT = 2  # one outside port, whatever the destination
    CHANGED_PORT = 3  # not the socket's own, but only one neighbour has seen it
    RANDOM_PORTS = 4

    @property
    def label(self) -> str:
        return self.name.lower().replace("_", " ")


class AddressQuery(Message, tag=24):
    pass


class AddressSeen(Message, tag=25):
    address: WireAddress  # where the asker's datagrams come from


class Unwanted(Message, tag=26):
    """This end has long had no use for the link."""


class Offer(Message, tag=3):
    """A note that holds one end's whole state, so that any copy of it will do."""

    number: U8  # of the link
    attempt: U32
    local: Annotated[tuple[WireAddress, ...], Meta(max_length=MAX_LOCAL_ADDRESSES)]
    public: Annotated[tuple[WireAddress, ...], Meta(max_length=MAX_PUBLIC_ADDRESSES)]
    nat: U8
    is_open: bool  # its NAT now expects the other end's datagrams


def pack_address(address: Address) -> tuple[bytes, int]:
    return ip_address(address[0].partition("%")[0]).packed, address[1]


def callable_addresses(addresses: Iterable[WireAddress]) -> list[Address]:
    """Leave out what no other host's cpnd could have, so that a member cannot aim us at it."""
    found = []
    for packed, port in addresses:
        if len(packed) in (4, 16) and port >= FIRST_UNPRIVILEGED_PORT:
            host = ip_address(packed)
            is_special = host.is_loopback or host.is_link_local or host.is_multicast
            if not (is_special or host.is_reserved or (host.version == 4 and not packed[0])):
                found.append((str(host), port))
    return list(dict.fromkeys(found))
