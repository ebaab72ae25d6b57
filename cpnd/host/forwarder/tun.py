"""The TUN device."""

import contextlib
import fcntl
import os
import socket
import struct
from dataclasses import dataclass

from cpnd.host.offloads import Offloads

QUEUE_PACKETS = 2048
GONE = "the TUN device was removed"

# From linux/if_tun.h and linux/sockios.h.
_TUNSETIFF, _TUNSETOFFLOAD, _SIOCSIFTXQLEN = 0x400454CA, 0x400454D0, 0x8943
_IFF_TUN, _IFF_NO_PI, _IFF_VNET_HDR = 0x0001, 0x1000, 0x4000
_FEATURES = {"checksum": 0x01, "tso": 0x02 | 0x04, "uso": 0x20 | 0x40}


@dataclass(slots=True)
class Tun:
    fd: int
    name: str
    has_header: bool = False  # a virtio header stands before each packet

    def enable(self, offloads: Offloads) -> set[str]:
        """Ask the kernel for unfinished checksums and runs. Returns what it granted."""
        granted: set[str] = set()
        flags = 0
        with contextlib.suppress(OSError):
            fcntl.ioctl(self.fd, _TUNSETOFFLOAD, flags)
        if self.has_header and offloads.checksum:
            for name, feature in _FEATURES.items():
                if getattr(offloads, name):
                    with contextlib.suppress(OSError):
                        fcntl.ioctl(self.fd, _TUNSETOFFLOAD, flags | feature)
                        flags |= feature
                        granted.add(name)
        return granted

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1


def open_tun(name: str, offloads: Offloads) -> Tun:
    """Create the device, down and without addresses. Raises OSError."""
    has_header = offloads.checksum or offloads.coalesce
    flags = _IFF_TUN | _IFF_NO_PI | (_IFF_VNET_HDR if has_header else 0)
    fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    try:
        given = fcntl.ioctl(fd, _TUNSETIFF, struct.pack("16sH22x", name.encode(), flags))[:16]
        # A persistent device keeps the offloads of its last user.
        fcntl.ioctl(fd, _TUNSETOFFLOAD, 0)
    except OSError:
        os.close(fd)
        raise
    # The default of 500 packets overflows whenever the engine loses its core for a few ms.
    with contextlib.suppress(OSError), socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
        fcntl.ioctl(sock, _SIOCSIFTXQLEN, struct.pack("16si20x", given, QUEUE_PACKETS))
    return Tun(fd, given.rstrip(b"\0").decode(), has_header)
