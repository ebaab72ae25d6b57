"""Which node owns an address, also where a prefix has several gateways.

In the prefix table such a prefix belongs to a group. A flow is pinned to one gateway of the group,
because a firewall or NAT there must see all of it.
"""

from collections.abc import Mapping, Sequence

from cpnd.engine.interface import FIRST_GROUP
from cpnd.engine.ip.header import Header
from cpnd.engine.ip.prefixes import PrefixTable
from cpnd.engine.table import Table
from cpnd.engine.wire import TCP

PIN_SETS, PIN_WAYS = 16384, 4  # a new flow takes the longest unused way of its set
TCP_PIN_S = 3 * 3600  # longer than the two hours between TCP's keepalives
OTHER_PIN_S = 30  # as long as Linux tracks a UDP exchange


class _Pin:
    def __init__(self) -> None:
        self.flow, self.gateway, self.used_at = 0, 0, -1.0


class Owners:
    def __init__(self) -> None:
        self.prefixes = PrefixTable()
        self._members, self._choices, self._pins = Table(), Table(), Table()

    def set_group(
        self, group: int, members: Sequence[int], choices: Mapping[int, Sequence[int]]
    ) -> None:
        if members:
            self._members.put(group, frozenset(members))
            self._choices.put(group, dict(choices))
        else:
            self._members.remove(group)
            self._choices.remove(group)

    def includes(self, owner: int, node: int) -> bool:
        """Whether the node is this owner from the prefix table, or a member of it."""
        if owner < FIRST_GROUP:
            return owner == node
        return node in (self._members.get(owner) or ())

    def choose(self, owner: int, class_id: int, header: Header, now: float) -> int:
        """The node that a packet for this owner goes to; 0 if its class has no choice yet."""
        if owner < FIRST_GROUP:
            return owner
        choices = self._choices.get(owner)
        if not choices or not (working := choices.get(class_id)):
            return 0
        pin = self._touch(header, False, now)
        if pin.gateway not in working:
            pin.gateway = working[0]
        return pin.gateway

    def learn(self, owner: int, node: int, header: Header, now: float) -> None:
        """A packet came from this node. If it opens a flow, the answers go back the same way."""
        if owner >= FIRST_GROUP:
            pin = self._touch(header, True, now)
            pin.gateway = pin.gateway or node

    def _touch(self, header: Header, is_reversed: bool, now: float) -> _Pin:
        """The flow's pin, with no gateway if it is new or has run out."""
        flow = header.flow(is_reversed)
        ways: list[_Pin] | None = self._pins.get(flow % PIN_SETS)
        if ways is None:
            ways = [_Pin() for _ in range(PIN_WAYS)]
            self._pins.put(flow % PIN_SETS, ways)
        pin = ways[0]
        for way in ways:
            if pin.flow != flow and (way.flow == flow or way.used_at < pin.used_at):
                pin = way
        life_s = TCP_PIN_S if header.protocol == TCP else OTHER_PIN_S
        if pin.flow != flow or now - pin.used_at > life_s:
            pin.flow, pin.gateway = flow, 0
        pin.used_at = now
        return pin
