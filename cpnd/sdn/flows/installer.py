"""Puts paths into switches without losing a packet (section VII of the paper)."""

from collections.abc import Callable, Iterable

from cpnd.sdn.context import Context
from cpnd.sdn.fabric.monitor import FIRST_PATIENCE_S, Monitor
from cpnd.sdn.fabric.topology import Path, Topology
from cpnd.sdn.flows.flow import TAGS, Flow, Placed, Route, other_tag
from cpnd.sdn.openflow.messages import AddRule, Barrier, DeleteRule, ModifyRule, Request, Rule

# Open vSwitch answers a barrier a moment before its cache of packets' fates has caught up.
SETTLE_S = 0.05
REFUSAL_PAUSE_S = 10
LATER_RULES_EXTRA_IDLE_S = 5  # so that the first rule is the first to expire
NEIGHBOUR_IDLE_S = 300  # well over the minute within which Linux checks a neighbour again


class Installer:
    """`on_drained` is told when a flow is free to move again."""

    def __init__(
        self,
        context: Context,
        topology: Topology,
        monitor: Monitor,
        on_drained: Callable[[Flow], None],
    ) -> None:
        self._context, self._topology, self._monitor = context, topology, monitor
        self._on_drained = on_drained

    async def move(self, flow: Flow, path: Path, tag: int = TAGS[0]) -> bool:
        """Install a path from its last switch to its first. `tag` is for a flow's first route.

        Whatever still drains is deleted first, as the new route needs its tag.
        """
        old = flow.route
        route = Route(path, other_tag(old.tag) if old else tag)
        first, *later = flow.arriving = flow.rules(route)
        self._delete(flow.draining)
        flow.draining = []
        is_ready = await self._add_backwards(flow, later)
        if is_ready and old and self._topology.is_intact(old.path):
            await self._context.timers.sleep(SETTLE_S)
        # A modification keeps the rule's idle timer running, which an addition would restart.
        switch_over = ModifyRule(first[1]) if old else self._addition(flow, first[1])
        is_done = is_ready and not flow.ended and await self._commit(first[0], switch_over)
        flow.arriving = None
        if flow.ended:
            return False
        if not is_done:
            # A first switch that vanished may have obeyed. Then the rules must stay, and idle out.
            if not is_ready or first[0] in self._topology.switches:
                self._delete(later)
            return False
        flow.route = route
        flow.moved_at = flow.restored_at = self._context.now
        if old:
            self.drain(flow, flow.rules(old)[1:], old.path)
        return True

    async def _add_backwards(self, flow: Flow, rules: list[Placed]) -> bool:
        for switch, rule in reversed(rules):
            if flow.ended or not await self._commit(switch, self._addition(flow, rule)):
                return False
        return True

    def drain(self, flow: Flow, rules: list[Placed], path: Path) -> None:
        """Delete rules once the packets on `path` have had twice the time that they need."""
        gauges = map(self._monitor.gauge, path)
        crossing_s = sum(g.delay_ms / 1e3 if g.is_known else FIRST_PATIENCE_S for g in gauges)
        flow.draining = rules

        def finish() -> None:
            if flow.draining is rules and not flow.ended:
                flow.draining = []
                self._delete(rules)
                self._on_drained(flow)

        self._context.timers.after(self._context.parameters.drain_s + 2 * crossing_s, finish)

    async def restore(self, flow: Flow, switch: int) -> None:
        """Put back a rule that a switch has lost."""
        flow.restored_at = self._context.now
        for holder, rule in flow.rules():
            if holder == switch and flow.arriving is None:
                self._context.counters["rules_restored"] += 1
                await self._commit(switch, self._addition(flow, rule))

    def remove(self, flow: Flow) -> None:
        self._delete([*flow.rules(), *flow.draining, *(flow.arriving or ())])

    def _addition(self, flow: Flow, rule: Rule) -> AddRule:
        idle_s = self._context.parameters.idle_s
        if flow.is_neighbour_traffic:
            idle_s = max(idle_s, NEIGHBOUR_IDLE_S)
        return AddRule(rule, idle_s + (LATER_RULES_EXTRA_IDLE_S if rule.slot.tag else 0))

    async def _commit(self, datapath_id: int, request: Request) -> bool:
        switch = self._topology.switches.get(datapath_id)
        if switch is None:
            return False
        if not (is_done := await switch.commit(request)):
            switch.refusing_until = self._context.now + REFUSAL_PAUSE_S
        return is_done

    def _delete(self, rules: Iterable[Placed]) -> None:
        for datapath_id, rule in rules:
            if switch := self._topology.switches.get(datapath_id):
                switch.send(DeleteRule(rule.slot))
                switch.send(Barrier())  # or a later addition could overtake it
