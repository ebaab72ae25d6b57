"""The cipher suites of Noise, and a stand-in of the same sizes for the simulator."""

import hashlib
import struct
from collections.abc import Callable
from typing import NamedTuple, Protocol

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from cpnd.engine.wire import TAG_BYTES


class Cipher(Protocol):
    def seal(self, counter: int, plaintext: bytes, associated: bytes) -> bytes: ...

    def open(self, counter: int, sealed: bytes, associated: bytes) -> bytes | None:
        """None if authentication fails."""


class KeyPair(Protocol):
    public: bytes

    def exchange(self, public: bytes) -> bytes:
        """Raises ValueError for a public key of low order."""


class Suite(NamedTuple):
    name: str
    cipher: Callable[[bytes], Cipher]
    key_pair: Callable[[bytes], KeyPair]


class _Aead:
    def __init__(self, aead: AESGCM | ChaCha20Poly1305, nonce_format: str) -> None:
        self._aead = aead
        self._nonce = struct.Struct(nonce_format).pack

    def seal(self, counter: int, plaintext: bytes, associated: bytes) -> bytes:
        return self._aead.encrypt(self._nonce(counter), plaintext, associated)

    def open(self, counter: int, sealed: bytes, associated: bytes) -> bytes | None:
        try:
            return self._aead.decrypt(self._nonce(counter), sealed, associated)
        except InvalidTag:
            return None


class _X25519:
    def __init__(self, private: bytes) -> None:
        self._key = X25519PrivateKey.from_private_bytes(private)
        self.public = self._key.public_key().public_bytes_raw()

    def exchange(self, public: bytes) -> bytes:
        return self._key.exchange(X25519PublicKey.from_public_bytes(public))


class _NoCipher(bytes):
    """Hides nothing. It is its own tag, so that a packet of another session still fails."""

    def seal(self, counter: int, plaintext: bytes, associated: bytes) -> bytes:
        return plaintext + self

    def open(self, counter: int, sealed: bytes, associated: bytes) -> bytes | None:
        return sealed[:-TAG_BYTES] if sealed.endswith(self) else None


class _NoKeyPair:
    def __init__(self, private: bytes) -> None:
        self.public = private

    def exchange(self, public: bytes) -> bytes:
        return hashlib.sha256(b"".join(sorted([self.public, public]))).digest()


SUITES = {
    "aesgcm": Suite("AESGCM", lambda key: _Aead(AESGCM(key), ">4xQ"), _X25519),
    "chachapoly": Suite("ChaChaPoly", lambda key: _Aead(ChaCha20Poly1305(key), "<4xQ"), _X25519),
}
SIMULATED = Suite("None", lambda key: _NoCipher(key[:TAG_BYTES]), _NoKeyPair)
"""For the simulator alone; no network file can select it. A public key is its own private key."""
