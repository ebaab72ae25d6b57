"""Learns from the neighbours how this node's sockets look from outside."""

from collections.abc import Collection

from cpnd.engine.interface import Address
from cpnd.protocol.direct.messages import (
    AddressQuery,
    AddressSeen,
    Nat,
    callable_addresses,
    pack_address,
)
from cpnd.protocol.extensions import Port
from cpnd.routing.base import Link

MAX_ASKED = 8  # neighbours, for each socket


class Mirror:
    def __init__(self, port: Port) -> None:
        self._port = port
        self._seen: dict[int, Address] = {}  # by hop
        self._asked: set[int] = set()

    def on_link(self, link: Link) -> None:
        self._seen.pop(link.hop, None)
        self._asked.discard(link.hop)
        if link.up:
            self._port.send(link, AddressQuery())

    def on_query(self, link: Link) -> None:
        if ends := self._port.engine.link_addresses(link.hop):
            self._port.send(link, AddressSeen(pack_address(ends[0])))

    def on_seen(self, link: Link, message: AddressSeen) -> None:
        self._asked.discard(link.hop)
        for address in callable_addresses([message.address]):
            self._seen[link.hop] = address

    def refresh(self, socket: int) -> None:
        """A NAT may have given the socket another address, which only the neighbours can tell."""
        for link in self._links_of(socket):
            self._asked.add(link.hop)
            self._port.send(link, AddressQuery())

    def is_fresh(self, socket: int) -> bool:
        return not any(link.hop in self._asked for link in self._links_of(socket))

    def public(self, socket: int, own_hosts: Collection[str]) -> list[Address]:
        """What each neighbour beyond a NAT sees."""
        seen = (self._seen.get(link.hop) for link in self._links_of(socket))
        return [each for each in seen if each and (each[0] not in own_hosts or each[1] != socket)]

    def nat(self, socket: int, own_hosts: Collection[str]) -> Nat:
        public = self.public(socket, own_hosts)
        if not public:
            is_seen = any(link.hop in self._seen for link in self._links_of(socket))
            return Nat.NONE if is_seen else Nat.UNKNOWN
        if len(set(public)) > len({host for host, _ in public}):
            return Nat.RANDOM_PORTS
        is_stable = len(set(public)) < len(public) or all(port == socket for _, port in public)
        return Nat.STABLE_PORT if is_stable else Nat.CHANGED_PORT

    def _links_of(self, socket: int) -> list[Link]:
        port, found = self._port, []
        for link in port.links.values():
            ends = port.engine.link_addresses(link.hop) if link.up and port.supports(link) else None
            if ends and ends[1][1] == socket:
                found.append(link)
                if len(found) == MAX_ASKED:
                    break
        return found
