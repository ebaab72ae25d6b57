"""Turns on the kernel's switches that cpnd needs, in a way that shows whether others need them.

The kernel takes any value but 0 for on. cpnd writes 2, and so a 1 is always another program's.
"""

import contextlib
from collections.abc import Iterable
from pathlib import Path

FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}
MARKS_IN_REVERSE_PATH = "ipv4/conf/all/src_valid_mark"
OFF, FOR_CPND = 0, 2

_NET = Path("/proc/sys/net")
_REDIRECTS = "ipv4/conf/all/accept_redirects"  # each change of ip_forward overwrites it
_UNLESS_FORWARDING, _ALWAYS = 1, 2  # values of accept_ra
_LOOSE = 2  # of rp_filter, where the higher of the device's and the host's counts


def read(key: str) -> int | None:
    try:
        return int((_NET / key).read_text().split()[0])
    except OSError:
        return None


def first_ephemeral_port() -> int:
    return read("ipv4/ip_local_port_range") or 32768


def _write(key: str, value: int) -> None:
    if read(key) == value:
        return
    redirects = read(_REDIRECTS)
    (_NET / key).write_text(str(value))
    if key == FORWARDING[4] and redirects is not None:
        _write(_REDIRECTS, redirects)


def open_device(name: str, reaches_loopback: bool) -> None:
    """The engine has checked each packet's source, and better than the reverse path filter can."""
    with contextlib.suppress(OSError):
        _write(f"ipv4/conf/{name}/rp_filter", _LOOSE)
        _write(f"ipv4/conf/{name}/route_localnet", int(reaches_loopback))


class Switches:
    def __init__(self) -> None:
        self.held: set[str] = set()
        self._advertised: set[str] = set()  # the accept_ra that we have raised

    def turn_on(self, key: str, devices: Iterable[str]) -> None:
        """Raises OSError."""
        if read(key) not in (OFF, FOR_CPND):
            return
        if key == FORWARDING[6]:  # a router would forget the default route that it was told
            for setting in (f"ipv6/conf/{name}/accept_ra" for name in devices):
                if read(setting) == _UNLESS_FORWARDING:
                    _write(setting, _ALWAYS)
                    self._advertised.add(setting)
        _write(key, FOR_CPND)
        self.held.add(key)

    def release(self, key: str, is_alone: bool) -> None:
        """Another daemon that needs it sees the change, and turns it on again."""
        if (is_alone or key in self.held) and read(key) == FOR_CPND:
            with contextlib.suppress(OSError):
                _write(key, OFF)
            while key == FORWARDING[6] and self._advertised:
                with contextlib.suppress(OSError):
                    _write(self._advertised.pop(), _UNLESS_FORWARDING)
        self.held.discard(key)
