"""What nodes say to find a direct link, and the addresses in it."""

from collections.abc import Iterable
from enum import IntEnum
from ipaddress import IPv4Address, IPv6Address, ip_address
from typing import Annotated

from msgspec import Meta

from cpnd.engine.interface import Address
from cpnd.routing.base import Message
from cpnd.routing.paths import U8, U16, U32

MAX_LOCAL_ADDRESSES = 6
MAX_PUBLIC_ADDRESSES = 2
FIRST_UNPRIVILEGED_PORT = 1024

WireHost = Annotated[bytes, Meta(max_length=16)]
WireAddress = tuple[WireHost, U16]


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
    """A signal that holds one end's whole state, so that any copy of it will do."""

    number: U8  # of the link
    attempt: U32
    local: Annotated[tuple[WireAddress, ...], Meta(max_length=MAX_LOCAL_ADDRESSES)]
    public: Annotated[tuple[WireAddress, ...], Meta(max_length=MAX_PUBLIC_ADDRESSES)]
    nat: U8
    is_open: bool  # its NAT now expects the other end's datagrams


class LanQuery(Message, tag=4):
    """A signal: the sender's link to the receiver's endpoint is down."""


class LanAddresses(Message, tag=5):
    """A signal: the sender's own addresses, or none if its endpoint is one of them."""

    hosts: Annotated[tuple[WireHost, ...], Meta(max_length=MAX_LOCAL_ADDRESSES)]


def pack_address(address: Address) -> tuple[bytes, int]:
    return ip_address(address[0].partition("%")[0]).packed, address[1]


def is_callable(host: IPv4Address | IPv6Address) -> bool:
    """Whether another host's cpnd could have it. A member may aim us at nothing else."""
    is_special = host.is_loopback or host.is_link_local or host.is_multicast or host.is_reserved
    return not (is_special or (host.version == 4 and not host.packed[0]))


def callable_addresses(addresses: Iterable[WireAddress]) -> list[Address]:
    found = [
        (str(host), port)
        for packed, port in addresses
        if len(packed) in (4, 16)
        and port >= FIRST_UNPRIVILEGED_PORT
        and is_callable(host := ip_address(packed))
    ]
    return list(dict.fromkeys(found))
