"""WireGuard's handshake messages, and the two MACs that guard them.

Names and numbers follow section 5.4 of Donenfeld's "WireGuard: Next Generation Kernel Network
Tunnel".
"""

import hashlib
import hmac
import math
import struct
from collections.abc import Callable

from cpnd.engine.interface import Address
from cpnd.protocol.ciphers import SUITES
from cpnd.protocol.noise import Variant

SUITE = SUITES["chachapoly"]
NOISE = Variant("BLAKE2s", psk=bytes(32))
PROLOGUE = b"WireGuard v1 zx2c4 Jason@zx2c4.com"

INITIATION, RESPONSE, COOKIE_REPLY = 1, 2, 3
SIZES = {INITIATION: 148, RESPONSE: 92, COOKIE_REPLY: 64}
# An index is only ever echoed, so its byte order is ours to choose.
INITIATION_HEADER = struct.Struct("!B3xI")  # type, the sender's index
RESPONSE_HEADER = struct.Struct("!B3xII")  # type, the sender's index, the receiver's
COOKIE = struct.Struct("!B3xI24s32s")  # type, the receiver's index, nonce, sealed cookie
MAC1, MAC2 = slice(-32, -16), slice(-16, None)
COOKIE_LIFE_S = 120.0

_TAI64_EPOCH = 2**62 + 10


def kind_of(datagram: bytes) -> int:
    """0 unless it has the type and the size of a handshake message."""
    kind = int.from_bytes(datagram[:4], "little")
    return kind if SIZES.get(kind) == len(datagram) else 0


def timestamp(wall_s: float) -> bytes:
    """TAI64N, in steps of 16 ms so that it shows little of the clock."""
    return (_TAI64_EPOCH + int(wall_s)).to_bytes(8) + (int(wall_s % 1 * 1e9) >> 24 << 24).to_bytes(
        4
    )


class Sender:
    """Adds the MACs for one peer, and keeps the cookie that it gave."""

    def __init__(self, public_key: bytes) -> None:
        self._public_key = public_key
        self._last_mac1, self._cookie, self._cookie_at = b"", b"", -math.inf

    def finish(self, message: bytes, now: float) -> bytes:
        self._last_mac1 = _mac(_label(b"mac1----", self._public_key), message)
        message += self._last_mac1
        is_fresh = now - self._cookie_at < COOKIE_LIFE_S
        return message + (_mac(self._cookie, message) if is_fresh else bytes(16))

    def take_cookie(self, reply: bytes, now: float) -> bool:
        _, _, nonce, sealed = COOKIE.unpack(reply)
        key, counter = _extended(_label(b"cookie--", self._public_key), nonce)
        if cookie := SUITE.cipher(key).open(counter, sealed, self._last_mac1):
            self._cookie, self._cookie_at = cookie, now
        return bool(cookie)


class Checker:
    """The first MAC shows that a caller knows our key; the second, that it has its address."""

    def __init__(self, public_key: bytes, entropy: Callable[[int], bytes]) -> None:
        self._mac1_key = _label(b"mac1----", public_key)
        self._cookie_key = _label(b"cookie--", public_key)
        self._entropy, self._secret, self._secret_at = entropy, b"", -math.inf

    def has_mac1(self, message: bytes) -> bool:
        return hmac.compare_digest(message[MAC1], _mac(self._mac1_key, message[: MAC1.start]))

    def has_mac2(self, message: bytes, sender: Address, now: float) -> bool:
        expected = _mac(self._cookie(sender, now), message[: MAC2.start])
        return hmac.compare_digest(message[MAC2], expected)

    def cookie_reply(self, message: bytes, sender: Address, now: float) -> bytes:
        key, counter = _extended(self._cookie_key, nonce := self._entropy(24))
        sealed = SUITE.cipher(key).seal(counter, self._cookie(sender, now), message[MAC1])
        return COOKIE.pack(COOKIE_REPLY, INITIATION_HEADER.unpack_from(message)[1], nonce, sealed)

    def _cookie(self, sender: Address, now: float) -> bytes:
        if now - self._secret_at >= COOKIE_LIFE_S:
            self._secret, self._secret_at = self._entropy(32), now
        return _mac(self._secret, sender[0].encode() + sender[1].to_bytes(2))


def _label(label: bytes, public_key: bytes) -> bytes:
    return hashlib.blake2s(label + public_key).digest()


def _mac(key: bytes, data: bytes) -> bytes:
    return hashlib.blake2s(data, key=key, digest_size=16).digest()


def _extended(key: bytes, nonce: bytes) -> tuple[bytes, int]:
    """XChaCha20's key and counter for a nonce of 24 bytes, which `cryptography` does not offer.

    The key is HChaCha20: a block of ChaCha20's stream, less the state that its last step adds.
    """
    from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

    block = Cipher(algorithms.ChaCha20(key, nonce[:16]), None).encryptor().update(bytes(64))
    words = struct.unpack("<8I", block[:16] + block[48:])
    added = struct.unpack("<8I", b"expand 32-byte k" + nonce[:16])
    subkey = struct.pack("<8I", *((a - b) % 2**32 for a, b in zip(words, added, strict=True)))
    return subkey, int.from_bytes(nonce[16:], "little")
