"""X25519 keys, written in base64 as WireGuard's tools write them."""

import base64
import os

from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey

KEY_BYTES = 32

_PRIME = 2**255 - 19
_LOW_ORDER = {
    0,
    1,
    _PRIME - 1,
    325606250916557431795983626356110631294008115727848805560023387167927233504,
    39382357235489614581723060781553021112529911719440698176882885853963445705823,
}


def generate_key() -> bytes:
    key = bytearray(os.urandom(KEY_BYTES))
    key[0] &= 248  # clamped, as in RFC 7748
    key[31] = key[31] & 127 | 64
    return bytes(key)


def is_clamped(key: bytes) -> bool:
    """True of every key from `cpnctl genkey` or `wg genkey`, and of one public key in 16."""
    return key[0] & 7 == 0 and key[31] >> 6 == 1


def public_key(private_key: bytes) -> bytes:
    return X25519PrivateKey.from_private_bytes(private_key).public_key().public_bytes_raw()


def encode_key(key: bytes) -> str:
    return base64.b64encode(key).decode()


def decode_key(text: str) -> bytes:
    try:
        key = base64.b64decode(text.strip(), validate=True)
    except ValueError:
        key = b""
    if len(key) != KEY_BYTES:
        raise ValueError("not a key: expected 44 characters of base64, as `cpnctl pubkey` prints")
    return key


def decode_public_key(text: str) -> bytes:
    """Refuses the few points with which every exchange gives the same, public, secret."""
    key = decode_key(text)
    if int.from_bytes(key, "little") % 2**255 % _PRIME in _LOW_ORDER:
        raise ValueError("no private key has this public key; use what `cpnctl pubkey` prints")
    return key
