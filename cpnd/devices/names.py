"""The name server that a device finds at its gateway's address, inside its tunnel.

The stock app sends all lookups to one server. So this one answers for the nodes, and passes the
rest to the gateway's own resolver. It needs no socket on port 53, and no access rule.
A device whose exit is another node asks there instead, and only the nodes' names come here.
"""

import asyncio
import contextlib
import struct
from collections.abc import Callable

import asyncio_dgram
import dns.exception
import dns.flags
import dns.message
import dns.name
import dns.rcode
import dns.reversename
import dns.rrset
from dns.rdataclass import IN
from dns.rdatatype import AAAA, PTR, A, RdataType

from cpnd.config import Network
from cpnd.engine.ip.header import Header, parse
from cpnd.host.dns import PORT, name_servers
from cpnd.names import DOMAIN, host_table
from cpnd.protocol.endtoend import icmp

TTL_S = 30
UPSTREAM_S = 1.5  # for each server
MAX_QUERY_BYTES = 1232
MAX_FORWARDED = 256  # at once
MAX_FORWARDED_EACH = 64  # for one device

_UDP, _UDP_HEADER = 17, struct.Struct("!HHHH")  # two ports, length, checksum
_ZONE = dns.name.from_text(DOMAIN)


class Zone:
    def __init__(self, network: Network) -> None:
        self._records: dict[dns.name.Name, list[tuple[RdataType, str]]] = {_ZONE: []}
        for host in host_table(network):
            name = dns.name.from_text(host.label, _ZONE)
            self._records[name] = [(AAAA if ":" in each else A, each) for each in host.addresses]
            for address in host.addresses:
                self._records[dns.reversename.from_address(address)] = [(PTR, name.to_text())]

    def answer(self, query: dns.message.Message) -> bytes | None:
        """None for a name that is not the network's."""
        name, kind = query.question[0].name, query.question[0].rdtype
        if name not in self._records and not name.is_subdomain(_ZONE):
            return None
        reply = dns.message.make_response(query, recursion_available=True)
        reply.flags |= dns.flags.AA
        if name not in self._records:
            reply.set_rcode(dns.rcode.NXDOMAIN)
        elif values := [value for each, value in self._records[name] if each == kind]:
            reply.answer.append(dns.rrset.from_text_list(name, TTL_S, IN, kind, values))
        return reply.to_wire(max_size=max(query.payload, 512), prefer_truncation=True)


class NameServer:
    """`send` takes an IP packet for a device. `drop` counts a reason."""

    def __init__(self, send: Callable[[bytes], None], drop: Callable[[str], None]) -> None:
        self._send, self._drop = send, drop
        self.zone: Zone
        self._forwarded: dict[asyncio.Task[None], int] = {}

    def on_query(self, device: int, packet: bytes) -> None:
        parsed = parse(packet)
        wire = packet[parsed.transport_at + _UDP_HEADER.size :] if parsed else b""
        if not parsed or (query := parse_query(wire)) is None:
            self._drop("malformed_packet")
        elif answer := self.zone.answer(query):
            self._send(_reply(parsed, answer))
        elif (
            len(self._forwarded) >= MAX_FORWARDED
            or list(self._forwarded.values()).count(device) >= MAX_FORWARDED_EACH
        ):
            self._drop("lookup_queue_full")
        else:
            task = asyncio.create_task(self._forward(parsed, query, wire))
            self._forwarded[task] = device
            task.add_done_callback(self._forwarded.pop)

    async def _forward(self, packet: Header, query: dns.message.Message, wire: bytes) -> None:
        for server in map(str, name_servers()):
            with contextlib.suppress(OSError, asyncio_dgram.TransportClosed):
                async with asyncio.timeout(UPSTREAM_S):
                    stream = await asyncio_dgram.connect((server, PORT))
                    with contextlib.closing(stream):
                        await stream.send(wire)
                        answer, _ = await stream.recv()
                self._send(_reply(packet, answer))
                return
        failure = dns.message.make_response(query, recursion_available=True)
        failure.set_rcode(dns.rcode.SERVFAIL)
        self._send(_reply(packet, failure.to_wire()))

    def close(self) -> None:
        for task in self._forwarded:
            task.cancel()


def parse_query(wire: bytes) -> dns.message.Message | None:
    if len(wire) > MAX_QUERY_BYTES:
        return None
    try:
        query = dns.message.from_wire(wire)
    except dns.exception.DNSException:
        return None
    is_query = isinstance(query, dns.message.QueryMessage) and not query.flags & dns.flags.QR
    return query if is_query and len(query.question) == 1 else None


def _reply(to: Header, payload: bytes) -> bytes:
    length = _UDP_HEADER.size + len(payload)
    segment = _UDP_HEADER.pack(to.destination_port, to.source_port, length, 0) + payload
    return icmp.ip_packet(to.destination, to.source, _UDP, segment)
