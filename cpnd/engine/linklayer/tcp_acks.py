"""Which of TCP's bare ACKs a later one makes needless, after the ACK filter of CAKE."""

from cpnd.native.buffer import Buffer

ACK_AT, FLAGS_AT, OPTIONS_AT = 8, 12, 20
END, NO_OPERATION, SACK, TIMESTAMPS = 0, 1, 5, 8
BLOCK_BYTES = 8
UNKNOWN = -1
WORD = 0xFFFFFFFF


def supersedes(later: Buffer, earlier: Buffer) -> bool:
    """Of two TCP headers: whether the later says all that the earlier does, and more."""
    if later.u64(0) != earlier.u64(0) or (later.u16(FLAGS_AT) ^ earlier.u16(FLAGS_AT)) & 0xFFF:
        return False  # another connection, or news of congestion
    base, ours, theirs = earlier.u32(ACK_AT), _sack_at(earlier), _sack_at(later)
    gain = _past(later.u32(ACK_AT), base)
    if ours == UNKNOWN or theirs == UNKNOWN or gain < 0 or not (gain or theirs):
        return False  # without SACK, the sender counts duplicates
    for index in range(_blocks(earlier, ours)):
        at = ours + 2 + BLOCK_BYTES * index
        start, end = _past(earlier.u32(at), base), _past(earlier.u32(at + 4), base)
        if start < 0 or (end > gain and not _reports(later, theirs, base, start, end)):
            return False  # a block below the ACK tells of a needless retransmission (RFC 2883)
    return True


def _past(number: int, base: int) -> int:
    ahead = number - base & WORD
    return ahead - (ahead >> 31 << 32)


def _sack_at(header: Buffer) -> int:
    """Where its SACK option starts, or 0. UNKNOWN if it has one that may say anything else."""
    at, found = OPTIONS_AT, 0
    while at < header.size and header.u8(at) != END:
        kind, length = header.u8(at), 1
        if kind != NO_OPERATION:
            length = header.u8(at + 1) if at + 1 < header.size else 0
            if (kind != SACK and kind != TIMESTAMPS) or not 2 <= length <= header.size - at:
                return UNKNOWN
            found = at if kind == SACK else found
        at += length
    return found


def _blocks(header: Buffer, sack_at: int) -> int:
    return (header.u8(sack_at + 1) - 2) // BLOCK_BYTES if sack_at else 0


def _reports(header: Buffer, sack_at: int, base: int, start: int, end: int) -> bool:
    for index in range(_blocks(header, sack_at)):
        at = sack_at + 2 + BLOCK_BYTES * index
        if _past(header.u32(at), base) <= start and end <= _past(header.u32(at + 4), base):
            return True
    return False
