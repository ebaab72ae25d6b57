"""The ECN field of an inner packet (RFC 3168)."""

CE = 3


def of(packet: bytes) -> int:
    return packet[1] & CE if packet[0] >> 4 == 4 else packet[1] >> 4 & CE


def marked(packet: bytes) -> bytes:
    """The packet with "congestion experienced", if its transport understands that."""
    if len(packet) < 20 or packet[0] >> 4 not in (4, 6) or not of(packet):
        return packet
    changed = bytearray(packet)
    if packet[0] >> 4 == 6:
        changed[1] |= CE << 4
    else:
        changed[1] |= CE
        total = (int.from_bytes(packet[10:12]) ^ 0xFFFF) + changed[1] - packet[1]  # RFC 1624
        changed[10:12] = ((total + (total >> 16)) & 0xFFFF ^ 0xFFFF).to_bytes(2)
    return bytes(changed)
