"""One switch's byte stream: framing, the handshake, and replies that come in parts."""

from collections.abc import Callable, Iterator

from os_ken.ofproto import ofproto_v1_3 as of

from cpnd.sdn.fabric.switch import MAX_PORTS
from cpnd.sdn.openflow import codec
from cpnd.sdn.openflow.codec import HEADER, ProtocolError
from cpnd.sdn.openflow.messages import Ports, Report, Request, Rules

MAX_LISTED_RULES = 100_000
MAX_UNFINISHED_REPLIES = 4


class Channel:
    """`datapath_id` is None until the handshake ends, and `on_ready` is then called with it."""

    def __init__(self, write: Callable[[bytes], None], on_ready: Callable[[int], None]) -> None:
        self.datapath_id: int | None = None
        self._write, self._on_ready = write, on_ready
        self._greeted = False
        self._buffer = bytearray()
        self._unfinished: dict[int, Report] = {}
        write(codec.greeting())

    def send(self, xid: int, request: Request) -> None:
        self._write(codec.encode(request, xid))

    def receive(self, data: bytes) -> Iterator[tuple[int, Report]]:
        """Each report that `data` completes, with its transaction. Raises ProtocolError."""
        self._buffer += data
        while len(self._buffer) >= HEADER.size:
            version, kind, length, xid = HEADER.unpack_from(self._buffer)
            if not self._greeted and kind != of.OFPT_HELLO:
                raise ProtocolError("it did not begin with an OpenFlow hello; does it expect TLS?")
            if self._greeted and version != codec.VERSION:
                raise ProtocolError(f"a message has version {version}, not {codec.VERSION}")
            if length < HEADER.size:
                raise ProtocolError(f"a message claims a length of {length} bytes")
            if len(self._buffer) < length:
                return
            message = bytes(self._buffer[:length])
            del self._buffer[:length]
            if kind == of.OFPT_ECHO_REQUEST:
                self._write(codec.echo_reply(message, xid))
            elif self.datapath_id is None:
                self._shake_hands(kind, message)
            elif report := self._join(xid, message):
                yield xid, report

    def _shake_hands(self, kind: int, message: bytes) -> None:
        if not self._greeted:
            if not codec.speaks_our_version(message):
                self._write(codec.version_refusal())
                raise ProtocolError("it does not speak OpenFlow 1.3")
            self._greeted = True
            self._write(codec.features_request())
        elif kind == of.OFPT_FEATURES_REPLY:
            self.datapath_id = codec.datapath_id(message)
            self._on_ready(self.datapath_id)

    def _join(self, xid: int, message: bytes) -> Report | None:
        report = codec.decode(message)
        if not isinstance(report, Ports | Rules):
            return report
        earlier = self._unfinished.pop(xid, None)
        if isinstance(report, Ports) and isinstance(earlier, Ports):
            report = Ports(earlier.ports + report.ports)
            if len(report.ports) > MAX_PORTS:
                raise ProtocolError(f"it has more than {MAX_PORTS} ports")
        elif isinstance(report, Rules) and isinstance(earlier, Rules):
            report = Rules(earlier.rules + report.rules)
            if len(report.rules) > MAX_LISTED_RULES:
                raise ProtocolError(f"it lists more than {MAX_LISTED_RULES} rules")
        if not codec.has_more_parts(message):
            return report
        if len(self._unfinished) == MAX_UNFINISHED_REPLIES:
            raise ProtocolError("it leaves its replies unfinished")
        self._unfinished[xid] = report
        return None
