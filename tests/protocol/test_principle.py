"""cpnd is never worse than a plain tunnel. CHAOS_SEEDS=1000 tries that many networks."""

import os
from itertools import pairwise
from random import Random

import pytest

from cpnlab.lines import Line, Shape
from cpnlab.lines.shape import shape_fields
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests.protocol.timing import share_within, timed_flow
from tests.simulated import flow

SEEDS = int(os.environ.get("CHAOS_SEEDS", "6"))
START_S, SECONDS, PPS = 1, 20, 50
ON_TIME_S = 0.08  # beyond the path's own delay
TUNNEL_BYTES = 100  # the headers of the packet, and of a plain tunnel


def random_faults(random):
    choice, between = random.choice, random.uniform
    faults = [
        {"dropout_ms": choice([100, 300, 1000, 2000]), "dropout_every_s": between(3, 15)},
        {"stall_ms": choice([50, 300, 1000]), "stall_every_s": between(3, 15)},
        {"loss_percent": choice([1, 5, 20]), "loss_burst_ms": choice([0, 0, 15, 100])},
        {"wander_ms": between(5, 40)},
        {"jitter_ms": between(0, 10)},
        {"capacity_mbps": choice([2, 10]), "queue_ms": choice([30, 600])},
    ]
    chosen = random.sample(faults, random.randint(0, 2)) + faults[:1] * (random.random() < 0.5)
    return {key: value for fault in chosen for key, value in fault.items()}


def share_of_a_fixed_route(lines, size, limit_s):
    packets, on_time = SECONDS * PPS, 0
    for number in range(packets):
        at = sent_at = START_S + number / PPS
        for line in lines:
            at = at and line.arrival(size + TUNNEL_BYTES, at)
        on_time += at is not None and at - sent_at <= limit_s
    return on_time / packets


def shares_on_time(seed, **tables):
    """Of cpnd, and of a fixed route over lines that have the same faults at the same times."""
    random = Random(seed)
    names, size = "abcde"[: random.randint(2, 5)], random.choice([16, 160, 1200])
    links = [(*ends, random.uniform(1, 30)) for ends in pairwise(names)]
    simulation = Simulation(sketch(links, **tables), seed)
    flow(simulation, "a", names[-1], pps=10, seconds=START_S, bytes=16)
    simulation.run(START_S)
    lines, limit_s = [], ON_TIME_S
    for near, far, delay_ms in links:
        ahead, back = simulation.wires(near, far) + simulation.wires(far, near)
        faults = shape_fields(random_faults(random))
        ahead.change(faults)
        back.change(faults if random.random() < 0.7 else shape_fields(random_faults(random)))
        lines.append(Line(f"{seed} wire {near} {far} 0", Shape(delay_ms=delay_ms, **faults)))
        limit_s += (delay_ms + ahead.wander_ms) / 1000
    record, delays = timed_flow(simulation, "a", names[-1], pps=PPS, seconds=SECONDS, bytes=size)
    simulation.run(SECONDS + 1)
    assert not record.duplicates
    return share_within(delays, record, limit_s), share_of_a_fixed_route(lines, size, limit_s)


@pytest.mark.parametrize("seed", range(SEEDS))
def test_on_a_single_path_with_random_faults_cpn_delivers_what_a_fixed_route_would(seed):
    cpn, fixed_route = shares_on_time(seed)
    assert cpn > fixed_route - 0.02
