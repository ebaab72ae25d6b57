"""What every node does for other sources: steers their packets, and reports on its own links."""

from abc import abstractmethod
from typing import Any

from msgspec.structs import replace

from cpnd.routing.base import RELAYS_LAST, Algorithm, Link, Router, Stamped
from cpnd.routing.cpn import constants as k
from cpnd.routing.cpn.packets import (
    MAX_REPORTED_LINKS,
    OF_FLOOD,
    OF_PROBE,
    OF_SMART,
    Ack,
    Flood,
    Notice,
    Report,
    Smart,
    report_of,
)
from cpnd.routing.cpn.parameters import CpnParameters
from cpnd.routing.goals import in_series, make_quality
from cpnd.routing.learning import Learner
from cpnd.routing.paths import MAX_HOPS, NODE_MASK, Path, has_loop, hop_back
from cpnd.routing.policy import permitted_links
from cpnd.routing.tables import LruTable, TokenBucket


class Relay(Algorithm):
    """Its subclass is the source, which is given what comes back to this node."""

    parameters: CpnParameters

    def __init__(self, router: Router, parameters: CpnParameters) -> None:
        super().__init__(router, parameters)
        self.learner = Learner(router)
        # By source and serial: the fewest hops of any copy, the copies acted on, and when.
        self._floods: LruTable[tuple[int, int], tuple[int, int, float]] = LruTable(k.MAX_FLOODS)
        self._flood_budget = TokenBucket(*k.FLOODS_PASSED)
        self._lingering = TokenBucket(*k.TRIALS)
        self._listeners: dict[int, LruTable[int, tuple[Path, float]]] = {}  # by hop, then source
        self._notice_budgets: dict[int, TokenBucket] = {}

    @abstractmethod
    def _on_ack(self, ack: Ack) -> None: ...

    @abstractmethod
    def _on_report(self, node: int, report: Report) -> None: ...

    def state_size(self) -> int:
        return len(self._floods) + sum(map(len, self._listeners.values())) + self.learner.size()

    def on_message(self, link: Link, message: Any) -> None:
        if isinstance(message, Ack):
            self._pass_ack(link, message)
        elif isinstance(message, Notice):
            self._pass_notice(link, message)
        elif not self._came_over(link, message.path):
            self.router.drop("off_route")
        elif isinstance(message, Smart):
            self.steer(message)
        else:
            self.spread(message)

    def _came_over(self, link: Link, path: Path) -> bool:
        return (
            len(path) > 1
            and path[0] <= NODE_MASK
            and path[-1] & NODE_MASK == self.router.id
            and hop_back(path[-2], path[-1]) == link.hop
            and not has_loop(path)
        )

    def _came_back_over(self, link: Link, path: Path, position: int) -> bool:
        is_here = 0 <= position < len(path) - 1 and path[position] & NODE_MASK == self.router.id
        return is_here and path[position + 1] == link.hop

    def _ways_on(self, path: Path, class_id: int, destination: int) -> list[Link]:
        router, visited = self.router, {hop & NODE_MASK for hop in path}
        if len(path) > MAX_HOPS:
            return []
        links = [link for link in router.links.values() if link.up and link.peer not in visited]
        return permitted_links(router, links, class_id, path[0], destination)

    # Searching

    def steer(self, smart: Smart) -> None:
        router, path, guide = self.router, smart.path, smart.guide
        links = self._ways_on(path, smart.class_id, smart.destination)
        links = [link for link in links if _is_willing(link, smart.destination)]
        if self.parameters.neighbourhoods:
            awake = [e for e in router.links.values() if e.up and _is_willing(e, smart.destination)]
            for each in self._sample(awake, smart.destination, MAX_REPORTED_LINKS):
                router.wake(each)
        if smart.destination == router.id or not links or len(path) > smart.max_hops:
            ack = Ack(OF_SMART, smart.class_id, smart.destination, path, [])
            if self._lingering.take(router.now):
                router.after(k.LINGER_S, lambda: self._answer(ack))
            else:
                self._answer(ack)
            return
        link = router.links.get(guide[0]) if guide else None
        if link is None or link not in links:
            guide, last = (), [link for link in links if link.peer == smart.destination]
            if last and router.random.random() < k.STRAIGHT_IN:
                links = last
            explore = self.parameters.explore_percent / 100
            link = self.learner.choose(smart.class_id, smart.destination, links, explore)
        router.send(link, replace(smart, path=(*path, link.hop), guide=guide[1:]))

    def spread(self, flood: Flood) -> None:
        """The first copy to reach a node came by the fastest path, so only that one goes on."""
        router, path = self.router, flood.path
        while self._floods and next(iter(self._floods.values()))[2] < router.now - k.FLOOD_MEMORY_S:
            self._floods.popitem(last=False)
        fewest, copies, _ = self._floods.get((path[0], flood.serial), (MAX_HOPS + 2, 0, 0.0))
        arrived = flood.destination == router.id
        shorter = flood.by_hops and len(path) < fewest and copies < k.MAX_KEPT
        if copies >= (k.ANSWERS_PER_FLOOD if arrived else 1) and not shorter:
            return
        if not self._flood_budget.take(router.now):
            router.drop("flood_rate")
            return
        self._floods[path[0], flood.serial] = (min(fewest, len(path)), copies + 1, router.now)
        if arrived:
            self._answer(Ack(OF_FLOOD, flood.class_id, flood.destination, path, []))
            return
        links, end = self._ways_on(path, flood.class_id, flood.destination), flood.destination
        self._pass_flood(
            flood, [each for each in links if each.peer == end or not each.peer_relays]
        )
        # Any other way must answer first, or traffic would set out by one of these.
        if last := [each for each in links if each.peer != end and each.peer_relays == RELAYS_LAST]:
            router.after(k.LAST_RESORT_S, lambda: self._pass_flood(flood, last))

    def _pass_flood(self, flood: Flood, links: list[Link]) -> None:
        for link in self._sample(links, flood.destination, flood.fan_out):
            self.router.send(link, replace(flood, path=(*flood.path, link.hop)))

    def _sample(self, links: list[Link], destination: int, count: int) -> list[Link]:
        """Those to the destination, then half of the fastest and half at random."""
        if len(links) <= count:
            return links
        links = sorted(
            links, key=lambda e: (e.peer != destination, e.peer_relays, e.quality.delay_ms)
        )
        fastest = (count + 1) // 2
        return links[:fastest] + self.router.random.sample(links[fastest:], count - fastest)

    # Acknowledging

    def on_stamped(self, packet: Stamped) -> None:
        head = (OF_PROBE, packet.class_id, self.router.id, packet.path)
        received = self.router.received_on(packet.path[0], packet.tag)
        self._answer(Ack(*head, [], packet.sequence, received))

    def _answer(self, ack: Ack) -> None:
        if len(ack.path) > 1:
            self._pass_back(ack, None)

    def _pass_ack(self, link: Link, ack: Ack) -> None:
        router, path = self.router, ack.path
        position = len(path) - 1 - len(ack.reports)
        if not self._came_back_over(link, path, position):
            router.drop("off_route")
            return
        if ack.kind == OF_PROBE:
            self._listen(link.hop, path[: position + 1])
            if router.now - link.measured_at > k.FRESH_S:
                router.wake(link)  # or the source could never move to a path of resting links
        if path[-1] & NODE_MASK == ack.destination:
            beyond = make_quality(*(ack.onward or (0.0, 0.0, 0.0)), len(ack.reports) - 1)
            quality = in_series([link.quality, beyond])
            ack.onward = quality[:3]
            self.learner.learn(ack.class_id, ack.destination, link.hop, quality, relative=True)
        if position:
            self._pass_back(ack, link)
        else:
            self._on_ack(ack)

    def _pass_back(self, ack: Ack, taken: Link | None) -> None:
        router, links, complete = self.router, [taken] if taken else [], False
        wants_all = ack.kind != OF_PROBE and self.parameters.neighbourhoods
        if wants_all and sum(len(report.links) for report in ack.reports) < k.MAX_ACK_BYTES:
            others = [link for link in router.links.values() if link.up and link is not taken]
            complete = len(others) < MAX_REPORTED_LINKS
            links += self._sample(others, ack.destination, MAX_REPORTED_LINKS - 1)
        ack.reports.append(report_of(links, router.stamp(), router.now, complete))
        self._send_back(ack.path, len(ack.path) - len(ack.reports), ack)

    def _send_back(self, path: Path, position: int, message: Ack | Notice) -> None:
        if link := self.router.links.get(hop_back(path[position - 1], path[position])):
            self.router.send(link, message, urgent=True)
        else:
            self.router.drop("no_next_link")

    # Notices

    def _listen(self, hop: int, way_here: Path) -> None:
        if len(way_here) > 1 and hop in self.router.links:
            if hop not in self._listeners:
                self._listeners[hop] = LruTable(k.MAX_LISTENERS)
                self._notice_budgets[hop] = TokenBucket(*k.NOTICES)
            self._listeners[hop][way_here[0]] = (way_here, self.router.now)

    def _tell_listeners(self, link: Link, changed_state: bool) -> None:
        now = self.router.now
        if link.hop not in self._listeners or not self.parameters.notices:
            return
        if changed_state or self._notice_budgets[link.hop].take(now):
            oldest = now - (k.FORGET_S if changed_state else k.LISTEN_S)
            for way_here, heard_at in self._listeners[link.hop].values():
                if heard_at >= oldest:
                    self._notify(way_here, link)

    def on_stranded(self, packet: Stamped) -> None:
        way_here, hop = packet.path[: packet.position + 1], packet.path[packet.position + 1]
        if packet.position and self.parameters.notices:
            self._listen(hop, way_here)
            self._notify(way_here, self.router.links.get(hop) or Link(hop, hop & NODE_MASK))

    def _notify(self, way_here: Path, link: Link) -> None:
        router, position = self.router, len(way_here) - 1
        router.count("notices")
        report = report_of([link], router.stamp(), router.now)
        self._send_back(way_here, position, Notice(way_here, position - 1, report))

    def _pass_notice(self, link: Link, notice: Notice) -> None:
        path, position = notice.path, notice.position
        if not self._came_back_over(link, path, position):
            self.router.drop("off_route")
        elif position:
            self._send_back(path, position, Notice(path, position - 1, notice.report))
        else:
            self._on_report(path[-1] & NODE_MASK, notice.report)

    def on_reload(self) -> None:
        for hop in self._listeners.keys() - self.router.links.keys():
            del self._listeners[hop], self._notice_budgets[hop]


def _is_willing(link: Link, destination: int) -> bool:
    """A backup may be metered, and so may a node that would rather not relay."""
    return not link.backup and (link.peer == destination or not link.peer_relays)
