"""Finds the LANs on which nobody answers, by having the kernel probe its neighbours there."""

import contextlib
from collections.abc import Collection
from dataclasses import dataclass, field

from cpnd.host.netlink import Neighbour, Netlink
from cpnd.host.routes import Host

INTERVAL_S = 0.5
MISSES = 4  # rounds in a row
MAX_ASKED = 8  # in a round, once the neighbour that last answered has missed one


@dataclass
class _Lan:
    asked: list[Host] = field(default_factory=list)
    misses: int = 0


class LanProbe:
    """A LAN with no known neighbour counts as alive. Its first packet makes one known."""

    def __init__(self) -> None:
        self._lans: dict[int, _Lan] = {}

    def dead(self, devices: Collection[int]) -> set[int]:
        """One round. It blocks, and raises OSError."""
        with contextlib.closing(Netlink()) as netlink:
            running = {each.number for each in netlink.devices() if each.is_running}
            self._lans = {d: self._lans.get(d) or _Lan() for d in devices if d in running}
            for device, lan in self._lans.items():
                _ask(netlink, device, lan)
        return {d for d in devices if d not in running or self._lans[d].misses >= MISSES}


def _ask(netlink: Netlink, device: int, lan: _Lan) -> None:
    known = {each.host: each for each in netlink.neighbours(device)}
    if answered := [host for host in lan.asked if host in known and known[host].is_confirmed]:
        lan.asked, lan.misses = answered[:1], 0
    else:
        lan.misses += bool(lan.asked)
        # Those that were asked stay, as the kernel forgets a neighbour that has failed.
        known = {host: Neighbour(host) for host in lan.asked} | known
        likeliest = sorted(known.values(), key=lambda each: each.doubt)
        lan.asked = [each.host for each in likeliest[:MAX_ASKED]]
    for host in lan.asked:
        with contextlib.suppress(OSError):
            netlink.probe_neighbour(device, known[host])
