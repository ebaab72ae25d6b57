"""The Internet checksum (RFC 1071), which only other Cython code calls, and CRC-32."""

def crc32(crc: int, word: int, count: int) -> int:
    """Continue zlib's CRC-32 over the word's `count` lowest bytes, in big-endian order."""
