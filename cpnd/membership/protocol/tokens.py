"""The token that `cpnctl invite` prints, and `cpnctl join` takes."""

import base64
import re
import zlib
from ipaddress import ip_address
from typing import NamedTuple

import msgspec

from cpnd.config import split_endpoint
from cpnd.files import InputError
from cpnd.keys import KEY_BYTES, decode_public_key, encode_key
from cpnd.protocol.direct import lan_hosts
from cpnd.routing.paths import U16

SECRET_BYTES = 16
MAX_TOKEN_CHARACTERS = 4096

_START = "cpnd1"


class _Ways(msgspec.Struct, array_like=True):
    hosts: list[bytes]
    tcp_port: U16


class Token(NamedTuple):
    host_key: bytes  # of the host that issued it: only that host can read or answer the joiner
    secret: bytes
    endpoint: str
    hosts: tuple[str, ...] = ()  # that host's own addresses, for a joiner on its LAN
    tcp_port: int = 0  # if it is not the endpoint's

    def text(self) -> str:
        """Letters and digits alone, so that a double click selects it and no shell alters it."""
        body = self.host_key + self.secret + self.endpoint.encode()
        if self.hosts or self.tcp_port:
            packed = [ip_address(host).packed for host in self.hosts]
            body += b"\0" + msgspec.msgpack.encode((packed, self.tcp_port))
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
            written, _, more = body[secret_ends:].partition(b"\0")
            split_endpoint(endpoint := written.decode())
            host_key = decode_public_key(encode_key(body[:KEY_BYTES]))
            ways = msgspec.msgpack.decode(more, type=_Ways) if more else _Ways([], 0)
            hosts = tuple(lan_hosts([str(ip_address(each)) for each in ways.hosts]))
            return Token(host_key, body[KEY_BYTES:secret_ends], endpoint, hosts, ways.tcp_port)
    except (ValueError, RecursionError):
        pass
    raise InputError("the token is cut short or altered; copy all of it again")


def _check(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4)
