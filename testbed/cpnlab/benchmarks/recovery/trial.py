"""One fault on one fresh diamond, judged only by what happens to the flow's packets.

A trial is a generator that yields while it waits, so that several run side by side on one thread.
"""

import math
import random
import time
from bisect import bisect_left
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple

from cpnd.engine import wire
from cpnlab.benchmarks.recovery.routers import (
    DESTINATION,
    FAST,
    HOP_DELAY_MS,
    SLOW,
    SOURCE,
    Router,
    Site,
)
from cpnlab.flows import Flow
from cpnlab.netns import LabError
from cpnlab.results import FlowRecord

FLOW = Flow(source=SOURCE, destination=DESTINATION, pps=200, bytes=1024)
FAULTS = ("cut", "delay", "loss")
EXTRA_DELAY_MS = 60
LOSS_PERCENT = 10
LATE_S = 0.1
HEALTHY_DELAY_S = 0.040  # twice the slow path's; the impaired path takes 70 ms
HEALTHY_PACKETS = 2000  # in a row: 10 s, so that a router that soon goes back does not count
STRICT_PACKETS = 100  # at the start of a run, of which none may be late
LATE_SHARE = 0.01  # of the run
STEADY_PACKETS = 400  # in a row, before the fault
IN_FLIGHT_S = 0.2  # by this age a packet has been read, unless it is lost
FAST_DELAY_S = 2 * HOP_DELAY_MS[SLOW] / 1e3  # nothing crosses the slow path in less
FAST_PACKETS = 40
CONVERGENCE_S = 60
SETTLE_S = 6  # OSPF lets a router announce a change only every 5 s
GIVE_UP_S = 30
STEADY_WINDOW_S = 15
IDLE_WINDOW_S = 25  # one period of cpnd's keepalives
POLL_S = 0.25
HOPS = 2
IP_AND_UDP_BYTES = 28
# One of the flow's packets on a link, with only the headers that it needs to get there.
DATAGRAM_BYTES = (
    FLOW.bytes
    + 2 * IP_AND_UDP_BYTES
    + wire.PAYLOAD_OVERHEAD
    + wire.FRAME_OVERHEAD
    + len(wire.pack_dumb((1, 2, 3), class_id=0))
)

Wait = Generator[None, None, float | None]


class Outcome(NamedTuple):
    """Times are None where the flow had not recovered, or returned, when the trial gave up."""

    fault: str
    seed: int
    relay: str  # of the path that was in use
    recovery_s: float | None
    lost_packets: int  # until the link is healed
    return_s: float | None
    return_lost_packets: int  # after that
    late_packets: int
    duplicate_packets: int


class Overhead(NamedTuple):
    idle_bytes_per_s: float  # on a link, each way
    control_percent: float | None  # of cpnd: all that the links carry beyond the flow's datagrams


class PacketLog(FlowRecord):
    """Keeps every packet's fate; a trial has a few thousand."""

    def __init__(self, origin: float) -> None:
        super().__init__(FLOW, origin)
        self.delays_s: list[float] = []
        self.sent_at: list[float] = []

    def sent(self, now: float) -> int:
        self.delays_s.append(math.inf)
        self.sent_at.append(now)
        return super().sent(now)

    def received(self, sequence: int, sent_at: float, now: float) -> None:
        self.delays_s[sequence] = min(self.delays_s[sequence], now - sent_at)
        super().received(sequence, sent_at, now)

    def first_run(self, since: float, packets: int, limit_s: float) -> float | None:
        """Seconds until the first of so many packets in a row that all arrive in time.

        A stall of the machine is no router's fault, so a few past the run's start may be late.
        """
        start = bisect_left(self.sent_at, since)
        late: deque[int] = deque()
        for index in range(start, len(self.sent_at)):
            if self.delays_s[index] == math.inf:
                start = index + 1
                late.clear()
            elif self.delays_s[index] >= limit_s:
                late.append(index)
                while late and (
                    late[0] - start < STRICT_PACKETS or len(late) > LATE_SHARE * packets
                ):
                    start = late.popleft() + 1
            if index + 1 - start == packets:
                return self.sent_at[start] - since
        return None

    def missed(self, since: float, until: float, limit_s: float = math.inf) -> int:
        """How many of the packets sent in this time were lost, or did not beat the limit."""
        start, end = bisect_left(self.sent_at, since), bisect_left(self.sent_at, until)
        return sum(delay_s >= limit_s for delay_s in self.delays_s[start:end])


def _sleep(seconds: float) -> Generator[None, None, None]:
    end = time.monotonic() + seconds
    while time.monotonic() < end:
        yield


