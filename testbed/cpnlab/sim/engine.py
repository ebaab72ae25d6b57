"""The Python engine without its link cipher: frames cross as objects, counted at their size."""

from collections.abc import Callable, Mapping

from cpnd.engine.interface import Address, Priority
from cpnd.engine.wire import MAX_INDEX
from cpnd.protocol.ciphers import Cipher, Suite
from cpnd.protocol.reference import Output, ReferenceEngine
from cpnd.protocol.reference.state import LinkEntry, Session
from cpnlab.sim.wire import OUTER_BYTES, Wire

OpenFrame = tuple[int, Cipher, int, bytes, bytes, int]
"""The first word of its header, the sender's cipher, the counter, body, payload and outer size."""

_URGENT = Priority.URGENT


class UnsealedEngine(ReferenceEngine):
    def __init__(
        self,
        node: int,
        suite: Suite,
        output: Output,
        clock: Callable[[], float],
        wires: Mapping[int, Wire],
    ) -> None:
        super().__init__(node, suite, output, clock)
        self._wires = wires

    def _seal_and_send(
        self,
        link: LinkEntry,
        session: Session,
        counter: int,
        body: bytes,
        payload: bytes,
        outer_size: int,
        priority: Priority,
        tos: int,
    ) -> None:
        frame = (session.first_word, session.sender, counter, body, payload, outer_size)
        self._wires[link.hop].send(frame, outer_size, priority is _URGENT)

    def receive_frame(self, frame: OpenFrame, remote: Address, local: Address) -> None:
        first_word, cipher, counter, body, payload, outer_size = frame
        session = self._link_sessions.get(first_word & MAX_INDEX)
        if session is None:
            self._drops["unknown_link_session"] += 1
        elif session.receiver != cipher:
            self._drops["link_authentication"] += 1
        else:
            self._accept(session, counter, body, payload, outer_size - OUTER_BYTES, remote, local)
