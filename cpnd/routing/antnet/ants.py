"""Forward and backward ants: their launch, their walk and their return.

No clocks are synchronised. A node times an ant from its leaving to its return, and takes away the
time that it spent beyond the link and the link's base delay, which is the least that the way back
cost. On a real link a backward ant cannot jump the queue, as the paper's does, so the two nodes'
stamps tell how much of the rest was spent going out.
"""

from typing import Annotated

from msgspec import Meta

from cpnd.routing.antnet.equations import ant_weights
from cpnd.routing.antnet.table import RoutingTable
from cpnd.routing.base import Link, Message, Router
from cpnd.routing.paths import MAX_HOPS, NODE_MASK, U8, U16, U32, NodeId, WirePath, hop_back
from cpnd.routing.pheromones import draw

LIFETIME_S = 3.0  # a forward ant has half of this, and leaves the rest for the way back
MAX_JUMPS = 2 * MAX_HOPS
LEAST_HOP_US = 10
MAX_US = 0xFFFFFFFF

_Times = Annotated[tuple[U32, ...], Meta(max_length=MAX_HOPS)]


class ForwardAnt(Message, tag=1):
    number: U16  # among its source's ants
    destination: NodeId
    path: WirePath  # without cycles; it ends at the receiver
    arrivals: _Times  # the stamps of each node before the receiver
    departures: _Times  # these differ from the arrivals where a cycle was removed
    jumps: U8 = 0  # cycles included
    age_ms: U32 = 0  # the sum of its links' measured delays


class BackwardAnt(Message, tag=2):
    number: U16
    path: WirePath
    arrivals: _Times  # of each node up to the receiver
    departures: _Times
    beyond_us: U32  # from its first arrival at the sender until it left there again
    hop_us: _Times  # the forward time of each hop after the sender
    dead: bool = False  # it only reports that the forward ant died
    arrived: U32 | None = None  # the sender's stamp, of when the forward ant came to it


