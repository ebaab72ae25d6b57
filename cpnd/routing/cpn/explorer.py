"""Keeps a source's hop pool fresh with smart packets, and floods when it has no path at all."""

import math

from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.connection import Connection
from cpnd.routing.cpn.finder import Finder
from cpnd.routing.cpn.packets import Flood, Smart
from cpnd.routing.cpn.scout import Scout
from cpnd.routing.paths import MAX_HOPS, Path, nodes_of
from cpnd.routing.policy import pinned_nodes
from cpnd.routing.tables import TokenBucket


class Explorer:
    def __init__(self, finder: Finder) -> None:
        self._router, self._pool = finder.router, finder.pool
        self._finder, self._relay = finder, finder.node
        self._floods, self._smart_packets = TokenBucket(*k.FLOODS), TokenBucket(*k.SMART_PACKETS)

    def search(self, connection: Connection) -> None:
        """Look for a destination that has no working path. Each failure lengthens the wait."""
        router, tries = self._router, connection.searches
        if router.now < connection.next_search_at or not self._floods.take(router.now):
            return
        first_s, eager_s, longest_s = k.RETRY_S
        growth = 1 << min(tries, 8)
        wait_s = min(eager_s if tries < k.EAGER_SEARCHES else longest_s, first_s * growth)
        connection.next_search_at, connection.searches = router.now + wait_s, tries + 1
        router.count("searches")
        if self._relay.parameters.flood:
            head = (connection.class_id, connection.destination, router.random.getrandbits(32))
            self._relay.spread(Flood(*head, (router.id,), k.FIRST_FAN_OUT * growth, tries > 0))
        else:
            for _ in range(k.FIRST_SMART_PACKETS):
                self._send(connection, (), MAX_HOPS)

    def explore(self, connection: Connection, elapsed_s: float) -> None:
        """Send up to `smart_pps`, as far as traffic and news pay for the links that they wake."""
        router, parameters, pool = self._router, self._relay.parameters, self._pool
        calm_s = router.now - max(pool.changed_at, connection.opened_at)
        curiosity = k.CURIOSITY * math.exp(-calm_s / k.FIRST_STEADY_S)
        earned = (k.LINKS_PER_PACKET * connection.pps + curiosity) * elapsed_s
        connection.link_credit = min(k.CURIOSITY, connection.link_credit + earned)
        connection.smart_credit += parameters.smart_pps * elapsed_s
        turns, connection.smart_credit = divmod(connection.smart_credit, 1)
        # Beyond this, a packet has lost its way, and reports on places that matter to no route.
        reach = min(MAX_HOPS, 2 * len(connection.lanes[0].path) + k.SLACK_HOPS)
        is_planned = parameters.revisit and parameters.explore_percent < 100
        for _ in range(int(turns)):
            if connection.link_credit < 0 or not self._smart_packets.take(router.now):
                return
            plan = self._plan(connection, reach) if is_planned else ()
            if is_planned and not plan:
                connection.smart_credit -= parameters.smart_pps * k.SILENCE_S  # look again later
                return
            nodes = nodes_of((router.id, *plan)) if plan else []
            connection.link_credit -= sum([pool.links_woken_at(node) for node in nodes])
            if not plan or router.random.random() < parameters.explore_percent / 100:
                self._send(connection, (), reach)
            else:
                pool.expect(nodes)
                self._send(connection, plan, min(reach, len(plan) + k.SLACK_HOPS))

    def _plan(self, connection: Connection, max_hops: int) -> Path:
        finder, path = self._finder, connection.lanes[0].path
        forecast, ends = finder.forecast(connection), (self._router.id, connection.destination)
        if not self._pool.steps(path) or pinned_nodes(forecast.rules, *ends):
            return ()
        out, back = finder.tree(forecast, ends[0]), finder.tree(forecast, ends[1])
        scout = Scout(forecast, path, out, back, self._router.now)
        return scout.plan(max_hops, connection.link_credit)

    def _send(self, connection: Connection, plan: Path, max_hops: int) -> None:
        self._router.count("smart_packets")
        head = (connection.class_id, connection.destination, (self._router.id,))
        self._relay.steer(Smart(*head, plan, max_hops))
