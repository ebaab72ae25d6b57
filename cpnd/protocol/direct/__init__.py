"""Links between nodes that cannot call each other. docs/operators/nat.md describes them."""

from cpnd.protocol.direct.attempt import Underlay
from cpnd.protocol.direct.lan import LanLinks, Place, lan_hosts
from cpnd.protocol.direct.links import DirectLinks

__all__ = ["DirectLinks", "LanLinks", "Place", "Underlay", "lan_hosts"]
