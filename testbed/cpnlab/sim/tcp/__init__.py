"""A TCP after Linux's with its defaults, good enough to judge a queue by.

It counts in whole segments, and sends real packets. docs/research/lab.md says where it differs.
"""

from cpnlab.sim.tcp.transfer import Carrier, Stack

__all__ = ["Carrier", "Stack"]
