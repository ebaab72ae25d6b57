"""One direction of a link, as the simulator and the real wire both model it.

See docs/research/lab.md. The wire's process imports this package, so it loads only the standard
library until a trace is read.
"""

from cpnlab.lines.bottleneck import Bottleneck
from cpnlab.lines.line import Line
from cpnlab.lines.shape import Shape

__all__ = ["Bottleneck", "Line", "Shape"]
