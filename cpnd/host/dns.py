"""Asks name servers from a marked socket, which the C library's resolver cannot do."""

import contextlib
from collections.abc import Iterator, Sequence
from ipaddress import ip_address
from pathlib import Path
from typing import NamedTuple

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
# An exit passes lookups for these to its own name server. Neither is any host's (RFC 7600, 6666).
LOOKUPS: dict[int, Host] = {4: ip_address("192.0.0.8"), 6: ip_address("100::53")}
MAX_SERVERS = 4
MAX_DOMAINS = 6


class NoAnswerError(OSError):
    """No server answered at all."""


class ResolverSettings(NamedTuple):
    servers: list[str]  # those on other hosts
    domains: list[str]


def literal(host: str) -> Host | None:
    try:
        return ip_address(host.partition("%")[0])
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
        if found := _ask_any(each, settings.servers, marks):
            return found
    raise OSError("no such name")


def _ask_any(name: str, servers: Sequence[str], marks: Sequence[int]) -> list[str]:
    from cpnd.host.dns_query import ask, queries_for  # dnspython is large, and seldom needed

    queries = queries_for(name)
    for mark in marks:
        for server in servers:
            with contextlib.suppress(OSError):
                return ask(queries, server, PORT, mark)
    raise NoAnswerError("no name server answers outside the tunnel")
