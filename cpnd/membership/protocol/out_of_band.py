"""Out-of-band messages: single sealed datagrams between hosts that have no link.

A joiner uses them, and so do two members of which one is too far behind to know the other. Each
is the first message of Noise IK, inside a cheap check that needs a token or the network's key.
"""

import hmac
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from cpnd.engine import wire
from cpnd.engine.interface import Address
from cpnd.keys import KEY_BYTES
from cpnd.membership.protocol.messages import OUT_OF_BAND
from cpnd.protocol.ciphers import SUITES, Suite
from cpnd.protocol.messages import decoder_for, encode
from cpnd.protocol.noise import HandshakeError, Initiator, Responder
from cpnd.routing.base import Message
from cpnd.routing.tables import LruTable, TokenBucket

PREFIX = bytes([wire.INITIATION]) + bytes(5)  # no handshake has the index 0 or the sender 0
SUITE = SUITES["chachapoly"]  # fixed, so that a change of cipher reaches those that missed it
BUDGET = (1000.0, 256.0)  # for each secret, read or written: a second, and at once
REMEMBERED_MACS = 4096

_HEADER_BYTES = len(PREFIX) + 8
_MAC_BYTES = 16
_decode = decoder_for(*OUT_OF_BAND)


class Correspondent(NamedTuple):
    key: bytes
    secret: bytes  # a token's, or the network's key
    remote: Address
    local: Address


class OutOfBand:
    def __init__(
        self, private_key: bytes, entropy: Callable[[int], bytes], suite: Suite = SUITE
    ) -> None:
        self._suite, self._entropy, self._static = suite, entropy, suite.key_pair(private_key)
        self._secrets: dict[bytes, bytes] = {}  # by header
        self._budgets: dict[bytes, TokenBucket] = {}
        self._seen: LruTable[bytes, bool] = LruTable(REMEMBERED_MACS)

    def accept(self, secrets: Iterable[bytes]) -> None:
        """From now on, read and write under these secrets alone."""
        self._secrets = {_header(secret): secret for secret in secrets}
        self._budgets = {
            secret: self._budgets.get(secret) or TokenBucket(*BUDGET)
            for secret in self._secrets.values()
        }

    def write(self, to: Correspondent, message: Message, now: float) -> bytes | None:
        """None if the secret has had its share of this host's time."""
        if to.secret not in self._budgets or not self._budgets[to.secret].take(now):
            return None
        header, ephemeral = _header(to.secret), self._suite.key_pair(self._entropy(KEY_BYTES))
        prologue = b"cpnd letter 1" + to.secret
        noise = Initiator(self._suite, prologue, self._static, ephemeral, to.key, encode(message))
        return header + noise.message + _mac(to.secret, to.key, header + noise.message)

    def read(
        self, datagram: bytes, remote: Address, local: Address, now: float
    ) -> tuple[Correspondent, Any] | None:
        """The sender and its message. None for a forgery, a repeat or a flood."""
        body, mac = datagram[:-_MAC_BYTES], datagram[-_MAC_BYTES:]
        secret = self._secrets.get(body[:_HEADER_BYTES])
        if secret is None or not hmac.compare_digest(mac, _mac(secret, self._static.public, body)):
            return None
        if mac in self._seen or not self._budgets[secret].take(now):
            return None
        self._seen[mac] = True
        try:
            prologue = b"cpnd letter 1" + secret
            noise = Responder(self._suite, prologue, self._static, body[_HEADER_BYTES:])
        except HandshakeError:
            return None
        message = _decode(noise.payload)
        sender = Correspondent(noise.remote_static, secret, remote, local)
        return None if message is None else (sender, message)


def _header(secret: bytes) -> bytes:
    return (PREFIX + hmac.digest(secret, b"cpnd letter header 1", "sha256"))[:_HEADER_BYTES]


def _mac(secret: bytes, recipient: bytes, body: bytes) -> bytes:
    return hmac.digest(secret, b"cpnd letter mac 1" + recipient + body, "sha256")[:_MAC_BYTES]
