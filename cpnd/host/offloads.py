"""The ways in which the kernel can move packets in bulk."""

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Offloads:
    """Which offloads to try."""

    checksum: bool = True  # the kernel leaves inner checksums to us; tso and uso need it
    tso: bool = True  # the TUN device gives TCP in runs of up to 64 KiB
    uso: bool = True  # the same for UDP, from Linux 6.2
    coalesce: bool = True  # we give the TUN device such runs
    udp_gso: bool = True  # one send carries many datagrams
    udp_gro: bool = True  # one receive does
    mmsg: bool = True  # one system call carries many sends or receives
