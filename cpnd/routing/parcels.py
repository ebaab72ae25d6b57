"""The bases of algorithms that take each packet from the forwarder as a `Parcel`."""

from typing import Any

from cpnd.routing.base import Algorithm, Link, Message, Parcel, Route, RouteInUse, Router
from cpnd.routing.naming import node_name
from cpnd.routing.policy import permitted_links, pinned_peer


class ParcelRouting(Algorithm):
    """Asks for the parcels of each destination that can be reached.

    The others get no route, so that the node holds their packets and then reports them unreachable.
    """

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self.up_links: list[Link] = []
        self._wanted: dict[int, set[int]] = {}  # the classes sent to each destination
        self._routed: set[int] = set()

    def can_reach(self, destination: int) -> bool:
        return bool(self.up_links)

    def on_reload(self) -> None:
        names, classes = self.router.names, self.router.classes
        self._wanted = {
            destination: {class_id for class_id in wanted if class_id in classes}
            for destination, wanted in self._wanted.items()
            if destination in names
        }
        self._routed &= self._wanted.keys()

    def on_link(self, link: Link) -> None:
        self.up_links = [each for each in self.router.links.values() if each.up]
        self.review_routes()

    def on_demand(self, destination: int, class_id: int) -> None:
        self._wanted.setdefault(destination, set()).add(class_id)
        if self.can_reach(destination):
            self._install(destination)

    def review_routes(self) -> None:
        """Call this when the answers of `can_reach` may have changed."""
        for destination, classes in list(self._wanted.items()):
            if not self.can_reach(destination):
                if destination in self._routed:
                    self._routed.remove(destination)
                    for class_id in sorted(classes):
                        self.router.remove_route(destination, class_id)
            elif destination not in self._routed:
                self._install(destination)

    def _install(self, destination: int) -> None:
        self._routed.add(destination)
        for class_id in sorted(self._wanted[destination]):
            self.router.set_route(destination, class_id, Route())

    def name(self, node: int) -> str:
        return node_name(self.router, node)


class HopByHop(ParcelRouting):
    """Every node chooses each parcel's next link."""

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self._carried: set[tuple[int, int]] = set()  # destination and class

    def next_hop(
        self, parcel: Parcel, links: list[Link], arrival: Link | None, label: Any
    ) -> tuple[Link | None, Message | None]:
        """One of `links`, which are up, or None to drop the parcel; and a label for it to carry."""
        raise NotImplementedError

    def likeliest_link(self, destination: int, links: list[Link]) -> Link | None:
        raise NotImplementedError

    def on_demand(self, destination: int, class_id: int) -> None:
        super().on_demand(destination, class_id)
        self._carried.add((destination, class_id))

    def on_reload(self) -> None:
        super().on_reload()
        self._carried.clear()

    def on_parcels(self, link: Link | None, parcels: list[Parcel], label: Any) -> None:
        router = self.router
        for parcel in parcels:
            if parcel.destination == router.id:
                router.deliver(parcel)
            elif parcel.destination in router.names:
                self._pass_on(parcel, link, label)
            else:
                router.drop("no_destination")

    def _pass_on(self, parcel: Parcel, arrival: Link | None, label: Any) -> None:
        router, way = self.router, (parcel.class_id, parcel.source, parcel.destination)
        if parcel.class_id in router.classes:
            self._carried.add((parcel.destination, parcel.class_id))
        links = permitted_links(router, self.up_links, *way)
        onward = None
        if links and links is not self.up_links and pinned_peer(router, *way):
            onward, label = links[0], None
        elif links:
            onward, label = self.next_hop(parcel, links, arrival, label)
        if onward is None:
            router.drop("no_next_hop")
        else:
            router.forward(onward, [parcel], label)

    def routes(self) -> list[RouteInUse]:
        router, rows = self.router, []
        for destination, class_id in sorted(self._carried):
            way = (class_id, router.id, destination)
            links = permitted_links(router, self.up_links, *way)
            if links and pinned_peer(router, *way):
                rows.append(RouteInUse(destination, class_id, (router.id, links[0].hop)))
            elif links and (link := self.likeliest_link(destination, links)):
                rows.append(RouteInUse(destination, class_id, (router.id, link.hop)))
        return rows

    def state_size(self) -> int:
        return len(self._carried)
