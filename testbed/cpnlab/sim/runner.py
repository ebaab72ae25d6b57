"""Runs a scenario in virtual time."""

from collections.abc import Callable

from cpnd.config import Network
from cpnlab.results import Result, build_result
from cpnlab.scenario import Scenario, bind
from cpnlab.sim.simulation import Simulation
from cpnlab.utilisation import link_use

PROGRESS_STEP_S = 0.5
DRAIN_STEP_S = 0.25
QUIET_STEPS = 4  # the run ends after this many with no arrival
MAX_DRAIN_S = 10.0


def simulate(
    scenario: Scenario,
    network: Network,
    *,
    plain: bool = False,
    progress: Callable[[float], object] = lambda seconds: None,
) -> Result:
    scenario, network = bind(scenario, network)
    simulation = Simulation(network, scenario.seed, scenario.ga, plain=plain)
    simulation.set_background(scenario.background_mbps)

    def run_until(time: float) -> None:
        while (left := time - simulation.now) > 1e-9:
            simulation.run(min(left, PROGRESS_STEP_S))
            progress(max(0, simulation.now))

    simulation.restart_clock(scenario.prelude_s(network))
    for flow in scenario.played_flows():
        simulation.add_flow(flow)
    run_until(-1e-6)
    simulation.restart_counts()
    for event in scenario.events:
        if event.at <= scenario.seconds:
            run_until(event.at)
            simulation.apply(event)
    run_until(scenario.seconds)
    simulation.note_paths()
    data_bytes, control_bytes = simulation.data_bytes, simulation.control_bytes
    links = link_use(scenario, network, simulation.carried_bytes())
    _drain(simulation)
    return build_result(
        scenario,
        network,
        simulation.records,
        engine="simulator",
        data_bytes=data_bytes,
        control_bytes=control_bytes,
        links=links,
    ) | ({"routing": "plain"} if plain else {})


def _drain(simulation: Simulation) -> None:
    """Let the packets that are on their way arrive, so that they do not count as lost."""
    end, quiet, before = simulation.now + MAX_DRAIN_S, 0, None
    while quiet < QUIET_STEPS and simulation.now < end:
        missing = sum(each.sent_count - each.received_count for each in simulation.records)
        if not missing:
            return
        quiet, before = quiet + 1 if missing == before else 0, missing
        simulation.run(DRAIN_STEP_S)
