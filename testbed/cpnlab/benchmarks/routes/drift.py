"""Route quality while links keep changing, which depends on where smart packets are spent."""

import statistics
from random import Random
from typing import NamedTuple

from cpnd.config import Network
from cpnlab.benchmarks.routes import trials
from cpnlab.sim import Simulation

PAIRS = 8  # in one run, each from another source
WARM_S, JUDGED_S = 20, 40
MEAN_LIFE_S = 45  # of a link's delay, as in `trials`, where a third change in 15 s

STEERINGS: dict[str, dict[str, float | bool]] = {
    "rnn": {"smart_pps": 1},
    "random": {"smart_pps": 1, "explore_percent": 100},
}


class Drift(NamedTuple):
    excess_percent: float  # the mean delay above the optimum
    smart_pps: float  # for each pair
    control_bytes_per_s: float  # of the whole network, for each pair


def measure(task: tuple[Network, int]) -> Drift:
    """The seed alone decides the pairs and the changes, so runs can be compared in pairs."""
    network, seed = task
    random, names = Random(f"drift {seed}"), trials.largest_part(network)
    sources = random.sample(names, min(PAIRS, len(names)))
    pairs = [(each, random.choice([n for n in names if n != each])) for each in sources]
    simulation, usual = Simulation(network, seed, ga=False), trials.delays_of(network)
    delays, stretches = dict(usual), list[float | None]()
    trials.add_light_flows(simulation, pairs)
    for second in range(WARM_S + JUDGED_S):
        for ends, number in usual:
            if random.random() < 1 / MEAN_LIFE_S:
                factor = trials.CHANGE_FACTOR ** random.uniform(-1, 1)
                delay_ms = delays[ends, number] = usual[ends, number] * factor
                simulation.set_link(min(ends), max(ends), number, delay_ms=delay_ms)
        simulation.run(1)
        if second >= WARM_S:
            stretches += trials.judge(simulation, pairs, delays)
    counters = (simulation.query(name, "counters")["counters"] for name in sources)
    smart_packets = sum(each.get("smart_packets", 0) for each in counters)
    pair_seconds = len(pairs) * simulation.now
    return Drift(
        100 * (statistics.fmean(each for each in stretches if each is not None) - 1),
        smart_packets / pair_seconds,
        simulation.control_bytes / pair_seconds,
    )
