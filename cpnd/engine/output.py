"""What an engine needs from whoever drives it: a host's forwarder, or the simulator."""

from cpnd.engine import wire
from cpnd.engine.events import Event
from cpnd.engine.interface import Address
from cpnd.engine.ip.header import Header
from cpnd.native.buffer import Buffer, allocate


class Ends:
    """Where a link's datagrams go, and from where. A driver adds what it needs to send them."""

    def __init__(self, remote: Address, local: Address) -> None:
        self.remote, self.local = remote, local
        self.outer_bytes = wire.outer_bytes(remote[0])


class Output:
    """None of these may call back into the engine or its node."""

    def clock(self) -> float:
        raise NotImplementedError

    def begin_turn(self) -> None:
        """The node is about to change the engine, which nothing else may then use."""

    def end_turn(self) -> None:
        """It has done so. There may be datagrams to flush, and an earlier deadline."""

    def ends_of(self, remote: Address, local: Address) -> Ends:
        return Ends(remote, local)

    def reserve(self, size: int) -> Buffer:
        """Room for the datagram of the next `send`."""
        return allocate(size)

    def send(self, datagram: Buffer, ends: Ends, priority: int, tos: int, is_bulk: bool) -> bool:
        """Returns whether it will leave in one batch with the datagram before it."""
        raise NotImplementedError

    def stop_batching(self) -> None:
        """Single datagrams arrive, and batches never do."""

    def is_own_datagram(self, header: Header) -> bool:
        """Whether the host's routes have led a datagram of one of our links into the tunnel."""
        return False

    def deliver(self, packet: Buffer) -> None:
        """Give an IP packet to the host."""
        raise NotImplementedError

    def report(self, event: Event) -> None:
        raise NotImplementedError
