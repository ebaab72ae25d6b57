"""Where access rules meet packets. There is a gate on the way out, and one on the way in."""

from cpnd.engine.context import Context
from cpnd.engine.events import Refused
from cpnd.engine.ip.fragments import Fragments
from cpnd.engine.ip.header import Header
from cpnd.native.buffer import Buffer

INWARD, OUTWARD = 1, 2
MAX_REPORTS = 1000.0  # of refusals at one gate: a second, and at once


class Judge:
    def admits(self, header: Header, packet: Buffer, way: int, peer: int, now: float) -> bool:
        """For a whole packet, or a first fragment. `peer` is the node that it is from, or for."""
        raise NotImplementedError


class Gate:
    def __init__(self, context: Context, way: int) -> None:
        self._context, self._way = context, way
        self.judge: Judge | None = None  # with none, all may pass
        self.fragments = Fragments()
        self._reported_until = -1.0

    def holds_fragment(self, header: Header, packet: Buffer, needs_ports: bool) -> bool:
        """Whether it must wait for its datagram's first, with which `fragments` releases it."""
        context = self._context
        if self.fragments.complete(header, context.now) or not (needs_ports or self.judge):
            return False
        given_up = self.fragments.hold(header, packet.to_bytes(), context.now)
        context.drops["first_fragment_missing"] += given_up
        return True

    def admits(self, header: Header, packet: Buffer, peer: int) -> bool:
        """A fragment must have passed `holds_fragment`."""
        context = self._context
        if self.judge is None:
            return True
        if header.fragment_offset:
            if self.fragments.is_admitted(header):
                return True
        elif self.judge.admits(header, packet, self._way, peer, context.now):
            if header.is_fragment:
                self.fragments.admit(header)
            return True
        elif self._reported_until < context.now:
            self._reported_until = max(self._reported_until, context.now - 1) + 1 / MAX_REPORTS
            context.output.report(Refused(packet.to_bytes(), self._way == INWARD))
        context.drop("access_denied")
        return False
