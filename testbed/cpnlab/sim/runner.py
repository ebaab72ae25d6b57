"""Runs a scenario in virtual time, at once or step by step. See docs/research/stepping.md."""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from pydantic import ValidationError

from cpnd.config import DEFAULT_CLASS, Network
from cpnd.files import InputError, validation_problems
from cpnlab.pcap import Writer
from cpnlab.results import Result, Totals, build_result
from cpnlab.scenario import Event, Scenario, bind
from cpnlab.sim.simulation import Simulation
from cpnlab.sim.tap import Tap
from cpnlab.utilisation import link_use

PROGRESS_STEP_S = 0.5
DRAIN_STEP_S = 0.25
QUIET_STEPS = 4  # the run ends after this many with no arrival
MAX_DRAIN_S = 10.0


class FlowStep(NamedTuple):
    """What a flow did in one step. A packet may arrive in a later step than it left in."""

    sent: int
    received: int
    mbps: float  # of the payload that arrived
    delay_ms: float | None  # their mean; for TCP, half the round trip


class Run:
    """A scenario at time 0: its links are up, and any warm-up is over."""

    def __init__(
        self,
        scenario: Scenario,
        network: Network,
        *,
        plain: bool = False,
        pcap: Writer | None = None,
    ) -> None:
        self.scenario, self.network = scenario, network = bind(scenario, network)
        self.simulation = Simulation(network, scenario.seed, scenario.ga, plain=plain)
        self.simulation.set_background(scenario.background_mbps)
        self.simulation.restart_clock(scenario.prelude_s(network))
        for flow in scenario.played_flows():
            self.simulation.add_flow(flow)
        self._tap: Tap | None = None
        self._advance(-1e-6)
        self.simulation.restart_counts()
        self._tap = Tap(self.simulation, pcap) if pcap else None
        self._plain = plain
        self._due = deque(event for event in scenario.events if event.at <= scenario.seconds)
        self._added: list[Event] = []
        self._totals = [Totals() for _ in scenario.flows]
        self._result: Result | None = None

    @property
    def now(self) -> float:
        return min(max(0.0, round(self.simulation.now, 9)), self.scenario.seconds)

    @property
    def done(self) -> bool:
        return self.scenario.seconds - self.now < 1e-9

    def step(self, seconds: float) -> list[FlowStep]:
        """Run this long, or to the end. Returns what each of the scenario's flows did."""
        if not seconds > 0:
            raise InputError(f"a step must take some time, and not {seconds} s")
        began, before = self.now, self._totals
        self._run_until(began + seconds)
        self._totals = [record.totals() for record in self.simulation.records]
        return [
            _between(*pair, self.now - began) for pair in zip(before, self._totals, strict=True)
        ]

    def _run_until(self, end: float) -> None:
        end = min(end, self.scenario.seconds)
        while self._due and self._due[0].at <= end + 1e-9:
            self._advance(self._due[0].at)
            self.simulation.apply(self._due.popleft())
        self._advance(end)

    def _advance(self, time: float) -> None:
        if self._tap:
            self._tap.run_until(time)
        elif (left := time - self.simulation.now) > 1e-9:
            self.simulation.run(left)

    def apply(self, **keys: Any) -> None:
        """Make an event happen now, given the keys of an [[event]]. Raises InputError."""
        try:
            event = Event.model_validate(keys | {"at": self.now})
            alone = self.scenario.replace(events=[event], flows=(), traffic=())
            (event,) = bind(alone, self.network)[0].events
        except ValidationError as error:
            place, cause = validation_problems(error)[0]
            raise InputError(f"{place[0]}: {cause}" if place else cause) from None
        except ValueError as error:
            raise InputError(str(error)) from None
        self.simulation.apply(event)
        self._added.append(event)

    def query(self, node: str, topic: str, **arguments: Any) -> dict[str, Any]:
        """What `cpnctl --json TOPIC` would print there. Raises InputError."""
        if (name := self._name(node)) not in self.simulation.nodes:
            raise InputError(f"no daemon is running on {name!r}")
        return self.simulation.query(name, topic, **arguments)

    def path(self, source: str, destination: str, class_name: str = DEFAULT_CLASS) -> list[str]:
        """The route in use, or none. Raises InputError."""
        return self.simulation.path(self._name(source), self._name(destination), class_name)

    def _name(self, node: str) -> str:
        try:
            return self.network.node(node).name
        except ValueError as error:
            raise InputError(str(error)) from None

    def finish(self, progress: Callable[[float], object] = lambda seconds: None) -> Result:
        """Run to the end, and return what `cpnlab sim --json` prints."""
        while not self.done:
            self._run_until(self.now + PROGRESS_STEP_S)
            progress(self.now)
        self._result = self._result or self._conclude()
        return self._result

    def _conclude(self) -> Result:
        simulation, network = self.simulation, self.network
        events = sorted((*self.scenario.events, *self._added), key=lambda event: event.at)
        scenario = self.scenario.replace(events=events)
        simulation.note_paths()
        data_bytes, control_bytes = simulation.data_bytes, simulation.control_bytes
        links = link_use(scenario, network, simulation.carried_bytes())
        self._drain()
        if self._tap:
            self._tap.close()
        return build_result(
            scenario,
            network,
            simulation.records,
            engine="simulator",
            data_bytes=data_bytes,
            control_bytes=control_bytes,
            links=links,
        ) | ({"routing": "plain"} if self._plain else {})

    def _drain(self) -> None:
        """Let the packets that are on their way arrive, so that they do not count as lost."""
        simulation = self.simulation
        end, quiet, before = simulation.now + MAX_DRAIN_S, 0, None
        while quiet < QUIET_STEPS and simulation.now < end:
            missing = sum(each.sent_count - each.received_count for each in simulation.records)
            if not missing:
                return
            quiet, before = quiet + 1 if missing == before else 0, missing
            self._advance(simulation.now + DRAIN_STEP_S)


def simulate(
    scenario: Scenario,
    network: Network,
    *,
    plain: bool = False,
    pcap: Writer | None = None,
    progress: Callable[[float], object] = lambda seconds: None,
) -> Result:
    return Run(scenario, network, plain=plain, pcap=pcap).finish(progress)


def _between(before: Totals, after: Totals, seconds: float) -> FlowStep:
    sent, received, size, delays, delay_s = (b - a for a, b in zip(before, after, strict=True))
    mbps = size * 8e-6 / seconds if seconds > 0 else 0.0
    return FlowStep(int(sent), int(received), mbps, 1000 * delay_s / delays if delays else None)
