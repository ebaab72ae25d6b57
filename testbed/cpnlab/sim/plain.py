"""Packets that meet no cpnd: a stranger's on a bare link, and those of a plain tunnel."""

from collections.abc import Callable

from cpnd.config import Network
from cpnlab.sim.clock import Clock
from cpnlab.sim.host import Host
from cpnlab.sim.wire import OUTER_BYTES, Wire

BARE_MTU = 1500
TUNNEL_MTU = 1420  # these three are WireGuard's
TUNNEL_BYTES = 32 + OUTER_BYTES
PADDED_TO = 16


class Crossing:
    """One link of a fixed way. A tunnel is a program, so it stops and stalls with its hosts."""

    def __init__(
        self,
        clock: Clock,
        wire: Wire,
        onward: Callable[[bytes], object],
        tunnel_ends: tuple[Host, Host] | None = None,
    ) -> None:
        self._clock, self._wire, self._onward, self._ends = clock, wire, onward, tunnel_ends

    def send(self, packet: bytes) -> None:
        size, wire = len(packet), self._wire
        if self._ends:
            if not self._is_awake(self._ends[0], self.send, packet):
                return
            size = max(size, min(size + -size % PADDED_TO, TUNNEL_MTU)) + TUNNEL_BYTES
        time = wire.arrival(size, self._clock.now)
        if time is not None and size <= wire.mtu:
            wire.carried_bytes += size
            self._clock.call_at(time, self._arrive if self._ends else self._onward, packet)

    def _arrive(self, packet: bytes) -> None:
        if self._ends and self._is_awake(self._ends[1], self._arrive, packet):
            self._onward(packet)

    def _is_awake(self, host: Host, again: Callable[[bytes], object], packet: bytes) -> bool:
        if self._clock.now < host.stalled_until:
            self._clock.call_at(host.stalled_until, again, packet)
            return False
        return host.running


def fewest_hops(network: Network, source: str, destination: str) -> list[str]:
    """The names along it; none if the two are not connected."""
    paths = {source: [source]}
    for name in (reached := [source]):
        for link in network.links_of(name):
            for other in link.between:
                if other not in paths:
                    paths[other] = [*paths[name], other]
                    reached.append(other)
    return paths.get(destination, [])
