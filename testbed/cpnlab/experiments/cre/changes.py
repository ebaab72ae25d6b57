"""What a steady flow loses, on real switches, to path changes and to the controller's death."""

from contextlib import closing
from typing import Any, NamedTuple, Self

from cpnd.sdn.settings import Settings
from cpnlab.generate import Marking
from cpnlab.netns import wait_until
from cpnlab.netns.loads.traffic import Traffic
from cpnlab.results import FlowRecord
from cpnlab.scenario import Flow
from cpnlab.sdn.real import RealFabric

PACKETS_PER_S = 200
PORT = 9000
OPENING_PACKETS = 100
PATIENCE_S = 20
UDP = 17


class Harm(NamedTuple):
    sent: int
    lost: int
    packet_ins: int


class SteadyFlow:
    """UDP from one host to another, along a path that is in place. Use it in a `with`."""

    def __init__(self, fabric: RealFabric, source: str, destination: str) -> None:
        self._fabric, self._ends = fabric, (source, destination)
        near, far = fabric.hosts[source], fabric.hosts[destination]
        flow = Flow.model_validate({"from": source, "to": destination, "pps": PACKETS_PER_S})
        marking = Marking(near.address, far.address, 0, PORT, PORT + 1)
        with closing(Traffic()) as opening:  # a new flow's Packet-Ins are not the ones to count
            opening.add(
                first := FlowRecord(flow, fabric.now), near.namespace, far.namespace, marking
            )
            wait_until(lambda: first.received_count > OPENING_PACKETS, "the flow", PATIENCE_S)
            opening.drain(timeout_s=1)
        self._packet_ins = packet_ins(fabric)
        self._record, self._traffic = FlowRecord(flow, fabric.now), Traffic()
        self._traffic.add(self._record, near.namespace, far.namespace, marking)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._traffic.close()

    def row(self) -> dict[str, Any] | None:
        """What the controller says of the flow."""
        rows = self._fabric.query("paths", source=self._ends[0])["paths"]
        return next((row for row in rows if row["match"].get("ip_proto", UDP) == UDP), None)

    def force(self, path: list[str]) -> None:
        """Pin the flow to a path, and wait until the old one's rules have gone."""

        def has_moved() -> bool:
            row = self.row()
            return row is not None and (row["path"], row["state"]) == (path, "pinned")

        flow = wait_until(self.row, "the flow to appear", PATIENCE_S)["flow"]
        self._fabric.query("pin", flow=flow, path=path)
        wait_until(has_moved, "the flow to move", PATIENCE_S)

    def outlive_controller(self, settings: Settings, dead_s: float) -> None:
        """Kill the controller, start another, and wait until that has taken the flow over."""
        self._packet_ins -= packet_ins(self._fabric)
        self._fabric.controller.kill()
        self._fabric.run(dead_s)
        self._fabric.start_controller(settings)
        wait_until(self.row, "the new controller to take the flow over", PATIENCE_S)

    def stop(self) -> Harm:
        self._traffic.drain(timeout_s=2)
        sent, received = self._record.sent_count, self._record.received_count
        return Harm(sent, sent - received, packet_ins(self._fabric) - self._packet_ins)


def packet_ins(fabric: RealFabric) -> int:
    """Of hosts' frames: probes and LLDP frames do not count."""
    return int(fabric.query("counters")["counters"].get("packet_ins", 0))
