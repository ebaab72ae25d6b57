"""Reads and writes a TUN device, in runs of segments where the kernel allows."""

from collections.abc import Callable

from cpnd.native.buffer import Buffer
from cpnd.native.segments import Segments

class Reader:
    run: Segments
    reads: int  # in the last `read`
    size: int  # of all those
    is_empty: bool  # that took all that there was
    malformed: int

    def __init__(self, fd: int, has_header: bool, most_bytes: int) -> None: ...
    def read(self) -> bool:
        """Read up to about `most_bytes`. False if the device is gone."""

    def next_run(self) -> bool:
        """Move to what the next of those reads brought."""

class Writer:
    coalesces: bool
    coalesces_udp: bool
    failed: int

    def __init__(self, fd: int, has_header: bool, on_refusal: Callable[[str, int], object]) -> None:
        """`on_refusal` gets the name of an offload that the kernel has refused, and the errno."""

    def add(self, packet: Buffer) -> None: ...
    def flush(self) -> bool:
        """Write what was added, in each flow's order. False if there was nothing."""