def _await_run(
    log: PacketLog, since: float, packets: int, limit_s: float, give_up_s: float
) -> Wait:
    while (found := log.first_run(since, packets, limit_s)) is None:
        if log.missed(since + give_up_s, time.monotonic() - IN_FLIGHT_S, limit_s):
            break
        yield
    return found


def _start_flow(site: Site) -> Generator[None, None, PacketLog]:
    site.send(log := PacketLog(time.monotonic()))
    found = yield from _await_run(log, log.origin, STEADY_PACKETS, HEALTHY_DELAY_S, CONVERGENCE_S)
    if found is None:
        raise LabError(
            f"with no fault, the flow was not healthy within {CONVERGENCE_S} s; "
            "if this machine is busy, try fewer --jobs"
        )
    return log


def fault_trial(fault: str, seed: int, site: Site) -> Generator[None, None, Outcome]:
    log = yield from _start_flow(site)
    # A random wait, so that the fault does not keep step with a router's timers.
    yield from _sleep(SETTLE_S - STEADY_PACKETS / FLOW.pps + random.Random(seed).random())
    far_links = {relay: site.underlay.link(relay, DESTINATION) for relay in (FAST, SLOW)}
    before = {relay: link.sent_bytes() for relay, link in far_links.items()}
    yield from _sleep(1)
    load = {relay: link.sent_bytes() - before[relay] for relay, link in far_links.items()}
    relay = SLOW if load[SLOW] > 2 * load[FAST] else FAST
    changes: dict[str, dict[str, Any]] = {
        "cut": {"up": False},
        "delay": {"delay_ms": HOP_DELAY_MS[relay] + EXTRA_DELAY_MS},
        "loss": {"loss_percent": LOSS_PERCENT},
    }
    failed_at = time.monotonic()
    far_links[relay].set(**changes[fault])
    recovery_s = yield from _await_run(
        log, time.monotonic(), HEALTHY_PACKETS, HEALTHY_DELAY_S, GIVE_UP_S
    )
    far_links[relay].set(up=True, delay_ms=HOP_DELAY_MS[relay], loss_percent=0)
    healed_at, return_s = time.monotonic(), None
    if recovery_s is not None and relay == FAST:
        return_s = yield from _await_run(log, healed_at, FAST_PACKETS, FAST_DELAY_S, GIVE_UP_S)
    since, until = failed_at - HEALTHY_DELAY_S, time.monotonic() + IN_FLIGHT_S
    yield from _sleep(1)
    lost, lost_later = log.missed(since, healed_at), log.missed(healed_at, until)
    late = log.missed(since, until, LATE_S) - lost - lost_later
    return Outcome(fault, seed, relay, recovery_s, lost, return_s, lost_later, late, log.duplicates)


def overhead_trial(site: Site) -> Generator[None, None, Overhead]:
    yield from _sleep(SETTLE_S)
    start, before = time.monotonic(), site.underlay.sent_bytes()
    yield from _sleep(IDLE_WINDOW_S)
    idle = (site.underlay.sent_bytes() - before) / (time.monotonic() - start)
    share = None
    if site.lab:
        log = yield from _start_flow(site)
        yield from _sleep(SETTLE_S)
        before, sent_before = site.underlay.sent_bytes(), log.sent_count
        yield from _sleep(STEADY_WINDOW_S)
        carried, sent = site.underlay.sent_bytes() - before, log.sent_count - sent_before
        share = 100 * (carried / (sent * HOPS * DATAGRAM_BYTES) - 1)
    return Overhead(idle / (2 * len(site.underlay.links)), share)


Trial = Callable[[Site], Generator[None, None, Outcome | Overhead]]


def run_side_by_side(
    router: Router, trials: Sequence[tuple[int, Trial]], realtime: bool
) -> list[Outcome | Overhead]:
    """Give each trial, with its seed, a diamond of its own.

    All start before any is timed, and none is removed before all have ended, as both take much CPU.
    """
    results = []
    with ExitStack() as stack:
        sites = [stack.enter_context(router.start(seed)) for seed, _ in trials]
        for site in sites if realtime else ():
            stack.enter_context(site.underlay.rig.realtime())
        running = [trial(site) for (_, trial), site in zip(trials, sites, strict=True)]
        while running:
            time.sleep(POLL_S)
            for steps in list(running):
                try:
                    next(steps)
                except StopIteration as finished:
                    results.append(finished.value)
                    running.remove(steps)
        for lab in (site.lab for site in sites if site.lab):
            lab.note_paths()  # which raises if a daemon has died
    return results
