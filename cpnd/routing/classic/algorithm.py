"""Smart packets, ACKs and source routes, in the order that a connection meets them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import Field

from cpnd.files import Table
from cpnd.routing.base import Algorithm, Link, Message, Route, RouteInUse, Router, Stamped
from cpnd.routing.classic.connection import Connection, PathLoss
from cpnd.routing.classic.packets import (
    AT_DESTINATION,
    WORD,
    Ack,
    Smart,
    extend_report,
    link_qualities,
    quality_of,
    without_loops,
)
from cpnd.routing.ga import GaPort
from cpnd.routing.goals import Quality
from cpnd.routing.learning import Learner
from cpnd.routing.paths import MAX_HOPS, NODE_MASK, Path, has_loop, hop_back, node_of, nodes_of
from cpnd.routing.policy import permitted_links, pinned_nodes

MAX_CONNECTIONS = 4096
GIVE_UP_S = 5.0  # a broken route is then removed, so that senders hear "unreachable"

C = TypeVar("C", bound=Connection)


class ClassicParameters(Table):
    first_smart_packets: Annotated[int, Field(ge=1, le=1000)] = 25
    smart_percent: Annotated[float, Field(ge=0, le=100)] = 10
    explore_percent: Annotated[float, Field(ge=0, le=100)] = 5
    threshold_memory: Annotated[float, Field(gt=0, lt=1)] = 0.8
    max_hops: Annotated[int, Field(ge=1, le=MAX_HOPS)] = MAX_HOPS
    retry_ms: Annotated[float, Field(ge=10, le=60_000)] = 500
    idle_s: Annotated[float, Field(ge=1, le=86_400)] = 30
    loss_per_route: bool = False  # section 2.1 keeps N and A for each destination


class SmartRouting(Algorithm, Generic[C]):
    """A subclass may override any public method. Message tags from 16 up are left for it."""

    Parameters: ClassVar[type[Table]] = ClassicParameters
    messages: ClassVar[Sequence[type[Message]]] = (Smart, Ack)
    parameters: ClassicParameters
    connection_type: type[C]

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self.learner = Learner(router, parameters.threshold_memory)
        self.ga = GaPort(router, self.on_proposal, fresh=False)
        self.connections: dict[tuple[int, int], C] = {}  # by destination and class

    def on_message(self, link: Link, message: Any) -> None:
        if isinstance(message, Ack):
            self.on_ack(link, message)
        elif isinstance(message, Smart):
            self.on_smart(link, message)

    # A connection begins

    def on_demand(self, destination: int, class_id: int) -> None:
        connection = self.connections.get((destination, class_id))
        connection = connection or self.open(destination, class_id)
        connection.active_at = self.router.now
        if not connection.path:
            self.search(connection)

    def open(self, destination: int, class_id: int) -> C:
        if len(self.connections) >= MAX_CONNECTIONS:
            self.close(min(self.connections.values(), key=lambda each: each.active_at))
        connection = self.connection_type(destination, class_id, self.router.now)
        self.connections[destination, class_id] = connection
        self._check_later(connection)
        return connection

    def search(self, connection: C) -> None:
        """Send a burst of smart packets, unless the last may still be answered."""
        # The allowance keeps a timer that fires a little early from skipping a whole turn.
        if self.router.now - connection.searched_at >= 0.9 * self.parameters.retry_ms / 1000:
            connection.searched_at = self.router.now
            self.router.count("searches")
            for _ in range(self.parameters.first_smart_packets):
                self.send_smart(connection)

    def send_smart(self, connection: C) -> None:
        self.router.count("smart_packets")
        smart = Smart(connection.class_id, connection.destination, (self.router.id,), ())
        self.forward_smart(smart, None)

    # Smart packets

    def on_smart(self, link: Link, smart: Smart) -> None:
        path = smart.path
        if len(path) != len(smart.stamps) + 1 or not self._came_over(link, path[-2], path[-1]):
            self.router.drop("off_route")
        elif smart.destination == self.router.id:
            self.answer_smart(smart)
        else:
            self.forward_smart(smart, link)

    def forward_smart(self, smart: Smart, came_over: Link | None) -> None:
        router = self.router
        if len(smart.path) > self.parameters.max_hops:
            router.drop("smart_hop_limit")
        elif (link := self.choose_link(smart, came_over)) is None:
            router.drop("smart_dead_end")
        else:
            path, stamps = (*smart.path, link.hop), (*smart.stamps, router.stamp())
            router.send(link, Smart(smart.class_id, smart.destination, path, stamps))

    def choose_link(self, smart: Smart, came_over: Link | None) -> Link | None:
        """The RNN's choice. A smart packet turns straight back only from a dead end."""
        up = [link for link in self.router.links.values() if link.up]
        links = permitted_links(self.router, up, smart.class_id, smart.path[0], smart.destination)
        if came_over is not None:
            links = [link for link in links if link.peer != came_over.peer] or links
        if not links:
            return None
        explore = self.parameters.explore_percent / 100
        return self.learner.choose(smart.class_id, smart.destination, links, explore)

    # ACKs

    def answer_smart(self, smart: Smart) -> None:
        """Acknowledge a smart packet whose way ends at this node."""
        if nodes_of(smart.path).count(self.router.id) > 1:
            self.router.drop("off_route")
        else:
            self.send_ack(Ack(smart.class_id, *without_loops(smart.path, smart.stamps)))

    def on_stamped(self, packet: Stamped) -> None:
        self.send_ack(Ack(packet.class_id, packet.path, packet.stamps, (), packet.sequence))

    def send_ack(self, ack: Ack) -> None:
        """Pass an ACK to the node whose stamp is its last."""
        position = len(ack.stamps)
        link = self.router.links.get(hop_back(ack.path[position - 1], ack.path[position]))
        if link is None:
            self.router.drop("no_next_link")
        else:
            self.router.send(link, ack)

    def on_ack(self, link: Link, ack: Ack) -> None:
        router, path, position = self.router, ack.path, len(ack.stamps) - 1
        hops = len(ack.reports) + 1
        if (
            position + hops + 1 != len(path)
            or path[position] & NODE_MASK != router.id
            or path[position + 1] != link.hop
        ):
            router.drop("off_route")
            return
        beyond = ack.reports[0] if ack.reports else AT_DESTINATION
        report = extend_report(beyond, router.since(ack.stamps[-1]), link.quality)
        quality = quality_of(report, hops)
        ack = Ack(ack.class_id, path, ack.stamps[:-1], (report, *ack.reports), ack.sequence)
        if position:
            self.learner.learn(ack.class_id, path[-1] & NODE_MASK, link.hop, quality)
            self.send_ack(ack)
        elif connection := self.connections.get((path[-1] & NODE_MASK, ack.class_id)):
            self.on_answer(connection, ack, quality)

    # Back at the source

    def on_answer(self, connection: C, ack: Ack, quality: Quality) -> None:
        """An ACK has come home, with a report from every node on its path."""
        destination, class_id, path = connection.destination, connection.class_id, ack.path
        if ack.sequence is not None:
            path_loss = connection.path_loss
            counted = path if self.parameters.loss_per_route else ()
            self._earn_smart_packets(connection, path_loss.acknowledge(ack.sequence, counted))
            if path == connection.path:
                quality = quality._replace(loss=max(quality.loss, path_loss.loss))
        elif not self.is_usable(connection, path):
            self.router.drop("unusable_route")
            return
        self.learner.learn(class_id, destination, path[1], quality)
        ga_decides = self.ga.alive
        if ga_decides or ack.sequence is None:
            self.ga.record(destination, class_id, path, link_qualities(ack.reports))
        if ack.sequence is None and (not ga_decides or not connection.path or connection.broken):
            self.adopt(connection, path, "smart packet")
        if path == connection.path:
            connection.quality = quality
        if ack.sequence is not None or path == connection.path:
            connection.awaiting_ack = connection.broken = False

    def _earn_smart_packets(self, connection: C, dumb_packets: int) -> None:
        credit = connection.smart_credit + dumb_packets * self.parameters.smart_percent / 100
        credit = min(credit, self.parameters.first_smart_packets)
        connection.smart_credit = credit % 1
        for _ in range(int(credit)):
            self.send_smart(connection)

    def on_proposal(self, destination: int, class_id: int, paths: list[Path]) -> None:
        """While the GA lives, its fittest path is the route."""
        connection = self.connections.get((destination, class_id))
        if connection and (usable := [each for each in paths if self.is_usable(connection, each)]):
            self.adopt(connection, usable[0], "ga")

    def is_usable(self, connection: C, path: Path) -> bool:
        router = self.router
        rules, link = router.classes.get(connection.class_id), router.links.get(path[1])
        if rules is None or link is None or not link.up or path[0] != router.id or has_loop(path):
            return False
        if pinned := pinned_nodes(rules, router.id, connection.destination):
            return tuple(nodes_of(path)) == pinned
        return rules.allows(path)

    def adopt(self, connection: C, path: Path, found_by: str) -> None:
        if path != connection.path:
            connection.switches += bool(connection.path)
            connection.path, connection.found_by, connection.quality = path, found_by, None
            connection.broken = False
            self.install(connection)

    def install(self, connection: C) -> None:
        route = Route((connection.path,), stamped=True)
        self.router.set_route(connection.destination, connection.class_id, route)

    # A connection fails, or ends

    def _check_later(self, connection: C) -> None:
        delay = self.parameters.retry_ms / 1000
        connection.timer = self.router.after(delay, lambda: self.check(connection))

    def _gives_up(self, connection: C) -> bool:
        """Withdraw a route that has stayed broken."""
        if not connection.broken:
            connection.answered_at = self.router.now
        elif self.router.now - connection.answered_at >= GIVE_UP_S:
            self.withdraw(connection)
            return True
        return False

    def check(self, connection: C) -> None:
        """Runs once in each retry interval: search again if ACKs have stopped, or close if idle."""
        router = self.router
        self._check_later(connection)
        packets = router.usage(connection.destination, connection.class_id).packets
        has_sent = packets != connection.packets
        if has_sent:
            connection.packets, connection.active_at = packets, router.now
        elif router.now - connection.active_at >= self.parameters.idle_s:
            self.close(connection)
            return
        if self._gives_up(connection):
            return
        if connection.awaiting_ack and connection.path:
            connection.broken = True
            self.ga.record_broken(connection.destination, connection.class_id, connection.path)
            self.search(connection)
        connection.awaiting_ack = has_sent and packets & WORD != connection.path_loss.next_sequence

    def on_link(self, link: Link) -> None:
        for connection in list(self.connections.values()):
            if not link.up and connection.path[1:2] == (link.hop,):
                self.withdraw(connection)
            elif link.up and not connection.path:
                self.search(connection)

    def on_reload(self) -> None:
        router = self.router
        self.ga.reset()
        for connection in list(self.connections.values()):
            path = connection.path
            if connection.destination not in router.names or (
                connection.class_id not in router.classes
            ):
                self.close(connection)
            elif path and not self.is_usable(connection, path):
                self.withdraw(connection)

    def withdraw(self, connection: C) -> None:
        """Remove the route. The next packet waits, and starts a search."""
        self.router.remove_route(connection.destination, connection.class_id)
        connection.path, connection.quality = (), None
        connection.awaiting_ack = connection.broken = False
        connection.packets, connection.path_loss = 0, PathLoss()  # the route's count starts again
        connection.searched_at = float("-inf")

    def close(self, connection: C) -> None:
        if connection.timer is not None:
            connection.timer.cancel()
        self.withdraw(connection)
        del self.connections[connection.destination, connection.class_id]

    def _came_over(self, link: Link, before: int, hop: int) -> bool:
        return node_of(hop) == self.router.id and hop_back(before, hop) == link.hop

    # Looking inside

    def routes(self) -> list[RouteInUse]:
        return [
            RouteInUse(
                each.destination,
                each.class_id,
                each.path,
                each.quality,
                {"found_by": each.found_by, "switches": each.switches},
            )
            for each in self.connections.values()
            if each.path
        ]

    def state_size(self) -> int:
        return len(self.connections) + self.learner.size() + self.ga.size()

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        if topic == "state":
            return {"connections": len(self.connections), "learned": self.learner.size()}
        return self.learner.inspect(topic, arguments) or self.ga.inspect(topic, arguments)


class ClassicCpn(SmartRouting[Connection]):
    connection_type = Connection
