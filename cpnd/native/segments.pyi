"""Cuts a run of TCP or UDP into segments, and merges segments into one."""

from cpnd.native.buffer import Buffer

class Segments:
    """One packet, or a run of one flow's. All have one size, or the last a smaller."""

    packet: Buffer  # the present one, with its checksums finished
    left: int  # how many follow it
    left_bytes: int

    def advance(self) -> bool:
        """Move to the next, which overwrites the present one. False if none is left."""
