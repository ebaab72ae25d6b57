"""All that the engine keeps for one link: its frames, and both ends of its link layer."""

from collections.abc import Callable

from cpnd.engine.context import Context
from cpnd.engine.linklayer.fec import Decoder
from cpnd.engine.linklayer.packet import Packet
from cpnd.engine.linklayer.receipts import Arrivals
from cpnd.engine.linklayer.sender import Sender
from cpnd.engine.links.link import Link
from cpnd.engine.links.reassembly import Reassembly
from cpnd.engine.table import Table
from cpnd.engine.timers import Timer
from cpnd.native.buffer import Buffer


class Neighbour(Timer):
    def __init__(self, context: Context, hop: int, divert: Callable[[Packet], bool]) -> None:
        super().__init__()
        self._context = context
        self.link, self.reassembly = Link(context, hop), Reassembly(context)
        self.sender = Sender(context, self.link, divert)
        self.decoder, self.is_rebuilding = Decoder(), False
        self.pressed_at = -1.0  # when its queue last made us send backpressure

    def confirm(self, number: int, count: int, is_prompt: bool) -> None:
        """A poll, or so many packets from this number on, have come."""
        if self.is_rebuilding:
            return  # the sender must know how much its line loses
        context, arrivals = self._context, self.sender.arrivals
        if arrivals.is_gap(number) and arrivals.owed_bytes(context.now):
            self._send_receipt(context.now)  # the packet before a gap shows how full the queue was
        if arrivals.add(number, count, context.now, is_prompt):
            self._send_receipt(context.now)
        if arrivals.due_at < self.deadline:
            context.timers.touch(self)

    def _send_receipt(self, now: float) -> None:
        body = self._context.scratch()
        self.sender.arrivals.write_receipt(body, now)
        self.link.send_control(body)

    def on_receipt(self, body: Buffer) -> None:
        context, drain = self._context, self.sender.schedule.ownership.drain
        was_draining = drain.limit != 0
        self.sender.on_receipt(body, context.now)
        context.timers.touch(self)
        if drain.limit and not was_draining:
            # Links may share a modem, and each would take the others' queue for a stranger's.
            context.timers.next_deadline()
            for timer in context.timers.running:
                if isinstance(timer, Neighbour):
                    other = timer
                    other.sender.schedule.ownership.join_drain(context.now)

    def next_deadline(self) -> float:
        return min(
            self.sender.arrivals.due_at, self.sender.next_deadline(), self.decoder.next_deadline()
        )

    def expire(self, now: float) -> None:
        if self.sender.arrivals.due_at <= now:
            self._send_receipt(now)
        self.sender.expire(now)
        self.decoder.expire(now)

    def close(self) -> None:
        self.sender.clear()
        self.sender.arrivals, self.decoder = Arrivals(), Decoder()
        self._context.timers.touch(self)


class Neighbours:
    def __init__(self, context: Context) -> None:
        self._context, self.table = context, Table()

    def get(self, hop: int) -> Neighbour | None:
        neighbour: Neighbour | None = self.table.get(hop)
        return neighbour

    def offer(self, hop: int, packet: Packet) -> Neighbour | None:
        neighbour, context = self.get(hop), self._context
        if neighbour is None:
            context.drop("no_next_link")
        else:
            neighbour.sender.offer(packet, context.now)
            if not neighbour.is_touched:
                context.timers.touch(neighbour)
        return neighbour
