"""`antnet` and `antnet-1.0`: joins the ants and the routing table to the router."""

from collections.abc import Mapping
from typing import Any, ClassVar

from cpnd.files import Table
from cpnd.routing.antnet.ants import BackwardAnt, Colony, ForwardAnt
from cpnd.routing.antnet.parameters import AntNetParameters, OriginalParameters
from cpnd.routing.antnet.table import RoutingTable
from cpnd.routing.base import Link, Message, Parcel, Router
from cpnd.routing.parcels import HopByHop
from cpnd.routing.pheromones import describe_rows, onward_links

TRAFFIC_HALF_LIFE_S = 5.0
LEAST_TRAFFIC_BYTES = 10  # below this, a destination is forgotten


class AntNet(HopByHop):
    Parameters: ClassVar[type[Table]] = AntNetParameters
    messages = (ForwardAnt, BackwardAnt)
    settle_s = 500  # Di Caro and Dorigo's, in JAIR 9
    parameters: AntNetParameters

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self.table = RoutingTable(parameters)
        self.colony = Colony(router, self.table)
        self._traffic: dict[int, float] = {}  # this node's own recent bytes, by destination

    def on_start(self) -> None:
        self.router.after(self.router.random.random() * self.parameters.ant_interval_s, self._tick)

    def _tick(self) -> None:
        router, interval = self.router, self.parameters.ant_interval_s
        router.after(interval, self._tick)
        if self.up_links:
            self.colony.launch(self._ant_destination(), self.up_links)
        kept = 0.5 ** (interval / TRAFFIC_HALF_LIFE_S)
        self._traffic = {
            destination: size * kept
            for destination, size in self._traffic.items()
            if size >= LEAST_TRAFFIC_BYTES
        }

    def _ant_destination(self) -> int:
        router, traffic = self.router, self._traffic
        if traffic:
            return router.random.choices(list(traffic), list(traffic.values()))[0]
        return router.random.choice([node for node in router.names if node != router.id])

    def on_reload(self) -> None:
        super().on_reload()
        self.table.parameters = self.parameters
        for gone in {*self.table.rows, *self.table.models, *self._traffic} - {*self.router.names}:
            self.table.forget(gone)
            self._traffic.pop(gone, None)

    def on_link(self, link: Link) -> None:
        if link.up:
            self.table.link_recovered(link)
        else:
            self.table.link_failed(link)
        super().on_link(link)

    def on_message(self, link: Link, message: ForwardAnt | BackwardAnt) -> None:
        if not link.up:
            self.router.count("ants_destroyed")
        elif isinstance(message, ForwardAnt):
            self.colony.on_forward(message, self.up_links)
        else:
            self.colony.on_backward(message, link)

    def next_hop(
        self, parcel: Parcel, links: list[Link], arrival: Link | None, label: Any
    ) -> tuple[Link | None, Message | None]:
        destination = parcel.destination
        if arrival is None:
            self._traffic[destination] = self._traffic.get(destination, 0) + len(parcel.payload)
        links = onward_links(links, arrival)
        return self.table.data_link(destination, links, self.router.random), None

    def likeliest_link(self, destination: int, links: list[Link]) -> Link | None:
        row = self.table.row(destination)
        return max(links, key=lambda link: row[link.hop])

    def state_size(self) -> int:
        return super().state_size() + self.table.size() + len(self._traffic) + self.colony.alive()

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        if topic != "state":
            return None
        return {
            "ants_alive": self.colony.alive(),
            "probabilities": describe_rows(self.router, self.table.rows),
            "trips": [
                {
                    "destination": self.name(destination),
                    "samples": model.samples,
                    "best_ms": round(model.best, 3),
                    "mean_ms": round(model.mean, 3),
                    "deviation_ms": round(model.variance**0.5, 3),
                }
                for destination, model in sorted(self.table.models.items())
            ],
        }


class OriginalAntNet(AntNet):
    Parameters = OriginalParameters
