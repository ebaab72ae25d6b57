"""Runs a scenario on real daemons."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

from cpnd.config import Network
from cpnlab.netns.lab import Lab
from cpnlab.netns.loads.transfers import check_congestion_control
from cpnlab.netns.testbed import Testbed
from cpnlab.pcap import Writer, daemons
from cpnlab.results import FlowRecord, Result, build_result
from cpnlab.scenario import Scenario
from cpnlab.utilisation import Way, link_use

LEAD_TIME_S = 0.02  # for opening the flows' sockets before time 0
LEAD_TIME_S_PER_FLOW = 0.001
PROGRESS_INTERVAL_S = 0.25

Progress = Callable[[float, Sequence[FlowRecord]], object]


class Played(NamedTuple):
    """What one machine counted between time 0 and the end."""

    data_bytes: int
    control_bytes: int
    carried_bytes: dict[Way, int]
    late_s: float  # the most by which an event took effect after its time


def run(
    scenario: Scenario,
    network: Network,
    *,
    engine: str = "auto",
    ipv6: bool = False,
    realtime: bool = False,
    pcap: Writer | None = None,
    progress: Progress = lambda seconds, records: None,
) -> Result:
    """Needs root. Raises LabError if the network does not come up, or if a daemon dies."""
    check_congestion_controls(scenario)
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
    with lab, _capture(lab, pcap), lab.rig.realtime() if realtime else nullcontext():
        lab.restart_clock(lab.origin + lab.now + lead_time_s(scenario, network))
        for flow in scenario.played_flows():
            lab.add_flow(flow)
        played = play(lab, scenario, progress)
        lab.drain()
    return build_result(
        scenario,
        network,
        lab.records,
        engine=lab.engine,
        data_bytes=played.data_bytes,
        control_bytes=played.control_bytes,
        links=link_use(scenario, network, played.carried_bytes),
    )


def _capture(lab: Lab, pcap: Writer | None) -> AbstractContextManager[None]:
    if pcap is None:
        return nullcontext()
    pcap.describe(lab.network)
    sockets = {node.id or 0: lab.socket_path(node.name) for node in lab.network.nodes}
    return daemons.capture(pcap, sockets, lambda: lab.origin)


def check_congestion_controls(scenario: Scenario) -> None:
    for name in filter(None, {flow.congestion_control for flow in scenario.flows}):
        check_congestion_control(name)


def lead_time_s(scenario: Scenario, network: Network) -> float:
    return LEAD_TIME_S + LEAD_TIME_S_PER_FLOW * len(scenario.flows) + scenario.prelude_s(network)


def play(
    testbed: Testbed, scenario: Scenario, progress: Progress = lambda seconds, records: None
) -> Played:
    """Make each event happen at its time, on a testbed that has its flows, until the end."""

    def run_until(time: float) -> None:
        while (left := time - testbed.now) > 0:
            if left > PROGRESS_INTERVAL_S:  # or it could make an event late
                progress(max(0, testbed.now), testbed.records)
            testbed.run(min(time - testbed.now, PROGRESS_INTERVAL_S))

    run_until(-LEAD_TIME_S)
    data_before, control_before = testbed.bytes_sent()
    carried_before, late_s = testbed.carried_bytes(), 0.0
    for event in sorted(scenario.events, key=lambda event: event.at):
        if event.at <= scenario.seconds:
            run_until(event.at)
            testbed.apply(event)
            late_s = max(late_s, testbed.now - event.at)
    run_until(scenario.seconds)
    testbed.note_paths()
    data, control = testbed.bytes_sent()
    carried = {way: n - carried_before[way] for way, n in testbed.carried_bytes().items()}
    return Played(data - data_before, control - control_before, carried, late_s)
