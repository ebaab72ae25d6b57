"""Signalling: messages between the two ends of a route, sealed so that no relay can read them."""

from collections.abc import Callable
from typing import Any

from cpnd.engine import wire
from cpnd.engine.events import Signal
from cpnd.protocol.context import Context
from cpnd.protocol.endtoend.peers import Peers
from cpnd.protocol.messages import decoder_for, encode
from cpnd.routing.base import Message

_SIGNAL = bytes([wire.SIGNAL])


class Signalling:
    def __init__(self, context: Context, peers: Peers) -> None:
        self._context, self.peers = context, peers
        self._handlers: dict[type, Callable[[int, Any], object]] = {}

    def listen(self, kind: type[Message], handler: Callable[[int, Any], object]) -> None:
        """The handler gets the sender's id and the message."""
        self._handlers[kind] = handler
        self._decode = decoder_for(*self._handlers)

    def send(self, node: int, message: Message, class_id: int | None = None) -> None:
        """Unreliably, on the class's route or on any. It is lost while route or session lack."""
        self.peers.send_sealed(node, _SIGNAL + encode(message), class_id)

    def on_signal(self, signal: Signal) -> None:
        message = self._decode(signal.body[1:])
        if message is None:
            self._context.drops["malformed_message"] += 1
        else:
            self._handlers[type(message)](signal.source, message)
