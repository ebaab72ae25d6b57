"""The work of each packet. It does no I/O, reads no clock, and holds no routing logic."""
