"""Ties the parts of `cpn` together, and runs the life of each connection."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from cpnd.files import InputError, Table
from cpnd.routing.base import Algorithm, Link, Message, RouteInUse, Router, Stamped
from cpnd.routing.cpn.connection import Connection
from cpnd.routing.cpn.explaining import explain
from cpnd.routing.cpn.explorer import YOUNG_S, Explorer
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.packets import (
    OF_FLOOD,
    OF_PROBE,
    Ack,
    Flood,
    Notice,
    Report,
    Smart,
    unpack_links,
)
from cpnd.routing.cpn.parameters import CpnParameters
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.cpn.prober import Prober
from cpnd.routing.cpn.relay import Relay
from cpnd.routing.cpn.switcher import Switcher
from cpnd.routing.ga import GaPort
from cpnd.routing.naming import Selection, path_names
from cpnd.routing.paths import Path, edges_of, has_loop, node_of

MAX_CONNECTIONS = 4096
MAX_EXPLAINED = 64
TICK_S = 0.2
QUICK_TICK_S = 0.05  # while a switch waits only for its probe
SLOW_TICK_S = 0.5  # for a trickle
TRICKLE_PPS = 20
QUICK_CONNECTIONS = 50  # with more than this, each is reviewed less often
CALM_TICKS_A_SECOND = 100  # of all connections, as far as LONGEST_CALM_TICK_S allows
LONGEST_CALM_TICK_S = 1.0
BATCH_S = 0.1  # calm ticks fall together, as waking costs more than a tick
BUSY_FOR_S = 2.5  # after its last packet, a connection stops exploring
FRESH_S = 5.0  # a path whose every link is as fresh as this needs no search
LOST_S = 3.0  # with no answer on any path for this long, the route is withdrawn
EXPIRY_INTERVAL_S = 30.0


class Cpn(Algorithm):
    Parameters: ClassVar[type[Table]] = CpnParameters
    messages: ClassVar[Sequence[type[Message]]] = (Smart, Flood, Ack, Notice)
    link_layer: ClassVar[bool] = True
    parameters: CpnParameters

    def __init__(self, router: Router, parameters: Any) -> None:
        super().__init__(router, parameters)

        def current() -> CpnParameters:
            return self.parameters

        self._connections: dict[tuple[int, int], Connection] = {}  # by destination and class
        self._relay = Relay(router, current, self._on_ack, self._on_report)
        self._pool = pool = HopPool(router)
        self._finder = finder = Finder(router, pool, current)
        self._explorer = Explorer(router, current, pool, finder, self._relay)
        self._prober = Prober(router, pool, finder)
        self._switcher = Switcher(router, current, pool, finder, self._prober)
        self._ga = GaPort(router, self._on_proposal, fresh=True)
        self._expired_at = self._committed_at = router.now

    # As a relay

    def on_message(self, link: Link, message: Any) -> None:
        relay = self._relay
        if isinstance(message, Ack):
            relay.on_ack(link, message)
        elif isinstance(message, Notice):
            relay.on_notice(link, message)
        elif relay.came_over(link, message.path):
            if isinstance(message, Smart):
                relay.steer(message)
            else:
                relay.spread(message)

    def on_stamped(self, packet: Stamped) -> None:
        self._relay.on_probe(packet)

    def on_stranded(self, packet: Stamped) -> None:
        self._relay.on_stranded(packet)

    def on_link(self, link: Link) -> None:
        self._relay.tell_listeners(link, changed_state=True)
        self._pool.absorb_own(link)
        self._react(self.router.id, link.hop)

    def on_link_quality(self, link: Link) -> None:
        self._relay.tell_listeners(link, changed_state=False)
        if self._connections:
            self._pool.absorb_own(link)
            self._react(self.router.id, link.hop)

    # As a source

    def on_demand(self, destination: int, class_id: int) -> None:
        router = self.router
        if destination == router.id or destination not in router.names:
            return
        connection = self._connections.get((destination, class_id))
        if connection is None:
            if len(self._connections) >= MAX_CONNECTIONS:
                self._close(min(self._connections.values(), key=lambda each: each.active_at))
            connection = Connection(destination, class_id, router.now)
            self._connections[destination, class_id] = connection
            self._tick_in(connection, 2 * QUICK_TICK_S)
        connection.active_at = router.now
        if not connection.lanes:
            self._pool.refresh_own()
            self._connect(connection)
            # A neighbour needs no flood, or a full mesh would have one for each new pair.
            if not connection.lanes or len(connection.lanes[0].path) > 2:
                self._explorer.search(connection)

    def _connect(self, connection: Connection, answered: Path = ()) -> None:
        """Give it the best path if all of that is fresh, or else one that has just answered."""
        finder, now = self._finder, self.router.now
        best = finder.best(connection, finder.pricer(connection), connection.shunned(now))
        entries = self._pool.along(best)
        is_trusted = len(best) == 2 or connection.answered_at > now - LOST_S
        if entries and is_trusted and all(now - each.at < FRESH_S for each in entries[1:]):
            connection.candidate(best, "own link" if len(best) == 2 else "hop pool")
            self._switcher.begin(connection, best)
        elif self._pool.along(answered) and finder.permits(connection, answered):
            self._switcher.begin(connection, answered)

    def _on_ack(self, ack: Ack) -> None:
        pool, path, shape = self._pool, ack.path, self._pool.shape
        if has_loop(path) or path[0] != self.router.id:
            self.router.drop("off_route")
            return
        for hop, report in zip(reversed(path), ack.reports, strict=False):
            pool.absorb(node_of(hop), report)
        pool.absorb_own(self.router.links[path[1]])
        if pool.shape != shape:
            for each in self._connections.values():
                self._switcher.repair(each)
        connection = self._connections.get((ack.destination, ack.class_id))
        if connection is None or node_of(path[-1]) != ack.destination:
            return
        connection.answered_at = self.router.now
        if ack.kind == OF_PROBE:
            self._prober.on_ack(connection, ack)
        else:
            connection.candidate(path, "flood" if ack.kind == OF_FLOOD else "smart packet")
        if self._ga.alive and self._is_busy(connection) and (entries := pool.along(path)):
            qualities = [entry.record.quality for entry in entries]
            self._ga.record(ack.destination, ack.class_id, path, qualities)
        if not connection.lanes:
            self._connect(connection, path)
        elif ack.kind == OF_FLOOD:
            self._switcher.protect(connection)
        elif ack.kind == OF_PROBE:
            connection.searches = 0

    def _on_report(self, node: int, report: Report) -> None:
        self._pool.absorb(node, report)
        if record := next(unpack_links(report.links), None):  # a notice is about one link
            self._react(node, record.hop)

    def _react(self, node: int, hop: int) -> None:
        """One of a node's links has changed sharply. Attend at once to those who go that way."""
        now = self.router.now
        # A noisy link that many connections share must not have them all reviewed without pause.
        rest_s = TICK_S * (len(self._connections) // QUICK_CONNECTIONS)
        if not rest_s:
            self._finder.forget()
        for connection in list(self._connections.values()):
            paths = (lane.path for lane in connection.lanes)
            if any(hop in path and (node, hop) in edges_of(path) for path in paths):
                self._switcher.repair(connection)
                self._tick_in(connection, max(0.0, connection.ticked_at + rest_s - now))
            elif not connection.lanes and self._is_busy(connection):
                connection.next_search_at = min(connection.next_search_at, now + TICK_S)
                self._connect(connection)
                finder = self._finder
                if not connection.lanes and (
                    path := finder.best(connection, finder.pricer(connection), {})
                ):
                    self._prober.try_path(connection, path)

    def _on_proposal(self, destination: int, class_id: int, paths: list[Path]) -> None:
        if connection := self._connections.get((destination, class_id)):
            connection.proposals = paths[:2]

    def _is_busy(self, connection: Connection) -> bool:
        return self.router.now - connection.active_at < BUSY_FOR_S

    def _tick_in(self, connection: Connection, delay_s: float) -> None:
        if connection.timer:
            connection.timer.cancel()
        connection.timer = self.router.after(delay_s, lambda: self._tick(connection))

    def _tick(self, connection: Connection) -> None:
        now = self.router.now
        elapsed_s = min(now - connection.ticked_at, 4 * SLOW_TICK_S)
        connection.ticked_at = now
        self._tick_in(connection, self._tick_interval_s(connection))
        self._measure(connection)
        if now - connection.active_at > self.parameters.idle_s:
            self._close(connection)
            return
        self._switcher.repair(connection)
        for lane in connection.lanes:
            self._prober.watch(connection, lane, len(self._connections))
        if connection.lanes and all(map(self._prober.is_silent, connection.lanes)):
            self._explorer.search(connection)
            if now - connection.answered_at > LOST_S + self._prober.patience_s(
                connection.lanes[0].path
            ):
                for lane in list(connection.lanes):
                    self._switcher.drop_lane(connection, lane, "the destination does not answer")
        if not connection.lanes:
            if self._is_busy(connection):
                self._explorer.search(connection)
            return
        self._switcher.review(connection)
        if self._is_busy(connection):
            self._explorer.explore(connection, elapsed_s)
            self._prober.nurse_hope(connection, elapsed_s)
        if any(lane.challenge for lane in connection.lanes):
            self._tick_in(connection, self._tick_interval_s(connection))

    def _tick_interval_s(self, connection: Connection) -> float:
        now, lanes = self.router.now, connection.lanes
        crowding = max(1.0, len(self._connections) / QUICK_CONNECTIONS)
        if dues := [lane.challenge.due_at for lane in lanes if lane.challenge]:
            left_s = min(dues) - now
            return min(TICK_S, left_s + 1e-3 if left_s > 0 else QUICK_TICK_S) * crowding
        if now - connection.opened_at <= YOUNG_S:
            return TICK_S * crowding
        interval_s = crowding * (SLOW_TICK_S if connection.pps < TRICKLE_PPS else TICK_S)
        calm_s = min(LONGEST_CALM_TICK_S, len(self._connections) / CALM_TICKS_A_SECOND)
        if calm_s > TICK_S and lanes and not any(lane.unanswered for lane in lanes):
            return round((now + max(interval_s, calm_s)) / BATCH_S) * BATCH_S - now
        return interval_s

    def _measure(self, connection: Connection) -> None:
        router, now = self.router, self.router.now
        self._pool.refresh_own()
        if connection.lanes:
            connection.meter(router.usage(connection.destination, connection.class_id), now)
        for lane in connection.lanes:
            lane.rate_bps = sum(connection.flows_on(lane).values())
        if len(self._connections) < QUICK_CONNECTIONS / 10 or now - self._committed_at >= TICK_S:
            self._committed_at = now
            self._finder.commit(lane for c in self._connections.values() for lane in c.lanes)
        if now - self._expired_at >= EXPIRY_INTERVAL_S:
            self._expired_at = now
            self._pool.expire()
            self._finder.forget()

    def _close(self, connection: Connection) -> None:
        if connection.timer:
            connection.timer.cancel()
        connection.lanes, connection.held = [], set()
        self.router.remove_route(connection.destination, connection.class_id)
        del self._connections[connection.destination, connection.class_id]

    def on_reload(self) -> None:
        router = self.router
        self._relay.on_reload()
        self._pool.expire()
        self._finder.forget()
        self._ga.reset()
        for connection in list(self._connections.values()):
            if connection.destination in router.names and connection.class_id in router.classes:
                self._switcher.adjust(connection)
            else:
                self._close(connection)

    # Looking inside

    def routes(self) -> list[RouteInUse]:
        return [self._route(each) for each in self._connections.values() if each.lanes]

    def _route(self, connection: Connection) -> RouteInUse:
        path = connection.lanes[0].path
        known = connection.candidates.get(path)
        details = {
            "found_by": known.found_by if known else "hop pool",
            "switches": connection.switches,
            "paths": [path_names(self.router, lane.path) for lane in connection.lanes],
        }
        quality = self._pool.quality(path)
        return RouteInUse(connection.destination, connection.class_id, path, quality, details)

    def state_size(self) -> int:
        kept = sum(1 + len(each.candidates) for each in self._connections.values())
        return kept + self._pool.size + self._relay.size() + self._ga.size()

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        if topic == "state":
            return {
                "connections": len(self._connections),
                "pooled_hops": self._pool.size,
                "visited_nodes": len(self._pool.visited_at),
                "learned": self._relay.learner.size(),
            }
        if topic == "explain":
            selection = Selection(self.router, arguments)
            if selection.destination is None:
                raise InputError("name the destination to explain")
            chosen = [
                c for c in self._connections.values() if selection.has(c.class_id, c.destination)
            ]
            parts = (self.router, self._pool, self._finder)
            return {"explanations": [explain(*parts, each) for each in chosen[:MAX_EXPLAINED]]}
        return self._relay.learner.inspect(topic, arguments) or self._ga.inspect(topic, arguments)
