"""Real daemons and traffic on this machine, whether it has all of a network's nodes or one."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cache
from typing import Self

from cpnd.config import Network
from cpnlab.flows import Flow
from cpnlab.generate import Marking, flow_marking, source_ports
from cpnlab.netns.daemon import Daemon, Routes
from cpnlab.netns.loads.traffic import Traffic
from cpnlab.netns.loads.transfers import Transfers
from cpnlab.netns.namespace import Namespace
from cpnlab.netns.rig import Rig
from cpnlab.records import record_for, walk
from cpnlab.results import FlowRecord, TransferRecord
from cpnlab.scenario import Event
from cpnlab.utilisation import Way

START_TIMEOUT_S = 30
PATH_POLL_S = 0.1
MAX_AWAITED_LOSS_PERCENT = 30  # a worse link may never come up


class Testbed(ABC):
    """`with` starts the daemons, and waits until their links are up. That moment is time 0.

    `hosts` and `nodes` hold those of the network's nodes that are on this machine.
    """

    def __init__(self, network: Network, seed: int, ga: bool) -> None:
        self.network, self._seed, self._ga = network, seed, ga
        self.hosts: dict[str, Namespace] = {}
        self.nodes: dict[str, Daemon] = {}
        self.records: list[FlowRecord] = []
        self.origin = 0.0
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            self.rig = stack.enter_context(Rig(self._seed))
            self.traffic = Traffic(self._seed)
            self._transfers = Transfers(self._seed)
            stack.callback(self.stop_flows)
            stack.callback(self._disconnect)
            self._start()
            self.restart_clock(time.monotonic())
            self._cleanup = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def _disconnect(self) -> None:
        for node in self.nodes.values():
            node.disconnect()

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _change_links(self, event: Event) -> None: ...

    @abstractmethod
    def carried_bytes(self) -> dict[Way, int]:
        """What has arrived at this machine's nodes."""

    def restart_clock(self, origin: float) -> None:
        """Make this time 0, for flows and for the links' periods and traces."""
        self.origin = origin
        self.rig.restart_links(origin)

    @property
    def now(self) -> float:
        return time.monotonic() - self.origin

    def stop_node(self, name: str) -> None:
        """Kill a node's daemons, with no goodbye to its neighbours."""
        self.nodes[name].kill()

    def start_node(self, name: str) -> None:
        """Start a node that was stopped, without waiting for it."""
        self.nodes[name].start(self._ga)

    def apply(self, event: Event) -> None:
        self._change_links(event)
        if event.node and event.state:
            name = self.network.node(event.node).name
            if name in self.nodes:
                (self.start_node if event.state == "up" else self.stop_node)(name)

    def add_flow(self, flow: Flow, record: FlowRecord | None = None) -> FlowRecord:
        ends = self.hosts.get(flow.source), self.hosts.get(flow.destination)
        marking = self._marking(flow)
        record = record or record_for(flow, self.origin)
        if isinstance(record, TransferRecord):
            self._transfers.add(record, *ends, marking, ports=source_ports(self.network, marking))
        else:
            self.traffic.add(record, *ends, marking)
        self.records.append(record)
        return record

    def _marking(self, flow: Flow) -> Marking:
        return flow_marking(self.network, flow, len(self.records))

    def stop_flows(self) -> None:
        """After this, no record changes."""
        self.traffic.close()
        self._transfers.close()

    def run(self, seconds: float) -> None:
        """Let time pass, and note each flow's route. Raises LabError if a daemon dies."""
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            time.sleep(min(left, PATH_POLL_S))
            if left > PATH_POLL_S:  # or a slow answer would delay what comes next
                self.note_paths()

    def note_paths(self) -> None:
        for node in self.nodes.values():
            node.check()
        note_paths(self.records, cache(lambda name: self.nodes[name].paths()), self.now)

    def bytes_sent(self) -> tuple[int, int]:
        """The data and the control bytes that all daemons have put on links since they started."""
        counts = [node.bytes_sent() for node in self.nodes.values()]
        return sum(data for data, _ in counts), sum(control for _, control in counts)

    @property
    def engine(self) -> str:
        return next(node.engine for node in self.nodes.values())


def note_paths(
    records: Iterable[FlowRecord], routes_of: Callable[[str], Routes], now: float
) -> None:
    """Give each flow that runs at this time of the run its route."""
    for record in records:
        flow = record.flow
        if flow.counted_from <= now <= (flow.stop or now) + 2 * PATH_POLL_S:
            ends = flow.source, flow.destination
            path = ends if flow.outside else follow(routes_of, *ends, flow.class_name)
            record.path_seen(record.origin + now, path)


def follow(
    routes_of: Callable[[str], Routes], source: str, destination: str, class_name: str
) -> list[str]:
    return walk(lambda n, c: routes_of(n).get((destination, c)), source, destination, class_name)
