"""The Noise IK handshake. Names follow revision 34 of the Noise specification.

<- s
...
-> e, es, s, ss
<- e, ee, se        and then psk, in the IKpsk2 of WireGuard
"""

import copy
import hashlib
import hmac
from typing import NamedTuple

from cpnd.engine.wire import TAG_BYTES
from cpnd.keys import KEY_BYTES
from cpnd.protocol.ciphers import KeyPair, Suite


class HandshakeError(Exception):
    """The peer's message does not authenticate."""


class Keys(NamedTuple):
    send: bytes
    receive: bytes
    handshake_hash: bytes


class Variant(NamedTuple):
    hash_name: str = "SHA256"
    psk: bytes = b""


_PLAIN = Variant()


class _SymmetricState:
    def __init__(
        self, suite: Suite, variant: Variant, prologue: bytes, responder_static: bytes
    ) -> None:
        pattern = "IKpsk2" if variant.psk else "IK"
        name = f"Noise_{pattern}_25519_{suite.name}_{variant.hash_name}".encode()
        self._suite, self._psk, self._digest = suite, variant.psk, variant.hash_name.lower()
        self._key, self._nonce = b"", 0
        padded = name.ljust(32, b"\0")
        self.hash = hashlib.new(self._digest, name).digest() if len(name) > 32 else padded
        self._chaining_key = self.hash
        self.mix_hash(prologue)
        self.mix_hash(responder_static)

    def mix_hash(self, data: bytes) -> None:
        self.hash = hashlib.new(self._digest, self.hash + data).digest()

    def mix_ephemeral(self, public: bytes) -> None:
        self.mix_hash(public)
        if self._psk:
            self._chaining_key, self._key = self.derive(public)

    def mix_psk(self) -> None:
        if self._psk:
            self._chaining_key, hashed, self._key = self.derive(self._psk, 3)
            self.mix_hash(hashed)

    def mix_exchange(self, own: KeyPair, public: bytes) -> None:
        try:
            self._chaining_key, self._key = self.derive(own.exchange(public))
        except ValueError:
            raise HandshakeError from None
        self._nonce = 0

    def derive(self, material: bytes, count: int = 2) -> list[bytes]:
        key, outputs = hmac.digest(self._chaining_key, material, self._digest), [b""]
        for number in range(1, count + 1):
            outputs.append(hmac.digest(key, outputs[-1] + bytes([number]), self._digest))
        return outputs[1:]

    def encrypt_and_hash(self, plaintext: bytes) -> bytes:
        sealed = self._suite.cipher(self._key).seal(self._nonce, plaintext, self.hash)
        self._nonce += 1
        self.mix_hash(sealed)
        return sealed

    def decrypt_and_hash(self, sealed: bytes) -> bytes:
        plaintext = self._suite.cipher(self._key).open(self._nonce, sealed, self.hash)
        if plaintext is None:
            raise HandshakeError
        self._nonce += 1
        self.mix_hash(sealed)
        return plaintext


class Initiator:
    """Holds the first `message`, and waits for the second."""

    def __init__(
        self,
        suite: Suite,
        prologue: bytes,
        static: KeyPair,
        ephemeral: KeyPair,
        remote_static: bytes,
        payload: bytes = b"",
        variant: Variant = _PLAIN,
    ) -> None:
        self._static, self._ephemeral = static, ephemeral
        self._state = state = _SymmetricState(suite, variant, prologue, remote_static)
        state.mix_ephemeral(ephemeral.public)
        state.mix_exchange(ephemeral, remote_static)
        sealed_static = state.encrypt_and_hash(static.public)
        state.mix_exchange(static, remote_static)
        self.message = ephemeral.public + sealed_static + state.encrypt_and_hash(payload)

    def finish(self, message: bytes) -> tuple[Keys, bytes]:
        """The keys and the responder's payload. A bad message leaves this able to try another."""
        state, remote_ephemeral = copy.copy(self._state), message[:KEY_BYTES]
        state.mix_ephemeral(remote_ephemeral)
        state.mix_exchange(self._ephemeral, remote_ephemeral)
        state.mix_exchange(self._static, remote_ephemeral)
        state.mix_psk()
        payload = state.decrypt_and_hash(message[KEY_BYTES:])
        send, receive = state.derive(b"")
        return Keys(send, receive, state.hash), payload


class Responder:
    """Reads the first message. The caller must check `remote_static` before it answers."""

    def __init__(
        self,
        suite: Suite,
        prologue: bytes,
        static: KeyPair,
        message: bytes,
        variant: Variant = _PLAIN,
    ) -> None:
        self._state = state = _SymmetricState(suite, variant, prologue, static.public)
        self._remote_ephemeral = message[:KEY_BYTES]
        payload_start = 2 * KEY_BYTES + TAG_BYTES
        state.mix_ephemeral(self._remote_ephemeral)
        state.mix_exchange(static, self._remote_ephemeral)
        self.remote_static = state.decrypt_and_hash(message[KEY_BYTES:payload_start])
        state.mix_exchange(static, self.remote_static)
        self.payload = state.decrypt_and_hash(message[payload_start:])

    def finish(self, ephemeral: KeyPair, payload: bytes = b"") -> tuple[Keys, bytes]:
        """The keys and the second message."""
        state = self._state
        state.mix_ephemeral(ephemeral.public)
        state.mix_exchange(ephemeral, self._remote_ephemeral)
        state.mix_exchange(ephemeral, self.remote_static)
        state.mix_psk()
        message = ephemeral.public + state.encrypt_and_hash(payload)
        receive, send = state.derive(b"")
        return Keys(send, receive, state.hash), message
