"""The controller, without I/O: switches' reports and timers go in, and requests come out."""

from collections.abc import Callable, Mapping
from random import Random
from typing import Any

from cpnd.sdn.context import Context
from cpnd.sdn.fabric.discovery import Discovery
from cpnd.sdn.fabric.hosts import Hosts
from cpnd.sdn.fabric.monitor import Monitor
from cpnd.sdn.fabric.switch import Connection, Switch
from cpnd.sdn.fabric.topology import Link, Port, Topology
from cpnd.sdn.flows.classes import Classifier
from cpnd.sdn.flows.flow import TAGS
from cpnd.sdn.flows.table import Flows
from cpnd.sdn.flows.takeover import Takeover
from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow import messages as m
from cpnd.sdn.settings import Settings
from cpnd.sdn.tasks import Timers, spawn
from cpnd.sdn.topics import Topics

ALIVE_CHECK_S = 1
TIMERS_PER_TURN = 32  # then the driver reads its sockets, where probes may be waiting


class Engine:
    """It reads `clock` at each use, since a probe's time must be that of its sending."""

    def __init__(
        self,
        settings: Settings,
        *,
        clock: Callable[[], float],
        random: Random,
        secret: bytes,
        log: Callable[[str], None],
    ) -> None:
        context = self._context = Context(settings.cre, Timers(clock), random, secret, log)
        topology = self._topology = Topology(settings.switch_names)
        classifier = Classifier(settings)
        self.counters = context.counters
        self._hosts = hosts = Hosts(context, topology, lambda mac: self._flows.end_host(mac))
        self._monitor = monitor = Monitor(
            context, topology, self._on_dead_link, lambda link: self._flows.handle_jump(link)
        )
        self._flows: Flows = Flows(context, topology, monitor, hosts, classifier)
        self._discovery = Discovery(
            context, topology, self._flows.handle_link_change, hosts.forget_port
        )
        self._takeover = Takeover(context, topology, self._flows, hosts, classifier)
        self._topics = Topics(context, topology, monitor, hosts, self._flows)
        context.timers.every(ALIVE_CHECK_S, self._check_switches)

    def connect(self, datapath_id: int, connection: Connection) -> Switch:
        """A switch has finished its handshake. It replaces any earlier one with the same id."""
        if earlier := self._topology.switches.get(datapath_id):
            earlier.connection.close("a new connection has the same datapath id")
            self.disconnect(earlier)
        switch = Switch(self._context, datapath_id, self._topology.name(datapath_id), connection)
        self._topology.switches[datapath_id] = switch
        spawn(self._greet(switch))
        return switch

    async def _greet(self, switch: Switch) -> None:
        if not await switch.commit(m.CatchMisses()):
            switch.connection.close("it refuses the table-miss rule")
            return
        ports, rules = await switch.ask(m.ListPorts()), await switch.ask(m.ListRules())
        if not isinstance(ports, m.Ports) or not isinstance(rules, m.Rules):
            switch.connection.close("it does not list its ports and rules")
            return
        self._name_after_bridge(switch, ports)
        self._context.log(f"{switch.name} has connected, with datapath id {switch.id:016x}")
        for port in ports.ports:
            self._discovery.set_port(switch, port)
        self._takeover.reconcile(switch, rules.rules)

    def _name_after_bridge(self, switch: Switch, ports: m.Ports) -> None:
        """Open vSwitch gives a bridge's local port the bridge's name."""
        name = next((port.name for port in ports.ports if port.number == m.LOCAL_PORT), "")
        if name and not self._topology.is_named(switch.id) and self._topology.find(name) is None:
            switch.name = name

    def disconnect(self, switch: Switch) -> None:
        """Its rules stay, and so do its hosts and their flows: it may well still be forwarding."""
        if switch.connected:
            switch.connected = False
            del self._topology.switches[switch.id]
            self._discovery.forget_switch(switch)
            self._takeover.forget_switch(switch.id)
            switch.abandon()

    def handle_report(self, switch: Switch, xid: int, report: m.Report) -> None:
        if not switch.connected:
            return
        match report:
            case m.PacketIn(port, frame):
                self._handle_frame(switch, Port(switch.id, port), frame)
            case m.PortChanged(port, deleted):
                self._discovery.set_port(switch, port, deleted)
            case m.RuleRemoved(None):
                switch.send(m.CatchMisses())
            case m.RuleRemoved(m.Slot() as slot, idle):
                self._takeover.forget_rule(switch.id, slot)
                self._flows.handle_removal(switch.id, slot, idle)
            case m.Done() | m.Refused() | m.Ports() | m.Rules() | m.Counters():
                switch.handle_reply(xid, report)

    def _handle_frame(self, switch: Switch, port: Port, data: bytes) -> None:
        context, frame = self._context, frames.parse(data)
        if frame is None:
            context.drop("malformed_frame")
        elif frame.ethertype == frames.PROBE:
            self._monitor.handle_probe(port, frame)
        elif frame.ethertype == frames.LLDP:
            self._discovery.handle_lldp(port, frame)
        elif not switch.packet_allowance.take(context.now):
            context.drop("packet_in_limit")
        else:
            context.counters["packet_ins"] += 1
            if port.number in switch.trunks and frame.tag in TAGS:
                self._flows.handle_stray(frame, port)
            elif port.number in switch.edges:
                self._handle_host_frame(switch, port, frame)
            else:
                context.drop("not_a_host_port")

    def _handle_host_frame(self, switch: Switch, port: Port, frame: frames.Frame) -> None:
        context, hosts = self._context, self._hosts
        if frame.tag is not None:
            context.drop("tagged_frame")
        elif frame.is_link_local or frame.source[0] & 1:
            context.drop("not_for_bridging")
        elif hosts.has_returned(frame, port):
            context.drop("returned_flood")
            self._discovery.announce(switch, port.number)
        else:
            hosts.learn(frame.source, port)
            hosts.learn_address(frame)
            destination = hosts.ports.get(frame.destination)
            if destination is None or frame.ethertype < frames.LEAST_ETHERTYPE:
                hosts.deliver(frame, port)
            elif destination == port:
                context.drop("same_port")
            else:
                self._flows.handle_frame(frame, port, destination)

    def _on_dead_link(self, link: Link) -> None:
        self._discovery.fail(link, "probes do not cross it")

    def _check_switches(self) -> None:
        for switch in list(self._topology.switches.values()):
            switch.check_alive()

    def handle_timers(self) -> None:
        for _ in range(TIMERS_PER_TURN):
            if not self._context.timers.run_one():
                return

    def next_deadline(self) -> float:
        return self._context.timers.next_deadline()

    def query(self, topic: str, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Answers cpnctl. Raises InputError."""
        return self._topics.answer(topic, arguments)
