"""Keeps each link's `Link` current: whether it answers, its figures, its doubt and its MTU.

There is one model. A link's figures age, its use says how old they may get, and it is pinged when
they are older (`pace`). An overdue answer brings more pings, and the link is down when more are
missing than a stall, our own queue and its loss explain (`liveness`). It is up again at the first
answer, and the outage only adds to its doubt (`outages`).
"""

from cpnd.protocol.monitor.link import LinkMonitor
from cpnd.protocol.monitor.pace import Policy

__all__ = ["LinkMonitor", "Policy"]