class Colony:
    """One node's part in the life of every ant. Each method needs a link that is up."""

    def __init__(self, router: Router, table: RoutingTable) -> None:
        self._router, self._table = router, table
        self._number = 0
        self._alive: dict[int, float] = {}  # when each of this node's ants must have died

    def alive(self) -> int:
        now = self._router.now
        self._alive = {number: end for number, end in self._alive.items() if end > now}
        return len(self._alive)

    def launch(self, destination: int, links: list[Link]) -> None:
        router, limit = self._router, self._table.parameters.max_ants
        if self.alive() >= limit > 0:
            router.count("ants_withheld")
            return
        self._number = self._number + 1 & 0xFFFF
        self._alive[self._number] = router.now + LIFETIME_S
        router.count("ants_launched")
        self.on_forward(ForwardAnt(self._number, destination, (router.id,), (), ()), links)

    def on_forward(self, ant: ForwardAnt, links: list[Link]) -> None:
        router = self._router
        nodes = [hop & NODE_MASK for hop in ant.path]
        consistent = len(ant.arrivals) == len(ant.departures) == len(nodes) - 1
        if not consistent or nodes[-1] != router.id or ant.destination not in router.names:
            router.drop("malformed_ant")
            return
        if ant.destination == router.id:
            stamps = ant.arrivals, ant.departures
            self._send_back(
                BackwardAnt(ant.number, ant.path, *stamps, 0, (), False, router.stamp())
            )
            return
        first_visit, now = nodes.index(router.id), router.stamp()
        cycle = len(nodes) - 1 - first_visit
        ant.path = ant.path[: first_visit + 1]
        ant.arrivals = (*ant.arrivals, now)[: first_visit + 1]
        ant.departures = (*ant.departures[:first_visit], now)
        if self._must_die(ant, cycle):
            self._destroy(ant)
            return
        link = self._choose(ant.destination, links, nodes)
        ant.path += (link.hop,)
        ant.jumps += 1
        ant.age_ms += round(link.quality.delay_ms)
        router.send(link, ant)

    def _must_die(self, ant: ForwardAnt, cycle: int) -> bool:
        parameters = self._table.parameters
        return (
            (parameters.self_destruction and 2 * cycle > ant.jumps)
            or ant.jumps >= MAX_JUMPS
            or len(ant.path) > MAX_HOPS
            or ant.age_ms > (LIFETIME_S * 500 if parameters.max_ants else MAX_US // 1000)
        )

    def _destroy(self, ant: ForwardAnt) -> None:
        self._router.count("ants_destroyed")
        if len(ant.path) == 1:
            self._alive.pop(ant.number, None)
        elif self._table.parameters.max_ants:  # its source waits for the place
            stamps = ant.arrivals[:-1], ant.departures[:-1]
            self._send_back(BackwardAnt(ant.number, ant.path, *stamps, 0, (), dead=True))

    def _choose(self, destination: int, links: list[Link], visited: list[int]) -> Link:
        """Step 2: a draw by the table and, if that node was visited, an even one among all."""
        router, parameters = self._router, self._table.parameters
        row = self._table.row(destination)
        queued = [router.queued_bytes(link) for link in links]
        weights = ant_weights([row[link.hop] for link in links], queued, parameters.queue_weight)
        if router.random.random() < parameters.noise:
            weights = [1.0] * len(links)
        fresh = [i for i, link in enumerate(links) if link.peer not in visited]
        if parameters.unvisited_only and fresh:
            return draw(router.random, [links[i] for i in fresh], [weights[i] for i in fresh])
        link = draw(router.random, links, weights)
        return router.random.choice(links) if link.peer in visited else link

    def on_backward(self, ant: BackwardAnt, link: Link) -> None:
        router, place = self._router, len(ant.arrivals) - 1
        if not (
            0 <= place == len(ant.departures) - 1 < len(ant.path) - 1
            and ant.path[place] & NODE_MASK == router.id
            and ant.path[place + 1] == link.hop
            and (ant.dead or len(ant.hop_us) == len(ant.path) - place - 2)
        ):
            router.drop("malformed_ant")
            return
        if not ant.dead:
            away_us = router.since(ant.departures[-1]) * 1e6
            forward_us = round(away_us - ant.beyond_us - link.base_delay_ms * 1000)
            if ant.arrived is not None and link.base_delay_ms:
                queued_us = (ant.arrived - ant.departures[-1] - link.base_reading) & MAX_US
                queued_us *= queued_us <= MAX_US // 2  # or it was quicker than any ping
                forward_us = min(forward_us, round(link.base_delay_ms * 1000) + queued_us)
            ant.arrived = ant.arrivals[-1]
            ant.hop_us = (min(MAX_US, max(LEAST_HOP_US, forward_us)), *ant.hop_us)
            ant.beyond_us = min(MAX_US, round(router.since(ant.arrivals[-1]) * 1e6))
            self._learn(ant, place, link)
        ant.arrivals, ant.departures = ant.arrivals[:-1], ant.departures[:-1]
        if place:
            self._send_back(ant)
        else:
            self._alive.pop(ant.number, None)
            router.count("ants_returned", not ant.dead)

    def _learn(self, ant: BackwardAnt, place: int, link: Link) -> None:
        router, trip_us, end = self._router, 0, ant.path[-1]
        for hop, hop_us in zip(ant.path[place + 1 :], ant.hop_us, strict=True):
            trip_us += hop_us
            if (node := hop & NODE_MASK) in router.names and node != router.id:
                self._table.learn(node, link.hop, trip_us / 1000, hop != end)

    def _send_back(self, ant: BackwardAnt) -> None:
        place = len(ant.arrivals)
        link = self._router.links.get(hop_back(ant.path[place - 1], ant.path[place]))
        if link is not None and link.up:
            self._router.send(link, ant, urgent=True)
        else:
            self._router.count("ants_destroyed")
