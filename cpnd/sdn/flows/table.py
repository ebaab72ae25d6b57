"""All flows, from the first packet to the idle timeout, and their way round failures."""

import itertools
from functools import partial

from cpnd.routing.tables import TokenBucket
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.hosts import Hosts
from cpnd.sdn.fabric.monitor import Monitor
from cpnd.sdn.fabric.topology import Link, Path, Port, Topology
from cpnd.sdn.flows.classes import Classifier, TrafficClass, neighbour_matches
from cpnd.sdn.flows.flow import TAGS, Flow
from cpnd.sdn.flows.installer import Installer
from cpnd.sdn.flows.search import ROUNDS_PER_S, Search
from cpnd.sdn.openflow.frames import Frame
from cpnd.sdn.openflow.messages import Match, PacketOut, Slot
from cpnd.sdn.tasks import spawn

MAX_WAITING_FRAMES = 64  # of one flow
MAX_WAITING_BYTES = 16 << 20  # of all flows
RESTORE_INTERVAL_S = 1  # a switch's cache may miss a new rule for a moment; that needs no repair
REVIEW_INTERVAL_S = 0.5
REVIEWS_AT_ONCE = 256
ABSENT_SWITCH_S = 300  # then the flows that begin or end there are forgotten


class Flows:
    def __init__(
        self,
        context: Context,
        topology: Topology,
        monitor: Monitor,
        hosts: Hosts,
        classifier: Classifier,
    ) -> None:
        self._context, self._topology, self._monitor = context, topology, monitor
        self._hosts, self._classifier = hosts, classifier
        self.installer = Installer(context, topology, monitor, self.review)
        self.by_match: dict[Match, Flow] = {}
        self.searches: dict[Flow, Search] = {}
        self._numbers = itertools.count(1)
        self._rounds = TokenBucket(ROUNDS_PER_S, ROUNDS_PER_S)
        self._waiting_bytes = 0
        self._stranded: dict[Flow, float] = {}  # those that have no path, and since when
        context.timers.every(REVIEW_INTERVAL_S, self._review_stranded)

    def handle_frame(self, frame: Frame, port: Port, destination: Port) -> None:
        """A host's frame that no rule matched."""
        classified = self._classifier.classify(frame)
        if classified is None:
            self._context.drop("malformed_packet")
            return
        match, traffic_class = classified
        flow = self.by_match.get(match)
        if flow is None:
            if not (flow := self.open(match, traffic_class, port, destination)):
                return
            self._open_neighbour_flows(flow, frame.ethertype)
        if flow.route is None:
            self._hold(flow, frame)
        else:
            self._restore(flow, port.switch)
            self._send(flow, frame)

    def handle_stray(self, frame: Frame, port: Port) -> None:
        """A frame that met no rule in the middle of its path."""
        self._context.counters["strays"] += 1
        classified = self._classifier.classify(frame)
        if classified and (flow := self.by_match.get(classified[0])):
            self._restore(flow, port.switch)
        self._hosts.deliver(frame, port)

    def add(
        self, match: Match, traffic_class: TrafficClass, source: Port, destination: Port
    ) -> Flow | None:
        if len(self.by_match) >= self._context.parameters.max_flows:
            self._context.drop("flow_limit")
            return None
        flow = Flow(next(self._numbers), match, traffic_class, source, destination)
        self.by_match[match] = flow
        return flow

    def open(
        self,
        match: Match,
        traffic_class: TrafficClass,
        source: Port,
        destination: Port,
        tag: int = TAGS[0],
    ) -> Flow | None:
        """Begin a flow on the path with the fewest hops."""
        if not (flow := self.add(match, traffic_class, source, destination)):
            return None
        path = self._shortest_path(flow)
        if path is None or any(self._is_refusing(end) for end in flow.ends):
            self._context.drop("no_path" if path is None else "rule_refused")
            del self.by_match[match]
            return None
        spawn(self._begin(flow, path, tag))
        return flow

    def _open_neighbour_flows(self, flow: Flow, ethertype: int) -> None:
        """Hosts keep checking their neighbours, and that too must work without the controller."""
        ends = list(zip(flow.hosts, (flow.source, flow.destination), strict=True))
        for (sender, source), (receiver, destination) in (ends, ends[::-1]):
            for match in neighbour_matches(sender, receiver, ethertype):
                if match not in self.by_match:
                    self.open(match, self._classifier.default, source, destination)

    async def _begin(self, flow: Flow, path: Path, tag: int) -> None:
        is_installed = await self.installer.move(flow, path, tag)
        waiting, flow.waiting = flow.waiting, []
        for frame in waiting:
            self._waiting_bytes -= len(frame.payload)
            if is_installed:
                self._send(flow, frame)
            else:
                self._context.drop("rule_refused")
        if is_installed:
            self.watch(flow)
        else:
            self.end(flow)

    def watch(self, flow: Flow) -> None:
        """Look after a flow whose route is in place."""
        if flow.path and not flow.is_neighbour_traffic:
            search = Search(self._context, self._topology, self._monitor, flow, self._move)
            self.searches[flow] = search
            spawn(search.run(self._rounds))
        self.review(flow)

    def _hold(self, flow: Flow, frame: Frame) -> None:
        if len(flow.waiting) >= MAX_WAITING_FRAMES or self._waiting_bytes >= MAX_WAITING_BYTES:
            self._context.drop("queue_full")
        else:
            flow.waiting.append(frame)
            self._waiting_bytes += len(frame.payload)

    def _send(self, flow: Flow, frame: Frame) -> None:
        datapath_id, rule = flow.rules()[0]
        if switch := self._topology.switches.get(datapath_id):
            switch.send(PacketOut(frame.to_bytes(rule.out_tag), (rule.out_port,)))

    def _restore(self, flow: Flow, switch: int) -> None:
        if self._context.now - flow.restored_at > RESTORE_INTERVAL_S:
            spawn(self.installer.restore(flow, switch))

    def handle_removal(self, switch: int, slot: Slot, idle: bool) -> None:
        flow = self.by_match.get(slot.match)
        if flow is None or (switch, slot) not in [(at, rule.slot) for at, rule in flow.rules()]:
            return
        if idle and not slot.tag:
            self.end(flow)
        else:
            spawn(self.installer.restore(flow, switch))

    def handle_link_change(self, link: Link) -> None:
        if not self._topology.has(link):
            self._monitor.gauge(link).skip_counters()
            for flow in [flow for flow in self.by_match.values() if link in flow.path]:
                # A failed switch takes several links with it; let all of them go first.
                self._context.timers.after(0, partial(self.review, flow))

    def handle_jump(self, link: Link) -> None:
        for flow, search in self.searches.items():
            if link in flow.path or link.reverse in flow.path:
                search.alarm()

    def review(self, flow: Flow) -> None:
        """Move a flow whose path has failed, or is no longer allowed."""
        if flow.ended or flow.route is None or flow.arriving is not None:
            return
        is_intact = self._topology.is_intact(flow.path)
        if is_intact and all(map(flow.link_filter(), flow.path)):
            self._stranded.pop(flow, None)
            return
        self._stranded.setdefault(flow, self._context.now)
        if (is_intact and flow.draining) or any(self._is_refusing(end) for end in flow.ends):
            return
        search = self.searches.get(flow)
        if path := (search and search.likely_best()) or self._shortest_path(flow):
            spawn(self._move(flow, path))
            if search and not is_intact:
                search.alarm()

    def _review_stranded(self) -> None:
        for flow, since in list(itertools.islice(self._stranded.items(), REVIEWS_AT_ONCE)):
            self._stranded[flow] = self._stranded.pop(flow)  # to the back of the queue
            is_cut_off = any(end not in self._topology.switches for end in flow.ends)
            if is_cut_off and self._context.now - since > ABSENT_SWITCH_S:
                self.end(flow, keep_rules=True)  # the switch may still be forwarding
            else:
                self.review(flow)

    async def _move(self, flow: Flow, path: Path) -> bool:
        is_moved = await self.installer.move(flow, path)
        if is_moved:
            flow.moves += 1
            self._context.counters["path_changes"] += 1
        self._context.timers.after(0, partial(self.review, flow))
        return is_moved

    def _shortest_path(self, flow: Flow) -> Path | None:
        permitted = flow.link_filter()
        return self._topology.best_path(
            *flow.ends, lambda link: permitted(link) and not self._is_refusing(link.target.switch)
        )

    def _is_refusing(self, datapath_id: int) -> bool:
        switch = self._topology.switches.get(datapath_id)
        return switch is None or switch.refusing_until > self._context.now

    def end_host(self, mac: bytes) -> None:
        for flow in [flow for flow in self.by_match.values() if mac in flow.hosts]:
            self.end(flow)

    def end(self, flow: Flow, keep_rules: bool = False) -> None:
        if flow.ended:
            return
        flow.ended = True
        del self.by_match[flow.match]
        self.searches.pop(flow, None)
        self._stranded.pop(flow, None)
        if not keep_rules:
            self.installer.remove(flow)
