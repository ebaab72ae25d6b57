"""The token that `cpnctl invite` prints, and `cpnctl join` takes."""

import base64
import re
import zlib
from typing import NamedTuple

from cpnd.config import split_endpoint
from cpnd.files import InputError
from cpnd.keys import KEY_BYTES, decode_public_key, encode_key

SECRET_BYTES = 16
MAX_TOKEN_CHARACTERS = 4096

_START = "cpnd1"


class Token(NamedTuple):
    host_key: bytes  # of the host that issued it: only that host can read or answer the joiner
    secret: bytes
    endpoint: str

    def text(self) -> str:
        """Letters and digits alone, so that a double click selects it and no shell alters it."""
        body = self.host_key + self.secret + self.endpoint.encode()
        return _START + base64.b32encode(body + _check(body)).decode().rstrip("=").lower()


def parse_token(text: str) -> Token:
    """Forgives what mail and terminals do to a long word. Errors never quote it."""
    word = re.sub(r"[^0-9a-z]", "", text[:MAX_TOKEN_CHARACTERS].lower())
    if not word.startswith(_START):
        raise InputError(f"this is not a token: `cpnctl invite` prints one, starting with {_START}")
    word = word.removeprefix(_START).upper()
    try:
        data = base64.b32decode(word + "=" * (-len(word) % 8))
        body, secret_ends = data[:-4], KEY_BYTES + SECRET_BYTES
        if data[-4:] == _check(body):
            split_endpoint(endpoint := body[secret_ends:].decode())
            host_key = decode_public_key(encode_key(body[:KEY_BYTES]))
            return Token(host_key, body[KEY_BYTES:secret_ends], endpoint)
    except ValueError:
        pass
    raise InputError("the token is cut short or altered; copy all of it again")


def _check(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)
