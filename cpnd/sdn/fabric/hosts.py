"""Where hosts are, and how broadcasts reach them.

A broadcast never crosses a link between switches. The engine hands it to every port that has
hosts, so loops in the topology cannot multiply it.
"""

from collections.abc import Callable
from typing import NamedTuple

from cpnd.routing.tables import LruTable
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.topology import Port, Topology
from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow.messages import PacketOut

MAX_HOSTS = 65_536
MAX_FLOODS_KEPT = 8192
MAX_OUTPUTS = 1024  # in one message, which holds 64 KiB
RETURN_S = 2.0  # a flooded frame that turns up at another port this soon has come round a loop
REPEAT_S = 0.1  # and so has one that turns up at its own port this soon
ARP_RETRY_S = 3.0


class _Flood(NamedTuple):
    origin: Port
    at: float


class Hosts:
    """`on_gone` is told of a host that has left its port."""

    def __init__(
        self, context: Context, topology: Topology, on_gone: Callable[[bytes], None]
    ) -> None:
        self._context, self._topology, self._on_gone = context, topology, on_gone
        self.ports: LruTable[bytes, Port] = LruTable(MAX_HOSTS)  # by MAC address
        self.owners: LruTable[bytes, bytes] = LruTable(MAX_HOSTS)  # MAC addresses, by IPv4 address
        self._floods: LruTable[int, _Flood] = LruTable(MAX_FLOODS_KEPT)
        self._asked_at: LruTable[tuple[bytes, bytes], float] = LruTable(MAX_FLOODS_KEPT)

    def learn(self, mac: bytes, port: Port) -> None:
        before = self.ports.get(mac, port)
        self.ports[mac] = port
        if before != port:
            self._context.counters["host_moves"] += 1
            self._on_gone(mac)

    def learn_address(self, frame: frames.Frame) -> None:
        if (arp := frames.parse_arp(frame)) and any(arp.sender):
            self.owners[arp.sender] = frame.source

    def forget_port(self, port: Port) -> None:
        for mac in [mac for mac, at in self.ports.items() if at == port]:
            del self.ports[mac]
            self._on_gone(mac)

    def has_returned(self, frame: frames.Frame, port: Port) -> bool:
        """Whether this is a frame that the engine has just flooded, back by a link it missed."""
        flood = self._floods.get(hash(frame))
        if flood is None:
            return False
        return self._context.now - flood.at < (REPEAT_S if flood.origin == port else RETURN_S)

    def deliver(self, frame: frames.Frame, origin: Port) -> None:
        """Hand the frame to its destination's port or, failing that, to every host."""
        port = self.ports.get(self._addressee(frame))
        if port is None or port.switch not in self._topology.switches:
            self._flood(frame, origin)
        elif port != origin:
            self._topology.switches[port.switch].send(PacketOut(frame.to_bytes(), (port.number,)))

    def _addressee(self, frame: frames.Frame) -> bytes:
        """An ARP request goes to the address's known owner alone, unless it has to be repeated."""
        arp = frames.parse_arp(frame)
        is_question = arp and arp.operation == frames.ARP_REQUEST and arp.sender != arp.target
        if arp is None or not is_question or not frame.is_multicast:
            return frame.destination
        now, asked_at = self._context.now, self._asked_at.get((frame.source, arp.target))
        self._asked_at[frame.source, arp.target] = now
        if asked_at is not None and now - asked_at < ARP_RETRY_S:
            return frame.destination
        return self.owners.get(arp.target, frame.destination)

    def _flood(self, frame: frames.Frame, origin: Port) -> None:
        now, switches = self._context.now, self._topology.switches
        if not switches[origin.switch].flood_allowance.take(now):
            self._context.drop("flood_limit")
            return
        self._context.counters["floods"] += 1
        self._floods[hash(frame._replace(tag=None))] = _Flood(origin, now)
        data = frame.to_bytes()
        for switch in switches.values():
            ports = [number for number in sorted(switch.edges) if (switch.id, number) != origin]
            for start in range(0, len(ports), MAX_OUTPUTS):
                switch.send(PacketOut(data, tuple(ports[start : start + MAX_OUTPUTS])))
