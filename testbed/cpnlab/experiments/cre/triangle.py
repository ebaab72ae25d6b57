"""Scenario 1, on the three switches of the paper's figure 1."""

import statistics
from collections.abc import Sequence
from typing import NamedTuple

from cpnlab.networks import sketch
from cpnlab.sdn.fabric import Fabric, Ping

# The figure is lost. These delays give the four round trips that the text names.
ACCESS_MS = 5
DIRECT_MS, SLOWED_MS, DETOUR_LINK_MS = 50, 200, 30
ROUND_TRIPS_MS = (120, 420, 140)
HOSTS = ("n1", "n2")
NETWORK = sketch(f"n1-n2:{DIRECT_MS} n1-n3:{DETOUR_LINK_MS} n3-n2:{DETOUR_LINK_MS}")
PING_INTERVAL_S = 0.05
SETTLED_BELOW_MS = 210  # halfway to 280 ms, the round trip while one direction is still slow
WATCH_S = 5


class Adaptation(NamedTuple):
    """Round trips are medians. `pings` has its times from the start."""

    before_ms: float | None
    slowed_ms: float | None
    after_ms: float | None
    settled_s: float | None
    pings: list[Ping]


def slow_the_direct_link(fabric: Fabric, at_s: float = 9, watch_s: float = WATCH_S) -> Adaptation:
    started_at = fabric.now
    live = fabric.start_ping(*HOSTS, PING_INTERVAL_S)
    fabric.run(at_s)
    fabric.set_link(*HOSTS, delay_ms=SLOWED_MS)
    slowed_at = fabric.now - started_at
    fabric.run(watch_s)
    pings = sorted(Ping(ping.sent_at - started_at, ping.round_trip_ms) for ping in live)
    later = [ping for ping in pings if ping.sent_at >= slowed_at]
    slow = [ping for ping in later if ping.round_trip_ms >= SETTLED_BELOW_MS]
    settled = [ping for ping in later if not slow or ping.sent_at > slow[-1].sent_at]
    return Adaptation(
        _median_ms([ping for ping in pings if ping.sent_at < slowed_at]),
        _median_ms(slow[:3]),
        _median_ms(settled),
        settled[0].sent_at + settled[0].round_trip_ms / 1e3 - slowed_at if settled else None,
        pings,
    )


def _median_ms(pings: Sequence[Ping]) -> float | None:
    return statistics.median(ping.round_trip_ms for ping in pings) if pings else None
