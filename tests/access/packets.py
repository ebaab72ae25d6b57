"""Small networks with rules, and the packets that test them."""

import struct
from ipaddress import ip_address

from cpnd.config import Network

SYN, ACK, RST, FIN = 2, 16, 4, 1
TCP, UDP, ICMP, GRE = 6, 17, 1, 47


def company(*rules, **changes):
    """Node n has 10.77.0.n and fd77::n."""
    nodes = {
        "web": {"tags": ["servers"], "endpoint": "web"},
        "db": {"tags": ["servers"], "endpoint": "db", "exit": True},
        "office": {"subnets": ["192.168.1.0/24", "fd01::/64"], "endpoint": "office"},
        "ann": {"tags": ["staff"], "use_exit": "db"},
        "guest": {"tags": ["guests"]},
    }
    tables = [
        {"id": n, "name": name, "addresses": [f"10.77.0.{n}/24", f"fd77::{n}/64"]}
        | keys
        | changes.get(name, {})
        for n, (name, keys) in enumerate(nodes.items(), 1)
    ]
    return Network.model_validate({"node": tables, "allow": rules})


def rule(sources, destinations, **more):
    return {"from": sources, "to": destinations, **more}


def ip(source, destination, protocol, body, fragment=None):
    """`fragment` is an id, an offset, and whether more follow. Nothing here reads checksums."""
    ends = ip_address(source).packed + ip_address(destination).packed
    number, offset, more = fragment or (0, 0, False)
    if len(ends) == 8:
        fields = 0x45, 20 + len(body), number, more << 13 | offset // 8, 64, protocol
        return struct.pack("!BxHHHBBxx", *fields) + ends + body
    protocol = 58 if protocol == ICMP else protocol
    if fragment:
        protocol, body = 44, struct.pack("!BxHI", protocol, offset | more, number) + body
    return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64) + ends + body


def transport(protocol, source_port, port, flags=SYN):
    if protocol == TCP:
        return struct.pack("!HHIIBBH4x", source_port, port, 1000, 2000, 0x50, flags, 100)
    return struct.pack("!HHH2x", source_port, port, 8)


def packet(source, destination, protocol, source_port, port, is_answer=False):
    """The first packet of a flow, or the one that answers it."""
    ends = (destination, source) if is_answer else (source, destination)
    if protocol == ICMP:
        kind = ((128, 129) if ":" in source else (8, 0))[is_answer]
        return ip(*ends, ICMP, struct.pack("!B3xH2x", kind, source_port))
    ports = (port, source_port) if is_answer else (source_port, port)
    return ip(*ends, protocol, transport(protocol, *ports, SYN | ACK * is_answer))


def error(source, destination, about):
    """ "Too big", which quotes only the start of a longer packet."""
    head = struct.pack("!BB6x", *((2, 0) if ":" in source else (3, 4)))
    return ip(source, destination, ICMP, head + about[: 48 if ":" in source else 28])
