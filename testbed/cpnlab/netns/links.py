"""Links between namespaces: a veth pair where that is enough, and otherwise the wire."""

import fcntl
import json
import os
import socket
import struct
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import asdict, replace
from io import FileIO
from typing import Any, NamedTuple

from cpnd.config import endpoint_text
from cpnlab.lines import Shape
from cpnlab.lines.bottleneck import LEAST_QUEUE_PACKETS
from cpnlab.netns import wire
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.process import LabError, cpu_s_of

TUNSETIFF = 0x400454CA
IFF_TAP, IFF_NO_PI = 0x0002, 0x1000
TBF_BURST_S = 0.001
ORDER_TIMEOUT_S = 30


class End(NamedTuple):
    namespace: Namespace
    device: str
    mac: str
    address: str  # empty if the link has none

    def endpoint(self, port: int) -> str:
        return endpoint_text((self.address, port))

    def received_bytes(self) -> int:
        """Counted from the IP header in."""
        packets, size = self.namespace.received(self.device)
        return size - wire.ETHERNET_HEADER_BYTES * packets


class Link(ABC):
    """`shapes[i]` is for the packets that leave `ends[i]`."""

    def __init__(self, ends: tuple[End, End], shapes: Sequence[Shape]) -> None:
        self.ends = ends
        self.shapes = list(shapes)

    def set(self, *, sender: Namespace | None = None, **changes: Any) -> None:
        """Change fields of `Shape`, both ways or only for what `sender` sends.

        With `up=False` the link fails silently: both devices keep their carrier.
        """
        self.shapes = [
            replace(shape, **changes) if sender in (None, end.namespace) else shape
            for end, shape in zip(self.ends, self.shapes, strict=True)
        ]
        self._apply()

    def sent_bytes(self) -> int:
        """The IP bytes that both ends have sent."""
        counts = (end.namespace.sent(end.device) for end in self.ends)
        return sum(size - wire.ETHERNET_HEADER_BYTES * packets for packets, size in counts)

    @abstractmethod
    def _apply(self) -> None: ...


class VethLink(Link):
    """As fast as the kernel. It can have a rate or be down, and no more."""

    def __init__(self, ends: tuple[End, End], shapes: Sequence[Shape], mtu: int) -> None:
        super().__init__(ends, shapes)
        self._frame_bytes = mtu + wire.ETHERNET_HEADER_BYTES
        near, far = ends
        near.namespace.ip(
            f"link add {near.device} type veth peer name {far.device} netns {far.namespace.name}"
        )
        if any(shape.rate_mbps or not shape.up for shape in shapes):
            self._apply()

    def _apply(self) -> None:
        if any(shape.needs_wire for shape in self.shapes):
            raise ValueError("this link is a veth pair; connect it with `adjustable=True`")
        for end, shape in zip(self.ends, self.shapes, strict=True):
            command = ("tc", "qdisc", "replace", "dev", end.device, "root")
            end.namespace.run(*command, *self._qdisc(shape))

    def _qdisc(self, shape: Shape) -> tuple[str | int, ...]:
        if not shape.up:
            return "pfifo", "limit", 0
        if not shape.rate_mbps:
            return ("noqueue",)
        bytes_per_s = shape.rate_mbps * 1e6 / 8
        burst = max(bytes_per_s * TBF_BURST_S, 1.1 * self._frame_bytes)
        limit = max(bytes_per_s * shape.queue_ms / 1e3, LEAST_QUEUE_PACKETS * self._frame_bytes)
        return (
            *("stab", "overhead", -wire.ETHERNET_HEADER_BYTES),  # the rate counts IP bytes
            *("tbf", "rate", f"{8 * bytes_per_s:.0f}bit"),
            *("burst", int(min(burst, 1 << 30)), "limit", int(min(limit, 1 << 30))),
        )


class WireProcess:
    """The one process that carries all of a rig's wire links."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self._lock = threading.Lock()
        self._socket, theirs = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._socket.settimeout(ORDER_TIMEOUT_S)
        with theirs:
            self._child = subprocess.Popen(
                [sys.executable, "-P", wire.__file__],
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},  # the .deb has its own
                start_new_session=True,
            )

    def order(
        self,
        link: int,
        shapes: Sequence[Shape],
        taps: Sequence[int] = (),
        to_ip_bytes: int = -wire.ETHERNET_HEADER_BYTES,
    ) -> None:
        """Add or change a link. The change has been made when this returns.

        `to_ip_bytes` is what an IP packet has more than a read from a tap.
        """
        order = {"link": link, "seed": self._seed, "shapes": list(map(asdict, shapes))}
        self._send(order | {"to_ip_bytes": to_ip_bytes}, taps)

    def restart(self, origin: float) -> None:
        self._send({"origin": origin})

    def _send(self, order: dict[str, Any], taps: Sequence[int] = ()) -> None:
        try:
            with self._lock:
                socket.send_fds(self._socket, [json.dumps(order).encode()], taps)
                if not self._socket.recv(16):
                    raise LabError("the wire process has ended")
        except OSError as error:
            raise LabError(f"the wire process does not answer: {error}") from None

    def cpu_s(self) -> float:
        return cpu_s_of(self._child.pid)

    def close(self) -> None:
        self._socket.close()
        self._child.kill()
        self._child.wait()


class WireLink(Link):
    def __init__(
        self, ends: tuple[End, End], shapes: Sequence[Shape], process: WireProcess, number: int
    ) -> None:
        super().__init__(ends, shapes)
        self._process, self._number = process, number
        with _open_tap(ends[0]) as near, _open_tap(ends[1]) as far:
            process.order(number, self.shapes, [near.fileno(), far.fileno()])

    def _apply(self) -> None:
        self._process.order(self._number, self.shapes)


def _open_tap(end: End) -> FileIO:
    with end.namespace.entered():
        tap = FileIO("/dev/net/tun", "r+")
    fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", end.device.encode(), IFF_TAP | IFF_NO_PI))
    os.set_blocking(tap.fileno(), False)
    return tap
