"""Makes sense of the rules that a switch already has when it connects.

The rules are the engine's only lasting state. A flow's first rule, followed link by link to its
last, gives back the flow, its path, its tag and where its two hosts are.
"""

from cpnd.sdn.context import Context
from cpnd.sdn.fabric.hosts import Hosts
from cpnd.sdn.fabric.switch import Switch
from cpnd.sdn.fabric.topology import Link, Path, Port, Topology
from cpnd.sdn.flows.classes import Classifier, hosts_of
from cpnd.sdn.flows.flow import TAGS, Flow, Route, other_tag
from cpnd.sdn.flows.table import Flows
from cpnd.sdn.openflow.messages import UNTAGGED, DeleteRule, Match, Rule, Slot
from cpnd.sdn.tasks import spawn

PATIENCE_S = 10  # for the rest of a path to appear; Open vSwitch dials at least every 8 s
RETRY_S = 0.2
FLOWS_AT_ONCE, BREAK_S = 128, 0.005  # probes must not wait for a large takeover

_Rules = dict[tuple[int, Slot], Rule]  # by switch and slot


class Takeover:
    def __init__(
        self,
        context: Context,
        topology: Topology,
        flows: Flows,
        hosts: Hosts,
        classifier: Classifier,
    ) -> None:
        self._context, self._topology, self._flows = context, topology, flows
        self._hosts, self._classifier = hosts, classifier
        self._found: dict[Match, _Rules] = {}
        self._listed_at: dict[int, float] = {}
        self._is_running = False

    def reconcile(self, switch: Switch, rules: tuple[Rule, ...]) -> None:
        """Delete what is out of date, restore what is missing, and note what is unknown."""
        self._listed_at[switch.id] = self._context.now
        for rule in rules:
            flow = self._flows.by_match.get(rule.slot.match)
            if rule.cookie not in self._classifier.by_cookie:
                switch.send(DeleteRule(rule.slot))
            elif flow is None:
                self._note(switch.id, rule)
            elif (switch.id, rule.slot) not in _slots(flow):
                switch.send(DeleteRule(rule.slot))
        held = set(rules)
        for flow in list(self._flows.by_match.values()):
            if any(at == switch.id and rule not in held for at, rule in flow.rules()):
                spawn(self._flows.installer.restore(flow, switch.id))
        if not self._is_running:
            spawn(self._run())

    def _note(self, switch: int, rule: Rule) -> None:
        match = rule.slot.match
        if match in self._found or len(self._found) < self._context.parameters.max_flows:
            self._found.setdefault(match, {})[switch, rule.slot] = rule
        elif rule.slot.tag == UNTAGGED:  # nobody would look after it
            self._topology.switches[switch].send(DeleteRule(rule.slot))

    def forget_rule(self, switch: int, slot: Slot) -> None:
        self._found.get(slot.match, {}).pop((switch, slot), None)

    def forget_switch(self, switch: int) -> None:
        self._listed_at.pop(switch, None)
        for rules in self._found.values():
            for key in [key for key in rules if key[0] == switch]:
                del rules[key]

    async def _run(self) -> None:
        self._is_running = True
        while self._found:
            for count, (match, rules) in enumerate(list(self._found.items()), 1):
                if count % FLOWS_AT_ONCE == 0:
                    await self._context.timers.sleep(BREAK_S)
                if not rules or match in self._flows.by_match or self._resolve(match, rules):
                    del self._found[match]
            await self._context.timers.sleep(RETRY_S)
        self._is_running = False

    def _resolve(self, match: Match, rules: _Rules) -> bool:
        """Returns whether the flow is settled. Rules without a first one are left to idle out."""
        sender, receiver = hosts_of(match)
        for (switch, slot), first in rules.items():
            source = Port(switch, slot.in_port)
            if slot.tag != UNTAGGED or self._hosts.ports.get(sender, source) != source:
                continue
            traffic_class = self._classifier.by_cookie[first.cookie]
            path, end = self._follow(rules, switch, first)
            if end and self._hosts.ports.get(receiver, end) == end:
                self._hosts.learn(sender, source)
                self._hosts.learn(receiver, end)
                if flow := self._flows.add(match, traffic_class, source, end):
                    self._adopt(flow, Route(path, first.out_tag or TAGS[0]), rules)
                return flow is not None
            if self._context.now - self._listed_at[switch] < PATIENCE_S:
                continue
            if end := self._hosts.ports.get(receiver) or self._last_port(rules):
                tag = other_tag(first.out_tag)
                if self._flows.open(match, traffic_class, source, end, tag):
                    self._hosts.learn(sender, source)
                    self._hosts.learn(receiver, end)
                    return True
        return False

    def _follow(self, rules: _Rules, switch: int, rule: Rule) -> tuple[Path, Port | None]:
        """The path from this rule, and the port where it ends if no piece is missing."""
        path: list[Link] = []
        visited, tag = {switch}, rule.out_tag
        while rule.out_tag != UNTAGGED:
            link = self._topology.link_from(Port(switch, rule.out_port))
            if link is None or link.target.switch in visited or tag not in TAGS:
                return (), None
            switch = link.target.switch
            following = rules.get((switch, Slot(rule.slot.match, link.target.number, tag)))
            if following is None:
                return (), None
            rule = following
            path.append(link)
            visited.add(switch)
        return tuple(path), Port(switch, rule.out_port)

    def _last_port(self, rules: _Rules) -> Port | None:
        ends = (Port(at, rule.out_port) for (at, _), rule in rules.items() if not rule.out_tag)
        return next(ends, None)

    def _adopt(self, flow: Flow, route: Route, rules: _Rules) -> None:
        flow.route = route
        flow.moved_at = self._context.now
        self._context.counters["flows_taken_over"] += 1
        own = _slots(flow)
        if rest := [(at, rule) for (at, slot), rule in rules.items() if (at, slot) not in own]:
            self._flows.installer.drain(flow, rest, route.path)  # it died while moving this flow
        self._flows.watch(flow)


def _slots(flow: Flow) -> set[tuple[int, Slot]]:
    placed = (*flow.rules(), *flow.draining, *(flow.arriving or ()))
    return {(switch, rule.slot) for switch, rule in placed}
