"""Runs a scenario on real daemons."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext

from cpnd.config import Network
from cpnlab.netns.lab import Lab
from cpnlab.netns.transfers import check_congestion_control
from cpnlab.results import FlowRecord, Result, build_result
from cpnlab.scenario import Scenario
from cpnlab.utilisation import link_use

LEAD_TIME_S = 0.02  # for opening the flows' sockets before time 0
LEAD_TIME_S_PER_FLOW = 0.001
PROGRESS_INTERVAL_S = 0.25


def run(
    scenario: Scenario,
    network: Network,
    *,
    engine: str = "auto",
    ipv6: bool = False,
    realtime: bool = False,
    progress: Callable[[float, Sequence[FlowRecord]], object] = lambda seconds, records: None,
) -> Result:
    """Needs root. Raises LabError if the network does not come up, or if a daemon dies."""
    for name in filter(None, {flow.congestion_control for flow in scenario.flows}):
        check_congestion_control(name)
    changed = [link for event in scenario.events for link in event.links_in(network)]
    lab = Lab(
        network,
        seed=scenario.seed,
        ga=scenario.ga,
        engine=engine,
        ipv6=ipv6,
        adjustable=changed,
        background_mbps=scenario.background_mbps,
    )
    with lab, lab.rig.realtime() if realtime else nullcontext():

        def run_until(time: float) -> None:
            while (left := time - lab.now) > 0:
                if left > PROGRESS_INTERVAL_S:  # or it could make an event late
                    progress(max(0, lab.now), lab.records)
                lab.run(min(time - lab.now, PROGRESS_INTERVAL_S))

        data_before, control_before = lab.bytes_sent()
        carried_before = lab.underlay.carried_bytes()
        lead_s = LEAD_TIME_S + LEAD_TIME_S_PER_FLOW * len(scenario.flows)
        lab.restart_clock(lab.origin + lab.now + lead_s)
        for flow in scenario.flows:
            stop = min(flow.stop or scenario.seconds, scenario.seconds)
            lab.add_flow(flow.model_copy(update={"stop": stop}))
        for event in sorted(scenario.events, key=lambda event: event.at):
            if event.at <= scenario.seconds:
                run_until(event.at)
                lab.apply(event)
        run_until(scenario.seconds)
        lab.note_paths()
        data, control = lab.bytes_sent()
        carried = {way: n - carried_before[way] for way, n in lab.underlay.carried_bytes().items()}
        lab.drain()
    return build_result(
        scenario,
        network,
        lab.records,
        engine=lab.engine,
        data_bytes=data - data_before,
        control_bytes=control - control_before,
        links=link_use(scenario, network, carried),
    )
