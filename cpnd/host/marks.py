"""The numbers by which one daemon's packets, routing tables and device are told from another's."""

import contextlib
import zlib
from typing import NamedTuple

from cpnd.host.netlink import Netlink, Rule

DEFAULT_INTERFACE = "cpn0"
# Cilium, Calico, kube-proxy and Tailscale act on higher bits, and Amazon's CNI on 0x80.
MARK_MASK = 0xFF
GROUPS = range(0x74700000, 0x74704000)

_DEFAULT_MARK = 0x70
_OTHER_MARKS = range(0x10, 0x70, 16)


class Tables(NamedTuple):
    """Sixteen routing tables, by the TUN device's name. The first is also that device's group."""

    outside: int  # the host's routes that the tunnel hides

    @classmethod
    def of_interface(cls, name: str) -> "Tables":
        return cls(GROUPS.start + zlib.crc32(name.encode()) % 1024 * 16)

    @classmethod
    def owning(cls, *numbers: int) -> "Tables | None":
        return next((cls(each & ~15) for each in numbers if each in GROUPS), None)

    @classmethod
    def of_rule(cls, rule: Rule) -> "Tables | None":
        return cls.owning(rule.table, rule.suppress_group, rule.mark)

    def uplink(self, position: int) -> int:
        return self.outside + 1 + position

    @property
    def inside(self) -> int:
        return self.outside + 14

    @property
    def exit(self) -> int:
        return self.outside + 15


class Marks(NamedTuple):
    """A socket with the mark `outside`, or an uplink's, passes the block and avoids the tunnel."""

    outside: int

    @classmethod
    def of_interface(cls, name: str) -> "Marks":
        """Those that its rules have already, or else free ones. Raises OSError."""
        if name == DEFAULT_INTERFACE:
            return cls(_DEFAULT_MARK)
        own, standing = Tables.of_interface(name), _standing()
        free = [cls(each) for each in _OTHER_MARKS if cls(each) not in standing.values()]
        if own not in standing and not free:
            raise OSError("seven other daemons have rules here; `cpnctl down` lifts stopped ones'")
        return standing.get(own) or free[own.outside // 16 % len(free)]

    def uplink(self, position: int) -> int:
        return self.outside + 1 + position

    @property
    def answer(self) -> int:
        """For a packet of a connection that came from outside."""
        return self.outside + 9

    @property
    def inward(self) -> int:
        """For a packet that was about to go around the exit."""
        return self.outside + 10


def _standing() -> dict[Tables, Marks]:
    with contextlib.closing(Netlink()) as netlink:
        rules = [rule for rule in netlink.rules(4) if rule.is_cpnds and rule.mask == MARK_MASK]
    return {owner: Marks(rule.mark & ~15) for rule in rules if (owner := Tables.of_rule(rule))}


def standing_mark() -> int:
    """With which a program other than the daemon passes the block that stands here, if any."""
    with contextlib.suppress(OSError):
        return max(_standing().values(), default=Marks(_DEFAULT_MARK)).outside
    return _DEFAULT_MARK
