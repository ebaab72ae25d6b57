"""Ties the parts of `cpn` together, and runs the life of each connection."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from cpnd.files import InputError, Table
from cpnd.routing.base import Link, Message, RouteInUse, Router
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn import packets
from cpnd.routing.cpn.connection import Connection
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.cpn.explaining import explain
from cpnd.routing.cpn.explorer import Explorer
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.lanes import Lanes
from cpnd.routing.cpn.packets import Ack, Flood, Notice, Report, Smart
from cpnd.routing.cpn.parameters import CpnParameters
from cpnd.routing.cpn.pool import HopPool
from cpnd.routing.cpn.prober import Prober
from cpnd.routing.cpn.records import unpack_links
from cpnd.routing.cpn.relay import Relay
from cpnd.routing.ga import GaPort
from cpnd.routing.naming import Selection, path_names
from cpnd.routing.paths import Path, edges_of, has_loop, node_of


class Cpn(Relay):
    Parameters: ClassVar[type[Table]] = CpnParameters
    messages: ClassVar[Sequence[type[Message]]] = (Smart, Flood, Ack, Notice)
    link_layer: ClassVar[bool] = True
    steady_pings: ClassVar[bool] = False
    prices_doubt: ClassVar[bool] = True

    def __init__(self, router: Router, parameters: CpnParameters) -> None:
        super().__init__(router, parameters)
        self._connections: dict[tuple[int, int], Connection] = {}  # by destination and class
        self._pool = HopPool(router)
        self._finder = finder = Finder(self, self._pool)
        self._explorer, self._prober = Explorer(finder), Prober(finder)
        self._lanes = Lanes(finder, self._prober)
        self._ga = GaPort(router, self._on_proposal, fresh=True)
        self._expired_at, self._refreshed_at = router.now, -math.inf

    def on_link(self, link: Link) -> None:
        self._tell_listeners(link, changed_state=True)
        self._pool.absorb_own(link)
        self._react(self.router.id, link.hop)

    def on_link_quality(self, link: Link) -> None:
        self._tell_listeners(link, changed_state=False)
        if self._connections:
            self._pool.absorb_own(link)
            self._react(self.router.id, link.hop)

    def on_demand(self, destination: int, class_id: int) -> None:
        router = self.router
        if destination == router.id or destination not in router.names:
            return
        connection = self._connections.get((destination, class_id))
        if connection is None:
            if len(self._connections) >= k.MAX_CONNECTIONS:
                self._close(min(self._connections.values(), key=lambda each: each.active_at))
            connection = Connection(destination, class_id, router.now)
            self._connections[destination, class_id] = connection
            connection.smart_credit = float(self.parameters.smart_pps > 0)  # to find a spare
            self._tick_in(connection, k.TICK_S / 4)
        connection.active_at = router.now
        if not connection.lanes:
            self._refresh()
            self._connect(connection)
            # A neighbour needs no flood, or a full mesh would have one for each new pair.
            if not connection.lanes or len(connection.lanes[0].path) > 2:
                self._explorer.search(connection)

    def _connect(self, connection: Connection, answered: Path = ()) -> Path:
        """Give it the best path if all of that is fresh, or else one that has just answered.
        Failing both, return the best, which may be empty."""
        finder, now = self._finder, self.router.now
        best = finder.best(connection, finder.forecast(connection), {})
        entries = self._pool.along(best)
        if entries and all(now - each.at < k.FRESH_S for each in entries[1:]):
            self._lanes.begin(connection, best)
        elif self._pool.along(answered) and finder.permits(connection, answered):
            self._lanes.begin(connection, answered)
        return () if connection.lanes else best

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
                self._lanes.repair(each)
        connection = self._connections.get((ack.destination, ack.class_id))
        if connection is None:
            return
        if node_of(path[-1]) == ack.destination:
            self._on_answer(connection, ack)
        if pool.shape != shape:
            self._lanes.install(connection)  # it may have a spare now
        if pool.changed_at == self.router.now:
            self._tick_in(connection, 0.0)  # news does not wait for the next review

    def _on_answer(self, connection: Connection, ack: Ack) -> None:
        path, now = ack.path, self.router.now
        if ack.kind == packets.OF_PROBE:
            self._prober.on_ack(connection, ack)
        else:
            connection.candidate(path, "flood" if ack.kind == packets.OF_FLOOD else "smart packet")
        if self._ga.alive and connection.is_busy(now) and (entries := self._pool.along(path)):
            qualities = [entry.record.quality for entry in entries]
            self._ga.record(ack.destination, ack.class_id, path, qualities)
        if not connection.lanes:
            self._connect(connection, path)

    def _on_report(self, node: int, report: Report) -> None:
        self._pool.absorb(node, report)
        for record in unpack_links(report.links)[:1]:  # a notice is about one link
            self._react(node, record.hop)

    def _react(self, node: int, hop: int) -> None:
        """One of a node's links has changed sharply. Attend at once to those who go that way."""
        now = self.router.now
        # A noisy link that many connections share must not have them all reviewed without pause.
        rest_s = k.TICK_S * (2 * len(self._connections) // k.REVIEWS_A_SECOND)
        if not rest_s:
            self._finder.forget()
        for connection in list(self._connections.values()):
            paths = [way.path for way in connection.ways()]
            if any(hop in path and (node, hop) in edges_of(path) for path in paths):
                self._lanes.repair(connection)
                self._tick_in(connection, max(0.0, connection.ticked_at + rest_s - now))
            elif not connection.lanes and connection.is_busy(now):
                connection.next_search_at = min(connection.next_search_at, now + k.TICK_S)
                if stale := self._connect(connection):
                    self._prober.ask(connection, connection.candidate(stale), 0.0)

    def _on_proposal(self, destination: int, class_id: int, paths: list[Path]) -> None:
        if connection := self._connections.get((destination, class_id)):
            connection.proposals = paths[:2]

    def _tick_in(self, connection: Connection, delay_s: float) -> None:
        if connection.timer:
            connection.timer.cancel()
        connection.timer = self.router.after(delay_s, lambda: self._tick(connection))

    def _tick(self, connection: Connection) -> None:
        router, now, lanes = self.router, self.router.now, self._lanes
        elapsed_s, connection.ticked_at = min(now - connection.ticked_at, k.BUSY_FOR_S), now
        if connection.lanes:
            connection.meter(router)
        if now - connection.active_at > self.parameters.idle_s:
            self._close(connection)
            return
        self._refresh()
        lanes.repair(connection)
        wait_s, ways = math.inf, [lane.way for lane in connection.lanes]
        if ways:
            self._prober.watch(connection, elapsed_s)
        if connection.is_busy(now):
            if any(self._pool.along(w.path) and not self._prober.is_silent(w) for w in ways):
                connection.searches = 0
            elif not ways or not k.TICK_S <= now - connection.worked_at <= k.SILENCE_S:
                self._explorer.search(connection)  # a brief outage needs only its first search
            if ways:
                wait_s = lanes.review(connection)
                self._explorer.explore(connection, elapsed_s)
                self._pose(connection)
        self._tick_in(connection, self._tick_interval_s(connection, wait_s))

    def _tick_interval_s(self, connection: Connection, wait_s: float) -> float:
        now, share_s = self.router.now, len(self._connections) / k.REVIEWS_A_SECOND
        is_awaiting = any(way.unanswered > 1 for way in connection.ways())
        is_young = now - connection.opened_at < k.SETTLE_S
        if wait_s < k.TICK_S or is_awaiting or is_young:
            return max(1e-3, min(wait_s, k.TICK_S)) * max(1.0, 2 * share_s)
        is_trickle = connection.pps < k.WINDOW_PACKETS
        interval_s = max(k.SILENCE_S if is_trickle else k.TICK_S, min(1.0, share_s), share_s / 2.5)
        # Calm ticks fall together, as waking costs more than a tick.
        return round((now + interval_s) / k.TICK_S * 2) * k.TICK_S / 2 - now

    def _refresh(self) -> None:
        """Bring this node's own links and traffic into the pool, and let old news out."""
        router, pool, now = self.router, self._pool, self.router.now
        if now - self._refreshed_at < k.TICK_S / 2 * (1 + len(router.links) // 50):
            return
        self._refreshed_at = now
        rates_bps: dict[Path, float] = defaultdict(float)
        for connection in self._connections.values():
            for lane in connection.lanes:
                rates_bps[lane.path] += lane.rate_bps * connection.is_busy(now)
        pool.commit(rates_bps, afresh=True)
        for link in router.links.values():
            if link.up:
                pool.absorb_own(link)
        if now - self._expired_at >= k.FORGET_S / 10:
            self._expired_at = now
            pool.expire(now - k.FORGET_S)
            self._finder.forget()

    def _pose(self, connection: Connection) -> None:
        """Give the GA the links near a route whose best path no shortest-path search can find."""
        rules = self.router.classes[connection.class_id]
        if self._ga.wants_problem(connection.destination, rules):
            forecast, entries = self._finder.forecast(connection), self._pool.entries
            tree = self._finder.tree(Forecast(self._pool, rules), self.router.id)
            links = (
                (node, hop, *forecast.link((node, hop), entry)[:2])
                for node in tree
                for hop, entry in entries.get(node, {}).items()
                if entry.record.up
            )
            paths = [way.path for way in connection.ways()]
            self._ga.pose(connection.destination, rules, links, paths)

    def _close(self, connection: Connection) -> None:
        if connection.timer:
            connection.timer.cancel()
        self._lanes.withdraw(connection)
        del self._connections[connection.destination, connection.class_id]

    def on_reload(self) -> None:
        router = self.router
        super().on_reload()
        self._pool.expire(router.now - k.FORGET_S)
        self._finder.forget()
        self._ga.reset()
        for connection in list(self._connections.values()):
            if connection.destination in router.names and connection.class_id in router.classes:
                self._lanes.repair(connection)
                self._lanes.install(connection)
            else:
                self._close(connection)

    # Looking inside

    def routes(self) -> list[RouteInUse]:
        return [self._route(each) for each in self._connections.values() if each.lanes]

    def _route(self, connection: Connection) -> RouteInUse:
        way, route = connection.lanes[0].way, connection.route
        in_use = [each.path for each in connection.in_use()]
        details = {
            "found_by": way.found_by,
            "switches": connection.switches,
            "paths": [path_names(self.router, path) for path in in_use],
            "spare_paths": [path_names(self.router, p) for p in route.paths if p not in in_use],
            "protected": route.protected,
        }
        quality = self._pool.quality(way.path)
        return RouteInUse(connection.destination, connection.class_id, way.path, quality, details)

    def state_size(self) -> int:
        kept = sum(1 + len(each.candidates) for each in self._connections.values())
        return kept + self._pool.size + super().state_size() + self._ga.size()

    def inspect(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any] | None:
        if topic == "state":
            return {
                "connections": len(self._connections),
                "pooled_hops": self._pool.size,
                "visited_nodes": len(self._pool.visited_at),
                "learned": self.learner.size(),
            }
        if topic == "explain":
            selection = Selection(self.router, arguments)
            if selection.destination is None:
                raise InputError("name the destination to explain")
            chosen = [c for (d, i), c in self._connections.items() if selection.has(i, d)]
            forecast = self._finder.forecast
            return {"explanations": [explain(self.router, c, forecast(c)) for c in chosen]}
        return self.learner.inspect(topic, arguments) or self._ga.inspect(topic, arguments)
