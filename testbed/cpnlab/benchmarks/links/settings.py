"""Where a load runs: on real daemons or in the simulator, behind one door."""

import signal
import time
from abc import ABC, abstractmethod
from typing import Any

from cpnd.config import Network
from cpnlab.benchmarks.links.tunnels import OURS, PLAIN, WITHOUT_LAYER, Site
from cpnlab.flows import Flow
from cpnlab.generate import FIRST_SOURCE_PORT, FLOW_PORT, Marking
from cpnlab.netns.loads.traffic import Traffic
from cpnlab.netns.loads.transfers import Transfers
from cpnlab.records import record_for
from cpnlab.results import FlowRecord, TransferRecord
from cpnlab.scenario import Event
from cpnlab.sim import Simulation
from cpnlab.utilisation import Way

SIMULATED_TUNNELS = (PLAIN, OURS, WITHOUT_LAYER)
DRAIN_S = 1.5


class Setting(ABC):
    """One run on one tunnel. Times count from its start."""

    def __init__(self, network: Network, seconds: float, congestion_control: str | None) -> None:
        self.network, self.seconds, self._congestion_control = network, seconds, congestion_control

    def start(self, flow: Flow) -> FlowRecord:
        """Where it names no stop or congestion control, it gets the run's."""
        update: dict[str, Any] = {"stop": flow.stop or self.seconds}
        if flow.protocol == "tcp":
            update["congestion_control"] = flow.congestion_control or self._congestion_control
        return self._start(flow.model_copy(update=update))

    @abstractmethod
    def _start(self, flow: Flow) -> FlowRecord: ...

    @abstractmethod
    def wait_until(self, seconds: float) -> None: ...

    @abstractmethod
    def finish(self) -> None:
        """Run to the end, and let what is on its way arrive."""

    @abstractmethod
    def apply(self, event: Event) -> None: ...

    @abstractmethod
    def stop_tunnel(self, node: str, seconds: float) -> None:
        """Give a node's tunnel no processor for so long."""

    @abstractmethod
    def carried_bytes(self) -> dict[Way, int]: ...

    @abstractmethod
    def _links_of(self, node: str) -> list[dict[str, Any]]:
        """As `cpnctl links` gives them. Other tunnels have none."""

    def repeats(self, node: str) -> int:
        return sum(link.get("repeats") or 0 for link in self._links_of(node))


class RealSetting(Setting):
    def __init__(
        self,
        network: Network,
        seconds: float,
        congestion_control: str | None,
        site: Site,
        senders: tuple[Traffic, Transfers],
        origin: float,
    ) -> None:
        super().__init__(network, seconds, congestion_control)
        self.site, self._origin = site, origin
        self._traffic, self._transfers = senders
        self._flows = 0

    def _start(self, flow: Flow) -> FlowRecord:
        site, record = self.site, record_for(flow, self._origin)
        names = flow.source, flow.destination
        source, destination = (site.underlay.hosts[name] for name in names)
        addresses = (site.outside_addresses if flow.outside else site.addresses)(*names)
        marking = Marking(*addresses, 0, FLOW_PORT, FIRST_SOURCE_PORT + self._flows)
        self._flows += 1
        if isinstance(record, TransferRecord):
            self._transfers.add(record, source, destination, marking, site.multipath)
        else:
            self._traffic.add(record, source, destination, marking)
        return record

    def wait_until(self, seconds: float) -> None:
        time.sleep(max(0.0, self._origin + seconds - time.monotonic()))

    def finish(self) -> None:
        self.wait_until(self.seconds + 0.05)
        self._traffic.drain(DRAIN_S)

    def apply(self, event: Event) -> None:
        self.site.underlay.apply(event)

    def stop_tunnel(self, node: str, seconds: float) -> None:
        processes = self.site.underlay.hosts[node].processes
        try:
            for process in processes:
                process.send_signal(signal.SIGSTOP)
            time.sleep(seconds)
        finally:
            for process in processes:
                process.send_signal(signal.SIGCONT)

    def carried_bytes(self) -> dict[Way, int]:
        return self.site.underlay.carried_bytes()

    def _links_of(self, node: str) -> list[dict[str, Any]]:
        return list(self.site.lab.query(node, "links")["links"]) if self.site.lab else []


class SimulatedSetting(Setting):
    def __init__(
        self,
        network: Network,
        seconds: float,
        congestion_control: str | None,
        tunnel: str,
        seed: int,
        phase_s: float,
    ) -> None:
        super().__init__(network, seconds, congestion_control)
        network = network.replace(link_layer=False) if tunnel == WITHOUT_LAYER else network
        self._is_plain = tunnel == PLAIN
        self.simulation = Simulation(network, seed, ga=False, plain=self._is_plain)
        self.simulation.restart_lines(-phase_s)

    def _start(self, flow: Flow) -> FlowRecord:
        return self.simulation.add_flow(flow)

    def wait_until(self, seconds: float) -> None:
        self.simulation.run(max(0.0, seconds - self.simulation.now))

    def finish(self) -> None:
        self.wait_until(self.seconds + DRAIN_S)

    def apply(self, event: Event) -> None:
        self.simulation.apply(event)

    def stop_tunnel(self, node: str, seconds: float) -> None:
        self.simulation.stall(node, seconds)

    def carried_bytes(self) -> dict[Way, int]:
        return self.simulation.carried_bytes()

    def _links_of(self, node: str) -> list[dict[str, Any]]:
        return [] if self._is_plain else list(self.simulation.query(node, "links")["links"])
