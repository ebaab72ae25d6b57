"""What the command line says about this host, and the defaults."""

import contextlib
import ipaddress
import os
import re
from dataclasses import dataclass
from pathlib import Path

from cpnd.daemon.client import DEFAULT_SOCKET
from cpnd.files import InputError
from cpnd.host.systemd import credentials_directory

DEFAULT_CONFIG = Path("/etc/cpnd/network.toml")
DEFAULT_KEY = Path("/etc/cpnd/private.key")
DEFAULT_STATE = Path("/var/lib/cpnd")
DEFAULT_INTERFACE = "cpn0"
DEFAULT_METRICS_PORT = 9747


@dataclass(frozen=True)
class Options:
    config: Path
    key: Path
    socket: Path
    interface: str = DEFAULT_INTERFACE
    offloads_off: frozenset[str] = frozenset()
    metrics: tuple[str, int] | None = None
    state: Path | None = None  # with this, `config` and `key` lie in it
    history: Path | None = None

    def kept_file(self, suffix: str) -> Path:
        """Where to keep something across restarts. Beside the socket, it lasts until a reboot."""
        folder = self.state or os.environ.get("STATE_DIRECTORY", "").partition(":")[0]
        return Path(folder, f"cpnd.{suffix}") if folder else Path(f"{self.socket}.{suffix}")


def default_socket() -> Path:
    return Path(os.environ.get("CPND_SOCKET") or DEFAULT_SOCKET)


def default_key() -> Path:
    directory = credentials_directory()
    with contextlib.suppress(OSError):
        # Where the host has no such key, the unit passes a single character in its place.
        if directory and (directory / DEFAULT_KEY.name).stat().st_size > 1:
            return directory / DEFAULT_KEY.name
    return DEFAULT_KEY


def interface_name(text: str) -> str:
    if not re.fullmatch(r"\w[\w.-]{0,14}", text, re.ASCII):
        raise InputError(f"--interface: {text!r} is not 1 to 15 letters, digits, dots or dashes")
    return text


def metrics_address(text: str) -> tuple[str, int]:
    host, _, port = text.strip().rpartition(":")
    host = "127.0.0.1" if host in ("", "localhost") else host
    try:
        address = ipaddress.IPv6Address(host[1:-1]) if "[" in host else ipaddress.IPv4Address(host)
        if 0 < int(port) < 65536:
            return str(address), int(port)
    except ValueError:
        pass
    raise InputError(f"--metrics: {text!r} is not PORT, IPV4:PORT or [IPV6]:PORT")
