"""Builds and splits IP packets the slow, plain way, sharing no code with the engines."""

import struct
from ipaddress import ip_address

TCP, UDP = 6, 17
FIN, PSH, ACK, CWR = 0x01, 0x08, 0x10, 0x80
VIRTIO = struct.Struct("=BBHHHH")  # flags, type, header length, segment size, checksum start, field
NEEDS_CHECKSUM = 1
PLAIN = bytes(VIRTIO.size)


def address(node, version=4):
    return ip_address(f"10.77.0.{node}" if version == 4 else f"fd77::{node:x}").packed


def ones_sum(data):
    """A sum of 16-bit words with carries wrapped round is a remainder by 0xFFFF."""
    return int.from_bytes(data + bytes(len(data) % 2)) % 0xFFFF or 0xFFFF


def put(data, at, value, size=2):
    return data[:at] + (value % 256**size).to_bytes(size) + data[at + size :]


def ip(source, destination, protocol, body, dscp=0, identity=0, fragment=0x4000):
    if len(source) == 16:
        first = 6 << 28 | dscp << 22
        return struct.pack("!IHBB", first, len(body), protocol, 64) + source + destination + body
    fields = (0x45, dscp << 2, 20 + len(body), identity, fragment, 64, protocol, 0)
    header = struct.pack("!BBHHHBBH", *fields) + source + destination
    return put(header, 10, ~ones_sum(header)) + body


def udp(source, destination, data=b"", ports=(1000, 2000), **fields):
    header = struct.pack("!HHHH", *ports, 8 + len(data), 0)
    return finished(ip(source, destination, UDP, header + data, **fields))


def tcp(source, destination, data=b"", sequence=0, flags=ACK, ack=1, options=b"", **fields):
    offset = 5 + len(options) // 4 << 4
    ports = fields.pop("ports", (1000, 2000))
    header = struct.pack("!HHIIBBHHH", *ports, sequence % 2**32, ack, offset, flags, 512, 0, 0)
    return finished(ip(source, destination, TCP, header + options + data, **fields))


def layout(packet):
    """The protocol, and where its header, its checksum and its data start."""
    protocol, start = (packet[9], 20) if packet[0] >> 4 == 4 else (packet[6], 40)
    if protocol == UDP:
        return protocol, start, start + 6, start + 8
    return protocol, start, start + 16, start + (packet[start + 12] >> 4) * 4


def pseudo_header(packet):
    protocol, start, _, _ = layout(packet)
    addresses = packet[12:20] if start == 20 else packet[8:40]
    return addresses + struct.pack("!HH", protocol, len(packet) - start)


def finished(packet):
    """With its lengths and checksums made right."""
    protocol, start, field, _ = layout(packet)
    if start == 20:
        packet = put(put(packet, 2, len(packet)), 10, 0)
        packet = put(packet, 10, ~ones_sum(packet[:20]))
    else:
        packet = put(packet, 4, len(packet) - 40)
    if protocol == UDP:
        packet = put(packet, start + 4, len(packet) - start)
    packet = put(packet, field, 0)
    checksum = 0xFFFF - ones_sum(pseudo_header(packet) + packet[start:])
    return put(packet, field, checksum or (0xFFFF if protocol == UDP else 0))


def offloaded(packet, segment_bytes=0):
    """As a TUN device gives it: after a virtio header, and with an unfinished checksum."""
    protocol, start, field, data = layout(packet)
    kind = 0 if not segment_bytes else 5 if protocol == UDP else 1 if start == 20 else 4
    header = VIRTIO.pack(NEEDS_CHECKSUM, kind, data, segment_bytes, start, field - start)
    return header + put(packet, field, ones_sum(pseudo_header(packet)))


def segments(packet, segment_bytes):
    protocol, start, _, data = layout(packet)
    for number, at in enumerate(range(data, len(packet), segment_bytes)):
        segment = packet[:data] + packet[at : at + segment_bytes]
        if start == 20:
            segment = put(segment, 4, int.from_bytes(packet[4:6]) + number)
        if protocol == TCP:
            sequence = int.from_bytes(packet[start + 4 : start + 8]) + at - data
            cleared = (CWR if number else 0) | (FIN | PSH) * (at + segment_bytes < len(packet))
            segment = put(segment, start + 4, sequence, 4)
            segment = put(segment, start + 13, packet[start + 13] & ~cleared, 1)
        yield finished(segment)


def as_received(written):
    """The packets that a write to a TUN device stands for."""
    header, packet = written[: VIRTIO.size], written[VIRTIO.size :]
    if header == PLAIN:
        return [packet]
    segment_bytes = VIRTIO.unpack(header)[3]
    assert written == offloaded(finished(packet), segment_bytes)
    return list(segments(packet, segment_bytes))
