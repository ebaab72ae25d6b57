"""The last checks of an opened packet, before the host gets it."""

from cpnd.engine.context import Context
from cpnd.engine.devices import Devices
from cpnd.engine.events import Signal
from cpnd.engine.ip.gate import INWARD, Gate
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.owners import Owners
from cpnd.engine.wire import SIGNAL
from cpnd.native.buffer import Buffer, buffer_of


class Delivery:
    def __init__(self, context: Context, owners: Owners, devices: Devices) -> None:
        self.devices = devices
        self._context, self._owners, self._header = context, owners, Header()
        self.gate = Gate(context, INWARD)

    def deliver(self, source: int, packet: Buffer) -> None:
        context, owners, header = self._context, self._owners, self._header
        if not header.parse(packet):
            if packet.u8(0) == SIGNAL:
                context.output.report(Signal(source, packet.to_bytes()))
            else:
                context.drop("malformed_packet")
            return
        device = self.devices.at_destination(header)
        owner = (owners.prefixes if device is None else device.prefixes).of_source(header)
        if not owners.includes(owner, source):
            context.drop("spoofed_source")
        elif not owners.includes(owners.prefixes.of_destination(header), context.node):
            context.drop("wrong_destination")
        elif not header.is_fragment or self.gate.judge is None:
            self._admit(source, owner, packet)
        elif not self.gate.holds_fragment(header, packet, False):
            self._admit(source, owner, packet)
            if not header.fragment_offset:
                for data in self.gate.fragments.release(header, context.now):
                    self.deliver(source, buffer_of(data))

    def _admit(self, source: int, owner: int, packet: Buffer) -> None:
        context, header = self._context, self._header
        device = self.devices.at_source(header)  # its flows count against its own share
        if self.gate.admits(header, packet, source if device is None else device.id):
            if not header.fragment_offset:
                self._owners.learn(owner, source, header, context.now)
            context.delivered_packets += 1
            self.write(packet)

    def write(self, packet: Buffer) -> None:
        context = self._context
        if context.capture is not None:
            context.record(0, False, packet, context.nothing)
        if not self.devices.take(packet):
            context.output.deliver(packet)
