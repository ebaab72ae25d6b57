"""Links between nodes that cannot call each other. docs/operators/nat.md describes them."""

from cpnd.protocol.direct.attempt import Underlay
from cpnd.protocol.direct.links import DirectLinks

__all__ = ["DirectLinks", "Underlay"]
