"""The engine's table of prefixes with several owners. native/gateways.c does the same.

In the prefix table such a prefix belongs to a group, whose number is above every node's id. A
flow is pinned to one gateway of the group, because a firewall or NAT there must see all of it.
"""

import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from cpnd.protocol.inner import InnerPacket

FIRST_GROUP = 0x10000
MAX_GATEWAYS = 16  # in a group
PIN_SETS, PIN_WAYS = 16384, 4  # a new flow takes the longest unused way of its set
TCP_PIN_S = 3 * 3600  # longer than the two hours between TCP's keepalives
OTHER_PIN_S = 30  # as long as Linux tracks a UDP exchange

Choices = Mapping[int, Sequence[int]]
"""For each class, the gateways that work, best first."""

_TCP = 6
_NODE_LIST = struct.Struct(f"=HH{MAX_GATEWAYS}H")  # class, count, nodes


@dataclass(slots=True)
class _Pin:
    flow: int = 0
    used_at_s: int = -1
    gateway: int = 0


class GroupTable:
    def __init__(self, clock: Callable[[], float]) -> None:
        self._clock = clock
        self._groups: dict[int, tuple[Sequence[int], Choices]] = {}
        self._pins: dict[int, list[_Pin]] = {}

    def set(self, group: int, members: Sequence[int], choices: Choices) -> None:
        if members:
            self._groups[group] = members, dict(choices)
        else:
            self._groups.pop(group, None)

    def includes(self, owner: int, node: int) -> bool:
        """Whether the node is this owner from the prefix table, or a member of it."""
        return owner == node or (owner in self._groups and node in self._groups[owner][0])

    def choose(self, owner: int, class_id: int, packet: InnerPacket) -> int:
        """The node that a packet for this owner goes to; 0 if its class has no choice yet."""
        if owner < FIRST_GROUP:
            return owner
        if owner not in self._groups or not (choice := self._groups[owner][1].get(class_id)):
            return 0
        pin = self._touch(packet)
        if pin.gateway not in choice:
            pin.gateway = choice[0]
        return pin.gateway

    def learn(self, owner: int, node: int, packet: InnerPacket) -> None:
        """A packet came from this node. If it opens a flow, the answers go back the same way."""
        if owner >= FIRST_GROUP:
            ports = packet.ports[2:] + packet.ports[:2]
            pin = self._touch(
                packet._replace(source=packet.destination, destination=packet.source, ports=ports)
            )
            pin.gateway = pin.gateway or node

    def _touch(self, packet: InnerPacket) -> _Pin:
        """The flow's pin, with no gateway if it is new or has run out."""
        flow, now_s = packet.flow, int(self._clock())
        ways = self._pins.get(flow % PIN_SETS)
        if ways is None:
            ways = self._pins[flow % PIN_SETS] = [_Pin() for _ in range(PIN_WAYS)]
        pin = min(ways, key=lambda way: (way.flow != flow, way.used_at_s))
        life_s = TCP_PIN_S if packet.protocol == _TCP else OTHER_PIN_S
        if pin.flow != flow or now_s - pin.used_at_s > life_s:
            pin.flow, pin.gateway = flow, 0
        pin.used_at_s = now_s
        return pin


def pack_group(members: Sequence[int], choices: Choices) -> bytes:
    """As `struct group` in native/gateways.h has its lists."""
    return b"".join(
        _NODE_LIST.pack(class_id, len(nodes), *nodes, *[0] * (MAX_GATEWAYS - len(nodes)))
        for class_id, nodes in ([(0, members), *choices.items()] if members else [])
    )
