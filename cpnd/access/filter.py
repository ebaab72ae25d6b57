"""Judges each packet that enters or leaves the overlay, by the rules and the flows they opened."""

from cpnd.access.flows import Ends, Flow, FlowTable
from cpnd.access.policy import Policy
from cpnd.access.services import NO_PORT
from cpnd.engine.ip.gate import INWARD, OUTWARD, Judge
from cpnd.engine.ip.header import Header, parse
from cpnd.native.buffer import Buffer, buffer_of

# How long a flow lasts after its last packet.
OPEN_TCP_S = 5 * 86400.0  # as in Linux's tracker
OTHER_S = 300.0  # as RFC 4787 asks of a NAT; also for TCP that is unanswered, or has closed

_BOTH = INWARD | OUTWARD
_ICMP, _TCP, _ICMPV6 = 1, 6, 58
_FIN, _SYN, _RST, _ACK = 1, 2, 4, 16


class Filter(Judge):
    """Where a packet goes is its `way`. This node's side of a flow is near, and the other far."""

    def __init__(self, policy: Policy, flows: FlowTable, edition: int) -> None:
        """Flows of another `edition` of the rules are judged anew at their next packet."""
        self.flows, self._ends = flows, Ends()
        self._policy, self._edition = policy, edition

    def admits(self, header: Header, packet: Buffer, way: int, peer: int, now: float) -> bool:
        at, flags, opens = header.transport_at, 0, False
        if not self._read(header, packet, way):
            return False
        if header.protocol == _TCP:
            if at + 20 > header.size:  # a later fragment could hold its flags (RFC 1858)
                return False
            flags = packet.u8(at + 13)
            opens = flags & (_SYN | _ACK) == _SYN
        elif _is_icmp(header):
            kind = packet.u8(at)
            if not _is_echo(header.version, kind):
                return self._allows(way) or self._is_error(header, packet, way, peer, now)
            opens = kind in (8, 128)
        flow = self._find(now)
        if flow is None or opens or not flow.is_allowed:
            if flow is not None and not opens and header.protocol == _TCP:
                return False  # its rule is gone, and no other may pick it up
            is_repeat = flow is not None and flow.is_allowed and flow.openers == way
            openers = way if is_repeat or self._allows(way) else 0
            if header.protocol == _TCP and not opens and self._may_answer_unseen(way):
                openers |= _BOTH ^ way
            if not openers:
                return False
            flow = self._open(flow, openers, peer << 2 | way, now)
        if flow is not None:
            flow.peer = peer
            flow.seen |= way
            flow.closed |= _BOTH if flags & _RST else way if flags & _FIN else 0
            is_open = header.protocol == _TCP and flow.seen == _BOTH and flow.closed != _BOTH
            flow.expires_at = now + (OPEN_TCP_S if is_open else OTHER_S)
        return True

    def adopt(self, ends: Ends, now: float) -> None:
        """Take over a connection that is older than this filter, if either end could open it."""
        own, self._ends = self._ends, ends
        if self._find(now) is None:
            openers = INWARD * self._allows(INWARD) | OUTWARD * self._allows(OUTWARD)
            flow = self._open(None, openers, 0, now) if openers else None
            if flow is not None:
                flow.seen = _BOTH
                flow.expires_at = now + (OPEN_TCP_S if ends.protocol == _TCP else OTHER_S)
        self._ends = own

    def _read(self, header: Header, packet: Buffer, way: int) -> bool:
        """Fill `_ends`. An echo's identifier stands for both ports. False if it is cut short."""
        ends, at = self._ends, header.transport_at
        source_port, destination_port = header.source_port, header.destination_port
        if _is_icmp(header):
            if at + 8 > header.size:
                return False
            if _is_echo(header.version, packet.u8(at)):
                source_port = destination_port = packet.u16(at + 4)
        ends.version, ends.protocol = header.version, header.protocol
        ends.has_ports = header.has_ports
        if way == INWARD:
            ends.near_high, ends.near_low = header.destination_high, header.destination_low
            ends.far_high, ends.far_low = header.source_high, header.source_low
            ends.near_port, ends.far_port = destination_port, source_port
        else:
            ends.near_high, ends.near_low = header.source_high, header.source_low
            ends.far_high, ends.far_low = header.destination_high, header.destination_low
            ends.near_port, ends.far_port = source_port, destination_port
        return True

    def _find(self, now: float) -> Flow | None:
        flow = self.flows.find(self._ends, now)
        if flow is not None and flow.edition != self._edition:
            flow.edition, flow.is_allowed = self._edition, False
            for way in INWARD, OUTWARD:
                if flow.openers & way and self._allows(way):
                    flow.is_allowed = True
        return flow

    def _open(self, flow: Flow | None, openers: int, account: int, now: float) -> Flow | None:
        if flow is None:
            flow = self.flows.add(self._ends, account, now)
        if flow is not None:
            flow.openers, flow.edition, flow.is_allowed = openers, self._edition, True
            flow.seen = flow.closed = 0
        return flow

    def _allows(self, way: int) -> bool:
        """Whether a rule lets the flow in `_ends` be opened this way."""
        ends = self._ends
        port = (ends.near_port if way == INWARD else ends.far_port) if ends.has_ports else NO_PORT
        if way == INWARD:
            return self._policy.allows(ends.version, ends.far(), ends.near(), ends.protocol, port)
        return self._policy.allows(ends.version, ends.near(), ends.far(), ends.protocol, port)

    def _may_answer_unseen(self, way: int) -> bool:
        """TCP that no flow knows may be older than this daemon, or come from another gateway.

        Without SYN it can open nothing. It may leave, as its receiver will judge it; and it may
        pass to a machine behind this node, whose connections `adopt` cannot learn of.
        """
        is_for_node = way == INWARD and self._policy.is_node(self._ends.version, self._ends.near())
        return not is_for_node and self._allows(_BOTH ^ way)

    def _is_error(self, header: Header, packet: Buffer, way: int, peer: int, now: float) -> bool:
        """Whether it is an ICMP error about an open flow, on the way back to the sender."""
        kind = packet.u8(header.transport_at)
        if not (kind in (3, 11, 12) if header.version == 4 else kind < 128):
            return False
        quote = _as_whole_packet(packet.to_bytes()[header.transport_at + 8 :], header.version)
        quoted = parse(quote)
        if quoted is None or quoted.source != header.destination or quoted.fragment_offset:
            return False
        flow = self._find(now) if self._read(quoted, buffer_of(quote), _BOTH ^ way) else None
        return flow is not None and flow.is_allowed and (way == OUTWARD or flow.peer in (0, peer))


def _is_icmp(header: Header) -> bool:
    return header.protocol == (_ICMP if header.version == 4 else _ICMPV6)


def _is_echo(version: int, kind: int) -> bool:
    return kind in (0, 8) if version == 4 else kind in (128, 129)


def _as_whole_packet(quote: bytes, version: int) -> bytes:
    """An error quotes only a packet's start, so its length is made to agree."""
    at, length = (2, len(quote)) if version == 4 else (4, max(0, len(quote) - 40))
    return quote[:at] + length.to_bytes(2) + quote[at + 2 :]
