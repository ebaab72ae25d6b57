"""Real networks on one machine: namespaces, the links between them, and programs inside them.

    with Rig() as rig:
        a, b = rig.namespace("a"), rig.namespace("b")
        link = rig.connect(a, b, Shape(delay_ms=5))
        a.run("ping", "-c1", link.ends[1].address)

`lab.Lab` builds a whole network file this way, with a daemon on each node.
"""

from cpnlab.lines import Shape
from cpnlab.netns.links import End, Link
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.process import LabError, Process, program, wait_until
from cpnlab.netns.rig import Rig, obstacle

__all__ = [
    "End",
    "LabError",
    "Link",
    "Namespace",
    "Process",
    "Rig",
    "Shape",
    "obstacle",
    "program",
    "wait_until",
]
