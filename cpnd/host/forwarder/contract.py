"""What a daemon needs from an engine, beyond what its node does."""

import socket
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cpnd.engine.events import Event
from cpnd.engine.interface import Engine

MAX_SOCKETS = 256

# Events wait in three lanes, so that neither data nor strangers can delay or crowd out control.
CONTROL_LANE, PARCEL_LANE, STRANGER_LANE = range(3)
LANE_EVENTS = (8192, 4096, 512)
LANE_BYTES = 8 << 20
EVENTS_PER_POLL = 64  # from each lane

CAPTURE_RECORDS = 4096

HOST_DROP_REASONS = (
    "send_failed",
    "send_buffer_full",
    "over_interface_mtu",
    "tun_write_failed",
    "tunnel_loop",
    "overload",
    "control_queue_full",
    "parcel_queue_full",
    "stranger_queue_full",
    "out_of_memory",
)


@dataclass(frozen=True, slots=True)
class Offloads:
    """Which offloads to try. The Python engine uses none."""

    checksum: bool = True  # the kernel leaves inner checksums to us; tso and uso need it
    tso: bool = True  # the TUN device gives TCP in runs of up to 64 KiB
    uso: bool = True  # the same for UDP, from Linux 6.2
    coalesce: bool = True  # we give the TUN device such runs
    udp_gso: bool = True  # one send carries many datagrams
    udp_gro: bool = True  # one receive does
    mmsg: bool = True  # one system call carries many sends or receives


class Captured(NamedTuple):
    """An inner IP packet, or a frame before sealing or after opening."""

    at: float  # time.monotonic()
    hop: int  # 0 for an inner packet
    outgoing: bool
    data: bytes  # the IP packet, or the frame's body
    payload: bytes  # what followed a frame's body, still sealed end to end


class HostEngine(Engine, Protocol):
    """An engine that owns its sockets and reads the TUN device. Call it from one thread."""

    name: str
    cipher_library: str

    def add_socket(self, sock: socket.socket) -> None:
        """Take over a socket from `open_socket`. It serves every link with its local port."""

    def remove_socket(self, port: int) -> None:
        """Close this port's socket."""

    def fileno(self) -> int:
        """A descriptor that is readable for as long as `poll` has work."""

    def poll(self) -> list[Event]:
        """Do a bounded amount of work."""

    def offloads(self) -> dict[str, bool]:
        """Which fields of `Offloads` are at work now."""

    def failure(self) -> str | None:
        """Why the engine cannot go on. `fileno` turns readable once when that happens."""

    def start_capture(self) -> None:
        """Keep copies of what passes, up to CAPTURE_RECORDS and LANE_BYTES at a time."""

    def take_captured(self) -> list[Captured]: ...

    def stop_capture(self) -> int:
        """Returns how many records were missed for lack of room."""

    def close(self) -> None:
        """Stop, and close the sockets. The TUN device stays open."""
