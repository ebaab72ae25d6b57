"""An overlay router for the Cognitive Packet Network. docs/api.md lists what is public."""

from cpnd import compiled

__version__ = "0.2.0"

compiled.prepare()
