"""Sends and receives UDP in batches. A host is 16 bytes, with IPv4 mapped into IPv6."""

from collections.abc import Callable

from cpnd.native.buffer import Buffer

MAX_RECEIVES: int

class Socket:
    """The caller opens and closes the descriptor. Half of its send buffer is kept from bulk."""

    def __init__(self, fd: int) -> None: ...

class Target:
    def __init__(self, socket: Socket, host: bytes, scope: int, port: int, source: bytes) -> None:
        """A source of all zeros lets the kernel choose."""

class Outbox:
    """Gathers datagrams into few system calls, in order for each target."""

    uses_gso: bool
    uses_mmsg: bool
    failed: int  # these three count lost datagrams
    buffer_full: int
    over_mtu: int

    def __init__(self, on_refusal: Callable[[str, int], object]) -> None:
        """`on_refusal` gets the name of an offload that the kernel has refused, and the errno."""

    def reserve(self, size: int) -> Buffer:
        """Room for a datagram."""

    def send(
        self, target: Target, tos: int, may_batch: bool, is_urgent: bool, is_bulk: bool
    ) -> bool:
        """Queue what was added to that room. True if it joined the datagram before it."""

    def flush(self) -> None: ...

class Inbox:
    uses_mmsg: bool
    message: Buffer
    datagram_bytes: int  # of each of its datagrams; the last may be smaller
    size: int  # of all that the last `receive` brought
    tos: int
    addresses: bytes  # "!16sIH16s": the sender's host, scope and port, and the host that it called

    def __init__(self, on_refusal: Callable[[str, int], object]) -> None: ...
    def receive(self, socket: Socket, most: int) -> int:
        """Returns how many messages came. The kernel may have merged datagrams into each."""

    def next_message(self) -> bool:
        """Move to the next. `addresses` stays the same object while they do not change."""
