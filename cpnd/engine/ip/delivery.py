"""The last checks of an opened packet, before the host gets it."""

from cpnd.engine.context import Context
from cpnd.engine.events import Note
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.owners import Owners
from cpnd.engine.wire import NOTE
from cpnd.native.buffer import Buffer


class Delivery:
    def __init__(self, context: Context, owners: Owners) -> None:
        self._context, self._owners, self._header = context, owners, Header()

    def deliver(self, source: int, packet: Buffer) -> None:
        context, owners, header = self._context, self._owners, self._header
        if not header.parse(packet):
            if packet.u8(0) == NOTE:
                context.output.report(Note(source, packet.to_bytes()))
            else:
                context.drop("malformed_packet")
            return
        owner = owners.prefixes.of_source(header)
        if not owners.includes(owner, source):
            context.drop("spoofed_source")
        elif not owners.includes(owners.prefixes.of_destination(header), context.node):
            context.drop("wrong_destination")
        else:
            if not header.fragment_offset:
                owners.learn(owner, source, header, context.now)
            context.delivered_packets += 1
            self.write(packet)

    def write(self, packet: Buffer) -> None:
        context = self._context
        if context.capture is not None:
            context.record(0, False, packet, context.nothing)
        context.output.deliver(packet)
