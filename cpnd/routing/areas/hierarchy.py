"""Areas without sharing: the table serves whom it can reach, and CPN serves the rest."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

from cpnd.files import Table
from cpnd.routing.areas.connection import SAMPLE_S, AreaConnection
from cpnd.routing.areas.messages import Scout
from cpnd.routing.areas.parameters import AreaParameters
from cpnd.routing.areas.post import in_area
from cpnd.routing.areas.steering import AreaLearner, Exits
from cpnd.routing.base import Link, Message, Route, Router
from cpnd.routing.classic import Ack, Smart, SmartRouting
from cpnd.routing.classic.packets import WORD
from cpnd.routing.goals import Quality
from cpnd.routing.link_state import LinkStateProtocol
from cpnd.routing.paths import Edge, Path, edges_of, nodes_of
from cpnd.routing.policy import pinned_nodes

BUSY_ACKS = 16  # between two checks
PROBES_PER_CHECK = 5
MAX_EARNED_SMART_PACKETS = 5  # at once, by packets that were not acknowledged
SWITCH_MARGIN = 0.05


class Hierarchy(SmartRouting[AreaConnection]):
    Parameters: ClassVar[type[Table]] = AreaParameters
    messages: ClassVar[Sequence[type[Message]]] = (
        *SmartRouting.messages,
        *LinkStateProtocol.messages,
        Scout,
    )
    link_layer: ClassVar[bool] = True
    parameters: AreaParameters
    connection_type = AreaConnection

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)
        self.link_state = LinkStateProtocol(
            router, lambda: self.parameters.metric, partial(in_area, router), self.on_table
        )
        self.table = self.link_state.table
        self.exits = Exits(router, self.table)
        self.learner = AreaLearner(router, parameters.threshold_memory, self._is_steered)

    def on_start(self) -> None:
        self.link_state.on_start()

    def on_reload(self) -> None:
        self.table.forget()
        super().on_reload()
        self.link_state.on_reload()

    def on_link(self, link: Link) -> None:
        self.link_state.on_link(link)
        super().on_link(link)

    def on_link_quality(self, link: Link) -> None:
        self.link_state.review()

    def on_message(self, link: Link, message: Any) -> None:
        if isinstance(message, LinkStateProtocol.messages):
            self.link_state.on_message(link, message)
        else:
            super().on_message(link, message)

    # The table or CPN

    def on_demand(self, destination: int, class_id: int) -> None:
        # Where there is a connection, `on_table` decides.
        key = (destination, class_id)
        if key in self.connections or not self.link_state.route(*key):
            super().on_demand(destination, class_id)

    def on_table(self) -> None:
        self.exits.forget()
        for key, connection in list(self.connections.items()):
            if in_area(self.router, connection.destination) and self.link_state.path(*key):
                self.close(connection)
                self.link_state.route(*key)
            elif not connection.broken and self.is_cut(connection.path):
                self.on_broken(connection)

    def is_cut(self, path: Path) -> bool:
        """Whether a member has ceased to list one of the path's links."""
        members = self.table.paths()
        return any(
            node in members and node != self.router.id and hop not in self.table.links_of(node)
            for node, hop in edges_of(path)
        )

    def is_pinned(self, source: int, destination: int, class_id: int) -> bool:
        rules = self.router.classes.get(class_id)
        return bool(rules and pinned_nodes(rules, source, destination))

    # Smart packets

    def _is_steered(self, destination: int, class_id: int) -> bool:
        return (
            self.parameters.steer != "never"
            and in_area(self.router, destination)
            and destination in self.table.paths(class_id)
        )

    def forward_smart(self, smart: Smart, came_over: Link | None) -> None:
        link, way_out = self._steer(smart)
        if link is None or not link.up or len(smart.path) > self.parameters.max_hops:
            super().forward_smart(smart, came_over)
            return
        path, stamps = (*smart.path, link.hop), (*smart.stamps, self.router.stamp())
        fields = (smart.class_id, smart.destination, path, stamps)
        self.router.send(link, Scout(*fields, *way_out) if way_out else Smart(*fields))

    def _steer(self, smart: Smart) -> tuple[Link | None, Edge | None]:
        """The table's link, if it has a say, and the exit that the link leads towards."""
        steer, class_id, destination = self.parameters.steer, smart.class_id, smart.destination
        if steer == "never" or self.is_pinned(smart.path[0], destination, class_id):
            return None, None
        if self._is_steered(destination, class_id):
            return self.table.first_link(destination, class_id), None
        if steer != "always" or (way_out := self._way_out(smart)) is None:
            return None, None
        border, hop = way_out
        if border == self.router.id:
            return self.router.links.get(hop), None
        return self.table.first_link(border, class_id), way_out

    def _way_out(self, smart: Smart) -> Edge | None:
        """A random exit stands in for a random link. None leaves the choice to the RNN."""
        router = self.router
        if isinstance(smart, Scout):
            return smart.border, smart.exit_hop
        if (
            self.learner.mailbox(smart.class_id, smart.destination)
            and nodes_of(smart.path).count(router.id) == 1
            and router.random.random() >= self.parameters.explore_percent / 100
        ):
            return None
        return self.exits.choose(smart)

    # Back at the source

    def on_answer(self, connection: AreaConnection, ack: Ack, quality: Quality) -> None:
        if ack.sequence is None and self._is_no_better(connection, ack.path, quality):
            self.learner.learn(connection.class_id, connection.destination, ack.path[1], quality)
            return
        super().on_answer(connection, ack, quality)
        connection.acks += ack.sequence is not None
        if connection.acks > BUSY_ACKS and connection.path and not connection.sampled:
            self.begin_sampling(connection)
            self.install(connection)

    def _is_no_better(self, connection: AreaConnection, path: Path, quality: Quality) -> bool:
        if not self.parameters.keep_best or self.ga.alive or connection.broken:
            return False
        if connection.quality is None or path == connection.path:
            return False
        goal = self.router.classes[connection.class_id].goal
        return goal(quality) > (1 - SWITCH_MARGIN) * goal(connection.quality)

    def begin_sampling(self, connection: AreaConnection) -> None:
        """Samples take over the numbering, as ACKs of earlier packets may still be on their way."""
        if not connection.sampled:
            connection.sampled = True
            connection.sequence = self.router.usage(*connection.key).packets & WORD

    def install(self, connection: AreaConnection) -> None:
        route = Route((connection.path,), stamped=not connection.sampled)
        self.router.set_route(*connection.key, Route() if connection.as_parcels else route)

    def probe(self, connection: AreaConnection) -> None:
        if connection.path and connection.sampled:
            sequence = connection.next_sample(self.router.now)
            self.router.probe(connection.path, connection.class_id, 0, sequence)

    def earn_smart_packets(self, connection: AreaConnection, packets: int) -> None:
        """They leave when the next ACK comes."""
        earned = packets * self.parameters.smart_percent / 100
        connection.smart_credit = min(MAX_EARNED_SMART_PACKETS, connection.smart_credit + earned)

    # A connection fails, or ends

    def check(self, connection: AreaConnection) -> None:
        """As in `cpn-classic`, but of a busy connection's packets only samples are answered."""
        router = self.router
        self._check_later(connection)
        total = router.usage(*connection.key).packets
        packets, connection.packets, connection.acks = total - connection.packets, total, 0
        if packets:
            connection.active_at = router.now
        elif not connection.sharers and router.now - connection.active_at >= self.parameters.idle_s:
            self.close(connection)
            return
        if self._gives_up(connection):
            return
        if connection.sampled and packets:
            self._sample(connection, packets)
        sequence = connection.sequence if connection.sampled else total & WORD
        was_awaited = connection.awaiting_ack and bool(connection.path)
        connection.awaiting_ack = sequence not in (
            connection.checked_sequence,
            connection.path_loss.next_sequence,
        )
        connection.checked_sequence = sequence
        if was_awaited:
            self.on_broken(connection)
        self.on_checked(connection, packets)

    def _sample(self, connection: AreaConnection, packets: int) -> None:
        interval = self.parameters.retry_ms / 1000
        if connection.as_parcels:
            samples = min(packets, int(interval / SAMPLE_S))
        else:
            samples = min(packets, PROBES_PER_CHECK)
            self.probe(connection)
            for turn in range(1, samples):
                self.router.after(interval * turn / samples, partial(self.probe, connection))
        self.earn_smart_packets(connection, packets - samples)

    def on_checked(self, connection: AreaConnection, packets: int) -> None:
        """The connection has carried this many of this node's packets since the last check."""

    def on_broken(self, connection: AreaConnection) -> None:
        connection.broken = True
        self.ga.record_broken(*connection.key, connection.path)
        self.search(connection)

    def withdraw(self, connection: AreaConnection) -> None:
        super().withdraw(connection)
        connection.sampled = connection.as_parcels = connection.bulk = False
        connection.sequence = connection.checked_sequence = 0

    def state_size(self) -> int:
        return super().state_size() + self.link_state.size()
