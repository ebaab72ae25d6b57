"""What the real switches and the model have in common."""

from collections.abc import Sequence
from ipaddress import IPv4Address
from typing import Any, NamedTuple, Protocol

from cpnd.config import LinkConfig, Network
from cpnd.sdn.fabric.discovery import LISTEN_S
from cpnd.sdn.settings import Settings
from cpnlab.netns import LabError, Shape

HOST_PREFIX_LENGTH = 16
_FIRST_HOST = IPv4Address("10.78.0.1")


class Ping(NamedTuple):
    sent_at: float
    round_trip_ms: float


class Fabric(Protocol):
    """Times are seconds on the fabric's own clock."""

    @property
    def now(self) -> float: ...

    def run(self, seconds: float) -> None: ...

    def query(self, topic: str, **arguments: Any) -> dict[str, Any]: ...

    def set_link(self, a: str, b: str, **changes: Any) -> None:
        """Change fields of `Shape`, both ways, on every link between two switches."""

    def start_ping(self, source: str, destination: str, interval_s: float) -> Sequence[Ping]:
        """Ping between the hosts of two switches. The answered pings collect in the result."""


def host_address(number: int) -> IPv4Address:
    return _FIRST_HOST + number


def shape_of(link: LinkConfig) -> Shape:
    return Shape(link.delay_ms, link.jitter_ms, link.loss_percent, link.rate_mbps, link.queue_ms)


def settings_for(network: Network, **parameters: Any) -> Settings:
    """The network's classes, and its nodes as switches 1, 2 and so on. `parameters` is [cre]."""
    switches = [{"name": node.name, "datapath_id": i} for i, node in enumerate(network.nodes, 1)]
    return Settings.model_validate(
        {"switch": switches, "class": network.classes, "cre": parameters}
    )


def await_discovery(fabric: Fabric, network: Network, timeout_s: float = 30) -> None:
    """Run until the controller knows every link, and takes hosts' traffic."""
    wanted, deadline = 2 * len(network.all_links()), fabric.now + timeout_s
    while (found := fabric.query("status")["links"]) < wanted:
        if fabric.now > deadline:
            raise LabError(f"cpnd-cre found {found} of {wanted} links in {timeout_s:g} s")
        fabric.run(0.05)
    fabric.run(LISTEN_S + 0.1)
