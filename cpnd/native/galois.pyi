"""Arithmetic in GF(256), with the polynomial of RFC 8681. To add is to subtract."""

from cpnd.native.buffer import Buffer

def multiply(a: int, b: int) -> int: ...
def divide(a: int, b: int) -> int: ...
def add_multiple(target: Buffer, at: int, source: Buffer, factor: int) -> None:
    """Add each byte of `source`, times `factor`. A target that is too short grows by zeros."""
