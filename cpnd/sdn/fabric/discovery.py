"""Finds links with LLDP, tells hosts' ports from switches', and holds down links that flap."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from cpnd.routing.tables import LruTable
from cpnd.sdn.context import Context
from cpnd.sdn.fabric.switch import MAX_PORTS, Switch
from cpnd.sdn.fabric.topology import Link, Port, Topology
from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow.messages import MAX_PORT, PacketOut, PortState

LISTEN_S = 0.6  # a new port carries no host's traffic until LLDP has had this long to cross it
FIRST_ANNOUNCEMENTS_S = (0.2, 1.0, 3.0)  # after the one at once, which a lossy link may drop
MAX_LLDP_AGE_S = 10
MISSED_ANNOUNCEMENTS = 3
RETRY_S = 1  # between LLDP frames on a port whose link has failed
FIRST_HOLD_DOWN_S, MAX_HOLD_DOWN_S = 1, 60
FORGIVE_S = 300
MAX_FAILURES_KEPT = 65_536


class _Failure(NamedTuple):
    at: float
    hold_down_s: float


class Discovery:
    """`on_change` is told of each link that comes or goes; `on_no_hosts` of a port without any."""

    def __init__(
        self,
        context: Context,
        topology: Topology,
        on_change: Callable[[Link], None],
        on_no_hosts: Callable[[Port], None],
    ) -> None:
        self._context, self._topology = context, topology
        self._on_change, self._on_no_hosts = on_change, on_no_hosts
        self._seen_at: dict[Link, float] = {}
        self._failures: LruTable[Link, _Failure] = LruTable(MAX_FAILURES_KEPT)
        context.timers.every(context.parameters.lldp_interval_s, self._refresh)
        context.timers.every(RETRY_S, self._retry)

    def set_port(self, switch: Switch, state: PortState, deleted: bool = False) -> None:
        number, before = state.number, switch.ports.get(state.number)
        if number > MAX_PORT or (before is None and len(switch.ports) >= MAX_PORTS):
            return
        was_up = before is not None and before.up
        switch.ports[number] = state
        if deleted:
            del switch.ports[number]
        if deleted or not state.up:
            switch.trunks.discard(number)
            switch.edges.discard(number)
            port = Port(switch.id, number)
            for link in [link for link in self._seen_at if port in link]:
                self.fail(link, "its port is down")
            self._on_no_hosts(port)
        elif not was_up:
            self.announce(switch, number)
            for delay_s in FIRST_ANNOUNCEMENTS_S:
                self._context.timers.after(
                    delay_s, partial(self._announce_unlinked, switch, number)
                )
            self._context.timers.after(LISTEN_S, partial(self._admit_hosts, switch, number))

    def forget_switch(self, switch: Switch) -> None:
        for link in list(self._seen_at):
            if switch.id in (link.source.switch, link.target.switch):
                self._remove(link)

    def announce(self, switch: Switch, number: int) -> None:
        if (port := switch.ports.get(number)) and port.up and switch.connected:
            context = self._context
            frame = frames.lldp(port.mac, switch.id, number, context.now, context.secret)
            context.counters["lldp_frames"] += 1
            switch.send(PacketOut(frame, (number,)))

    def handle_lldp(self, target: Port, frame: frames.Frame) -> None:
        now, topology = self._context.now, self._topology
        origin = frames.lldp_origin(frame, self._context.secret)
        if origin is None or now - origin[2] > MAX_LLDP_AGE_S:
            self._context.drop("foreign_lldp")
            return
        link = Link(Port(*origin[:2]), target)
        if not all(map(self._is_up, link)):
            return
        for end in link:
            switch = topology.switches[end.switch]
            if end.number not in switch.trunks:
                switch.trunks.add(end.number)
                switch.edges.discard(end.number)
                self._on_no_hosts(end)
        failure = self._failures.get(link)
        held_down = failure is not None and now < failure.at + failure.hold_down_s
        if held_down or link.source.switch == target.switch:
            return
        earlier = topology.link_from(link.source)
        self._seen_at[link] = now
        if earlier != link:
            if earlier:
                self._remove(earlier)
            topology.add(link)
            self._on_change(link)
            self._announce_unlinked(topology.switches[target.switch], target.number)

    def fail(self, link: Link, reason: str) -> None:
        if not self._topology.has(link):
            return
        now, last = self._context.now, self._failures.get(link)
        hold_down_s = 2 * last.hold_down_s if last and now - last.at < FORGIVE_S else 0
        self._failures[link] = _Failure(
            now, min(MAX_HOLD_DOWN_S, max(FIRST_HOLD_DOWN_S, hold_down_s))
        )
        self._context.counters["link_failures"] += 1
        self._context.log(f"link {self._topology.link_name(link)} has failed: {reason}")
        self._remove(link)

    def _remove(self, link: Link) -> None:
        del self._seen_at[link]
        self._topology.remove(link)
        self._on_change(link)

    def _is_up(self, port: Port) -> bool:
        switch = self._topology.switches.get(port.switch)
        return bool(switch and port.number in switch.ports and switch.ports[port.number].up)

    def _admit_hosts(self, switch: Switch, number: int) -> None:
        if self._is_up(Port(switch.id, number)) and number not in switch.trunks:
            switch.edges.add(number)

    def _announce_unlinked(self, switch: Switch, number: int) -> None:
        if self._topology.link_from(Port(switch.id, number)) is None:
            self.announce(switch, number)

    def _retry(self) -> None:
        for switch in self._topology.switches.values():
            for number in switch.trunks:
                self._announce_unlinked(switch, number)

    def _refresh(self) -> None:
        silence_s = (MISSED_ANNOUNCEMENTS + 0.5) * self._context.parameters.lldp_interval_s
        for link, seen_at in list(self._seen_at.items()):
            if self._context.now - seen_at > silence_s:
                self.fail(link, "LLDP no longer crosses it")
        for switch in self._topology.switches.values():
            for number in switch.ports:
                self.announce(switch, number)
