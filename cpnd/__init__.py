"""An overlay router for the Cognitive Packet Network. docs/api.md lists what is public."""

__version__ = "0.2.0"
