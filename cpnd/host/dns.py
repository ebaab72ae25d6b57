"""Asks name servers from a marked socket, which the C library's resolver cannot do (RFC 1035)."""

import contextlib
import ipaddress
import os
import socket
import struct
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from cpnd.host.forwarder.sockets import set_mark
from cpnd.host.routes import Host

# The first may list only a local stub. The others then have the servers behind it.
RESOLVER_FILES = (
    Path("/etc/resolv.conf"),
    Path("/run/systemd/resolve/resolv.conf"),
    Path("/run/NetworkManager/no-stub-resolv.conf"),
    Path("/run/dnsmasq/resolv.conf"),
)
HOSTS_FILE = Path("/etc/hosts")
PORT = 53
TIMEOUT_S = 1.0
MAX_SERVERS = 4
MAX_DOMAINS = 6

_HEADER = struct.Struct("!2sHHH4x")  # id, flags, questions, answers
_RECORD = struct.Struct("!HH4xH")  # type, class, length
_ADDRESS_BYTES = {1: 4, 28: 16}  # A, AAAA
_IS_ANSWER, _RECURSE, _CODE, _NO_SUCH_NAME, _INTERNET = 0x8000, 0x100, 0xF, 3, 1


class NoAnswerError(OSError):
    """No server answered at all."""


class ResolverSettings(NamedTuple):
    servers: list[str]  # those on other hosts
    domains: list[str]


def literal(host: str) -> Host | None:
    try:
        return ipaddress.ip_address(host.partition("%")[0])
    except ValueError:
        return None


def resolver_settings() -> ResolverSettings:
    servers, domains = [], []
    for key, *values in (words for path in RESOLVER_FILES for words in _lines(path)):
        if key == "nameserver" and (host := literal(values[0])) and not host.is_loopback:
            servers.append(values[0])
        elif key in ("search", "domain"):
            domains += [each for each in values if each != "."]
    return ResolverSettings(
        list(dict.fromkeys(servers))[:MAX_SERVERS], list(dict.fromkeys(domains))[:MAX_DOMAINS]
    )


def name_servers() -> list[Host]:
    """Those that the host asks, with any on itself last. One that names a device is left out."""
    listed = (
        words[1] for path in RESOLVER_FILES for words in _lines(path) if words[0] == "nameserver"
    )
    hosts = dict.fromkeys(host for each in listed if "%" not in each and (host := literal(each)))
    # The kernel cannot pass packets on to IPv6's loopback address.
    usable = (each for each in hosts if each.version == 4 or not each.is_loopback)
    return sorted(usable, key=lambda each: each.is_loopback)


def _lines(path: Path) -> Iterator[list[str]]:
    with contextlib.suppress(OSError):
        for line in path.read_text(errors="replace").splitlines():
            if len(words := line.partition("#")[0].split()) > 1:
                yield words


def look_up(name: str, settings: ResolverSettings, marks: Sequence[int]) -> list[str]:
    """Try the hosts file, and then each server with each mark. Raises OSError."""
    wanted = name.lower().rstrip(".")
    listed = (line[0] for line in _lines(HOSTS_FILE) if wanted in map(str.lower, line[1:]))
    if found := [each for each in listed if literal(each)]:
        return found
    longer = [] if name.endswith(".") else [f"{name}.{each}" for each in settings.domains]
    for each in [name, *longer] if "." in name else [*longer, name]:
        if found := _ask_any(_question(each), settings.servers, marks):
            return found
    raise OSError("no such name")


def _question(name: str) -> bytes:
    try:
        labels = name.rstrip(".").encode("idna").split(b".")
    except UnicodeError:
        raise OSError("not a valid host name") from None
    return b"".join(bytes([len(label)]) + label for label in labels) + b"\0"


def _ask_any(name: bytes, servers: Sequence[str], marks: Sequence[int]) -> list[str]:
    for mark in marks:
        for server in servers:
            with contextlib.suppress(OSError):
                return _ask(name, server, mark)
    raise NoAnswerError("no name server answers outside the tunnel")


def _ask(name: bytes, server: str, mark: int) -> list[str]:
    family, kind, _, _, target = socket.getaddrinfo(
        server, PORT, type=socket.SOCK_DGRAM, flags=socket.AI_NUMERICHOST
    )[0]
    queries = [
        _HEADER.pack(os.urandom(2), _RECURSE, 1, 0) + name + struct.pack("!HH", each, _INTERNET)
        for each in _ADDRESS_BYTES
    ]
    answers: dict[bytes, list[str]] = {}
    with socket.socket(family, kind) as sock:
        set_mark(sock, mark)
        sock.connect(target)
        for query in queries:
            sock.send(query)
        deadline = time.monotonic() + TIMEOUT_S
        while len(answers) < len(queries) and (left_s := deadline - time.monotonic()) > 0:
            sock.settimeout(left_s)
            with contextlib.suppress(TimeoutError):
                reply = sock.recv(4096)
                answers |= {q: got for q in queries if (got := read_answer(q, reply)) is not None}
    found = [host for query in queries for host in answers.get(query, ())]
    if not found and len(answers) < len(queries):
        raise TimeoutError
    return found


def read_answer(query: bytes, reply: bytes) -> list[str] | None:
    """The addresses in it, or None unless it is a sound answer to this query."""
    question = slice(_HEADER.size, len(query))
    if reply[:2] != query[:2] or reply[question].lower() != query[question].lower():
        return None
    _, flags, _, count = _HEADER.unpack_from(reply)
    if not flags & _IS_ANSWER or flags & _CODE not in (0, _NO_SUCH_NAME):
        return None
    found, at = [], len(query)
    try:
        for _ in range(count):
            while 0 < reply[at] < 0xC0:  # labels, up to the root or a pointer
                at += 1 + reply[at]
            at += 2 if reply[at] else 1
            kind, _, size = _RECORD.unpack_from(reply, at)
            at += _RECORD.size + size
            if _ADDRESS_BYTES.get(kind) == size and at <= len(reply):
                found.append(str(ipaddress.ip_address(reply[at - size : at])))
    except (IndexError, struct.error):
        return found or None
    return found
