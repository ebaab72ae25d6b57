"""An OpenFlow switch in virtual time, as far as cpnd-cre uses one."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from socket import inet_ntoa

from cpnd.sdn.openflow import frames
from cpnd.sdn.openflow import messages as m
from cpnd.sdn.tasks import Timers

_TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}


@dataclass
class _Entry:
    rule: m.Rule
    idle_s: int
    used_at: float


class ModelSwitch:
    """`report` reaches the controller. With `capacity` rules in its table, it refuses more."""

    def __init__(self, timers: Timers) -> None:
        self.table: dict[m.Slot, _Entry] = {}
        self.ports: dict[int, m.PortState] = {}
        self.capacity = 100_000
        self.catches_misses = False
        self.report: Callable[[int, m.Report], None] = lambda xid, report: None
        self._timers = timers
        self._wires: dict[int, Callable[[bytes], None]] = {}
        self._sent: Counter[int] = Counter()
        self._sent_bytes: Counter[int] = Counter()
        self._received: Counter[int] = Counter()

    def add_port(self, mac: bytes, wire: Callable[[bytes], None], rate_bps: float) -> int:
        number = len(self.ports) + 1
        self.ports[number] = m.PortState(number, f"eth{number}", mac, False, rate_bps)
        self._wires[number] = wire
        self.set_carrier(number, True)
        return number

    def set_carrier(self, number: int, up: bool) -> None:
        self.ports[number] = self.ports[number]._replace(up=up)
        self.report(0, m.PortChanged(self.ports[number]))

    def receive(self, port: int, data: bytes) -> None:
        frame = frames.parse(data)
        if frame is None or not self.ports[port].up:
            return
        self._received[port] += 1
        headers = _headers(frame).items()
        matching = [
            entry
            for slot, entry in self.table.items()
            if (slot.in_port, slot.tag) == (port, frame.tag or 0) and set(slot.match) <= headers
        ]
        if matching:
            entry = max(matching, key=lambda entry: "icmpv6_type" in dict(entry.rule.slot.match))
            entry.used_at = self._timers.clock()
            self._output(entry.rule.out_port, frame.to_bytes(entry.rule.out_tag))
        elif self.catches_misses:
            self.report(0, m.PacketIn(port, data))

    def _output(self, port: int, data: bytes) -> None:
        if self.ports[port].up:
            self._sent[port] += 1
            self._sent_bytes[port] += len(data)
            self._wires[port](data)

    def obey(self, xid: int, request: m.Request) -> None:
        reply = partial(self.report, xid)
        match request:
            case m.PacketOut(frame, ports):
                for port in ports:
                    self._output(port, frame)
            case m.Echo() | m.Barrier():
                reply(m.Done())
            case m.ReadCounters(port):
                reply(m.Counters(self._sent[port], self._received[port], self._sent_bytes[port]))
            case m.AddRule(rule, _) if rule.slot not in self.table and self._is_full():
                reply(m.Refused("OFPFMFC_TABLE_FULL(1)"))
            case m.AddRule(rule, idle_s):
                self.table[rule.slot] = _Entry(rule, idle_s, self._timers.clock())
                self._expire(rule.slot, self.table[rule.slot])
            case m.ModifyRule(rule) if rule.slot in self.table:
                self.table[rule.slot].rule = rule
            case m.DeleteRule(slot) if slot in self.table:
                self.remove(slot)
            case m.CatchMisses():
                self.catches_misses = True
            case m.ListPorts():
                reply(m.Ports(tuple(self.ports.values())))
            case m.ListRules():
                reply(m.Rules(tuple(entry.rule for entry in self.table.values())))

    def remove(self, slot: m.Slot, idle: bool = False) -> None:
        del self.table[slot]
        self.report(0, m.RuleRemoved(slot, idle))

    def _is_full(self) -> bool:
        return len(self.table) >= self.capacity

    def _expire(self, slot: m.Slot, entry: _Entry) -> None:
        if self.table.get(slot) is not entry:
            return
        if (left_s := entry.used_at + entry.idle_s - self._timers.clock()) > 1e-6:
            self._timers.after(left_s, partial(self._expire, slot, entry))
        else:
            self.remove(slot, idle=True)


def _headers(frame: frames.Frame) -> dict[str, int | str]:
    fields: dict[str, int | str] = {
        "eth_src": frame.source.hex(":"),
        "eth_dst": frame.destination.hex(":"),
        "eth_type": frame.ethertype,
    }
    body = frame.payload
    if frame.ethertype == frames.IPV4 and len(body) >= 24:
        fields |= {
            "ip_dscp": body[1] >> 2,
            "ip_proto": body[9],
            "ipv4_src": inet_ntoa(body[12:16]),
            "ipv4_dst": inet_ntoa(body[16:20]),
        }
        if transport := _TRANSPORTS.get(body[9]):
            fields[f"{transport}_src"] = int.from_bytes(body[20:22])
            fields[f"{transport}_dst"] = int.from_bytes(body[22:24])
    return fields
