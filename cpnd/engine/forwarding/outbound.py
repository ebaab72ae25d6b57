"""Decides where a packet from this host goes: once for a whole run of segments."""

from cpnd.engine.context import Context
from cpnd.engine.events import Unroutable
from cpnd.engine.forwarding.peers import Peer, Peers
from cpnd.engine.forwarding.source import Source
from cpnd.engine.ip.classes import Classifier
from cpnd.engine.ip.delivery import Delivery
from cpnd.engine.ip.gate import OUTWARD, Gate
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.owners import Owners
from cpnd.native.buffer import Buffer, buffer_of
from cpnd.native.segments import Segments


class Outbound:
    def __init__(
        self, context: Context, owners: Owners, peers: Peers, source: Source, delivery: Delivery
    ) -> None:
        self._delivery, self._is_checked = delivery, False
        self._context, self._owners, self._peers, self._source = context, owners, peers, source
        self.classifier, self.gate, self._header = Classifier(), Gate(context, OUTWARD), Header()
        # What was decided for the last packet.
        self._peer: Peer | None = None
        self._class_id = self._flow = 0

    def receive(self, packet: Buffer) -> None:
        context, header = self._context, self._header
        if context.capture is not None:
            context.record(0, True, packet, context.nothing)
        self._peer = None
        if not header.parse(packet):
            context.drop("malformed_packet")
        elif header.is_fragment:
            self._receive_fragment(packet)
        else:
            self._decide(packet)

    def receive_checked(self, packet: Buffer) -> None:
        """For one whose source may be a WireGuard device, which the host's may not."""
        self._is_checked = True
        try:
            self.receive(packet)
        finally:
            self._is_checked = False

    def receive_run(self, run: Segments) -> None:
        context = self._context
        self.receive(run.packet)
        if run.left and self._peer is not None and context.capture is None:
            size = run.left_bytes
            if self._source.send_rest(self._peer, self._class_id, run, self._header, self._flow):
                context.overload.sent.charge(self._class_id, size)
        while run.advance():
            self.receive(run.packet)

    def _receive_fragment(self, packet: Buffer) -> None:
        context, header = self._context, self._header
        if self.gate.holds_fragment(header, packet, self.classifier.reads_ports):
            return
        self._decide(packet)
        if not header.fragment_offset:
            for data in self.gate.fragments.release(header, context.now):
                early = buffer_of(data)
                header.parse(early)
                self._receive_fragment(early)

    def _decide(self, packet: Buffer) -> None:
        context, header, owners = self._context, self._header, self._owners
        device = self._delivery.devices.at_source(header)
        owner = (owners.prefixes if device is None else device.prefixes).of_destination(header)
        if context.output.is_own_datagram(header):
            context.drop("tunnel_loop")
        elif header.is_multicast():
            context.drop("multicast")
        elif not owners.includes(owners.prefixes.of_source(header), context.node) or (
            device is not None and not self._is_checked
        ):
            context.drop("foreign_source")
        elif owners.includes(owner, context.node) and (
            device is not None or self._delivery.devices.at_destination(header) is not None
        ):
            if self.gate.admits(header, packet, context.node):
                self._delivery.deliver(context.node, packet)
        elif not owner or owners.includes(owner, context.node):
            context.drop("no_destination")
            context.output.report(Unroutable(packet.to_bytes()))
        else:
            class_id = self.classifier.classify(header)
            destination = owners.choose(owner, class_id, header, context.now)
            if not destination:
                context.output.report(Unroutable(packet.to_bytes(), owner, class_id))
            elif not self.gate.admits(header, packet, destination):
                return
            elif not context.overload.admits_sent(class_id, context.now):
                context.drop("overload")
            else:
                self._class_id, self._flow = class_id, header.flow(False)
                self._peer = self._peers.get(destination)
                self._send(self._peer, packet)

    def _send(self, peer: Peer, packet: Buffer) -> None:
        self._context.overload.sent.charge(self._class_id, packet.size)
        self._source.send(peer, self._class_id, packet, self._header, self._flow)
