"""Carries news within an area: to one member by the table, or to all that are near by flooding."""

from collections.abc import Callable

from cpnd.routing.areas.messages import (
    Addressed,
    Advert,
    Ask,
    Flooded,
    Grant,
    News,
    Offer,
    Receipt,
    Refusal,
    Release,
    Request,
    Withdrawal,
)
from cpnd.routing.base import Link, Router
from cpnd.routing.link_state.table import RoutingTable
from cpnd.routing.paths import MAX_HOPS
from cpnd.routing.tables import LruTable

MAX_FLOODS_REMEMBERED = 1024


def in_area(router: Router, node: int) -> bool:
    return router.areas.get(node) == router.areas[router.id]


class Post:
    """Neither way is reliable. `deliver` gets the origin and its news."""

    def __init__(
        self, router: Router, table: RoutingTable, deliver: Callable[[int, News], None]
    ) -> None:
        self._router, self._table, self._deliver = router, table, deliver
        self._serial = router.random.getrandbits(32)  # so that a restart repeats none
        self._hops_left: LruTable[tuple[int, int], int] = LruTable(MAX_FLOODS_REMEMBERED)

    def flood(self, news: Request | Advert | Withdrawal, hops: int) -> None:
        self._serial = self._serial + 1 & 0xFFFFFFFF
        self._spread(Flooded(self._router.id, self._serial, hops, news), self._router.id)

    def send(self, target: int, news: Offer | Ask | Grant | Refusal | Release | Receipt) -> None:
        self._pass_on(Addressed(self._router.id, target, MAX_HOPS, news))

    def on_message(self, link: Link, message: Flooded | Addressed) -> None:
        router = self._router
        if not (in_area(router, link.peer) and in_area(router, message.origin)):
            router.drop("outside_area")
        elif message.origin == router.id:
            return
        elif isinstance(message, Flooded):
            self._on_flooded(link, message)
        elif message.target == router.id:
            self._deliver(message.origin, message.news)
        else:
            self._pass_on(message)

    def _on_flooded(self, link: Link, flooded: Flooded) -> None:
        # The first copy may have come by many quick links, and a later one may go further.
        key = (flooded.origin, flooded.serial)
        before = self._hops_left.get(key)
        if before is None or flooded.hops_left > before:
            self._hops_left[key] = flooded.hops_left
            self._spread(flooded, link.peer)
        if before is None:
            self._deliver(flooded.origin, flooded.news)

    def _spread(self, flooded: Flooded, sender: int) -> None:
        if not flooded.hops_left:
            return
        router = self._router
        onward = Flooded(flooded.origin, flooded.serial, flooded.hops_left - 1, flooded.news)
        told = {sender, flooded.origin}
        for link in router.links.values():
            if link.up and link.peer not in told and in_area(router, link.peer):
                told.add(link.peer)
                router.send(link, onward)

    def _pass_on(self, message: Addressed) -> None:
        link = self._table.first_link(message.target)
        if link is None or not message.hops_left:
            self._router.drop("member_unreachable")
        else:
            onward = Addressed(message.origin, message.target, message.hops_left - 1, message.news)
            self._router.send(link, onward)
