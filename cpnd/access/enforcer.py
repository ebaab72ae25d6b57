"""One node's enforcement: it keeps the engine's filter current, and remembers what was refused."""

from ipaddress import ip_address
from typing import Any, NamedTuple

from cpnd.access.filter import Filter
from cpnd.access.flows import Ends, FlowTable
from cpnd.access.policy import Policy
from cpnd.access.reading import Address
from cpnd.access.words import addresses_of
from cpnd.config import Network, protocol_name
from cpnd.engine.core import Engine
from cpnd.engine.events import Refused
from cpnd.engine.ip.header import parse
from cpnd.routing.tables import LruTable

MAX_REFUSALS = 256


class _Refusal(NamedTuple):
    is_inward: bool
    source: bytes
    destination: bytes
    protocol: int
    port: int | None


class Enforcer:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._edition = engine, 0
        self._filter: Filter | None = None
        self._refusals = LruTable[_Refusal, tuple[int, float]](MAX_REFUSALS)  # packets, the last

    def configure(self, policy: Policy | None) -> None:
        """With no policy, no flow is tracked."""
        self._edition += 1
        if policy is None:
            self._filter = None
        else:
            flows = self._filter.flows if self._filter else FlowTable()
            self._filter = Filter(policy, flows, self._edition)
        self._engine.set_judge(self._filter)

    def adopt(
        self, protocol: int, near: Address, near_port: int, far: Address, far_port: int, now: float
    ) -> None:
        """Learn of one of the host's connections, which may be older than the filter."""
        if self._filter and near.version == far.version:
            ends = Ends()
            ends.version, ends.protocol, ends.has_ports = near.version, protocol, True
            ends.near_high, ends.near_low = divmod(int(near), 1 << 64)
            ends.far_high, ends.far_low = divmod(int(far), 1 << 64)
            ends.near_port, ends.far_port = near_port, far_port
            with self._engine.turn():
                self._filter.adopt(ends, now)

    def on_refused(self, event: Refused, now: float) -> None:
        if header := parse(event.packet):
            port = header.destination_port if header.has_ports else None
            key = _Refusal(
                event.is_inward, header.source, header.destination, header.protocol, port
            )
            self._refusals[key] = self._refusals.get(key, (0, now))[0] + 1, now

    def counters(self) -> dict[str, int]:
        return {"flows_evicted": self._filter.flows.evicted} if self._filter else {}

    def refusals(self, network: Network, now: float) -> list[dict[str, Any]]:
        nodes = network.nodes if self._refusals else ()
        names = {p.network_address.packed: node.name for node in nodes for p in addresses_of(node)}
        return [
            {
                "age_s": round(now - at, 1),
                "direction": "in" if each.is_inward else "out",
                "source": names.get(each.source),
                "source_address": str(ip_address(each.source)),
                "destination": names.get(each.destination),
                "destination_address": str(ip_address(each.destination)),
                "protocol": protocol_name(each.protocol),
                "port": each.port,
                "packets": packets,
            }
            for each, (packets, at) in reversed(self._refusals.items())
        ]
