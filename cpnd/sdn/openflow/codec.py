"""Turns the engine's messages into OpenFlow 1.3 and back, with os-ken.

os-ken trusts the lengths inside a message, and loops for ever on a length of zero. So every list
is walked here before os-ken sees it.
"""

import ipaddress
import struct
from typing import Any

from os_ken.ofproto import ofproto_v1_3 as of
from os_ken.ofproto import ofproto_v1_3_parser as parser
from os_ken.ofproto.ofproto_protocol import ProtocolDesc

from cpnd.sdn.openflow import messages as m
from cpnd.sdn.openflow.frames import VLAN

VERSION: int = of.OFP_VERSION
HEADER = struct.Struct("!BBHI")  # version, type, length, transaction
FLOW_PRIORITY = 100
NEIGHBOUR_PRIORITY = 101  # neighbour discovery is a part of a flow's IPv6 traffic
UNSUPPORTED_COUNTER = 2**64 - 1

_PROTOCOL = ProtocolDesc(VERSION)
_READ_TYPES = (of.OFPT_PACKET_IN, of.OFPT_FLOW_REMOVED, of.OFPT_PORT_STATUS, of.OFPT_ERROR)
_READ_LISTS = (of.OFPMP_PORT_DESC, of.OFPMP_FLOW, of.OFPMP_PORT_STATS)


class ProtocolError(Exception):
    """The switch broke the protocol, and must be dropped."""


def serialize(message: Any, xid: int) -> bytes:
    message.set_xid(xid)
    message.serialize()
    return bytes(message.buf)


def greeting() -> bytes:
    return serialize(parser.OFPHello(_PROTOCOL), 0)


def features_request() -> bytes:
    return serialize(parser.OFPFeaturesRequest(_PROTOCOL), 0)


def version_refusal() -> bytes:
    kind, code = of.OFPET_HELLO_FAILED, of.OFPHFC_INCOMPATIBLE
    return serialize(parser.OFPErrorMsg(_PROTOCOL, kind, code, b"only OpenFlow 1.3"), 0)


def echo_reply(request: bytes, xid: int) -> bytes:
    return serialize(parser.OFPEchoReply(_PROTOCOL, request[HEADER.size :]), xid)


def encode(request: m.Request, xid: int) -> bytes:
    return serialize(_build(request), xid)


def _build(request: m.Request) -> Any:
    match request:
        case m.PacketOut(frame, ports):
            outputs = [parser.OFPActionOutput(port) for port in ports]
            return parser.OFPPacketOut(
                _PROTOCOL, of.OFP_NO_BUFFER, of.OFPP_CONTROLLER, outputs, frame
            )
        case m.Echo():
            return parser.OFPEchoRequest(_PROTOCOL)
        case m.Barrier():
            return parser.OFPBarrierRequest(_PROTOCOL)
        case m.ReadCounters(port):
            return parser.OFPPortStatsRequest(_PROTOCOL, 0, port)
        case m.AddRule(rule, idle_s):
            return _flow_mod(of.OFPFC_ADD, rule.slot, idle_timeout=idle_s, **_effect(rule))
        case m.ModifyRule(rule):
            return _flow_mod(of.OFPFC_MODIFY_STRICT, rule.slot, **_effect(rule))
        case m.DeleteRule(slot):
            anywhere = {"out_port": of.OFPP_ANY, "out_group": of.OFPG_ANY}
            return _flow_mod(of.OFPFC_DELETE_STRICT, slot, **anywhere)
        case m.CatchMisses():
            output = parser.OFPActionOutput(of.OFPP_CONTROLLER, of.OFPCML_NO_BUFFER)
            return parser.OFPFlowMod(
                _PROTOCOL,
                cookie=m.OWN_COOKIE,
                priority=0,
                flags=of.OFPFF_SEND_FLOW_REM,
                instructions=_apply([output]),
            )
        case m.ListPorts():
            return parser.OFPPortDescStatsRequest(_PROTOCOL, 0)
        case m.ListRules():
            return parser.OFPFlowStatsRequest(
                _PROTOCOL, table_id=0, cookie=m.OWN_COOKIE, cookie_mask=m.OWN_COOKIE_MASK
            )


def _flow_mod(command: int, slot: m.Slot, **fields: Any) -> Any:
    match = dict(slot.match)
    vlan = of.OFPVID_PRESENT | slot.tag if slot.tag else of.OFPVID_NONE
    return parser.OFPFlowMod(
        _PROTOCOL,
        command=command,
        priority=NEIGHBOUR_PRIORITY if "icmpv6_type" in match else FLOW_PRIORITY,
        match=parser.OFPMatch(in_port=slot.in_port, vlan_vid=vlan, **match),
        **fields,
    )


def _effect(rule: m.Rule) -> dict[str, Any]:
    actions = []
    if rule.out_tag and not rule.slot.tag:
        actions.append(parser.OFPActionPushVlan(VLAN))
        actions.append(parser.OFPActionSetField(vlan_vid=of.OFPVID_PRESENT | rule.out_tag))
    elif rule.slot.tag and not rule.out_tag:
        actions.append(parser.OFPActionPopVlan())
    actions.append(parser.OFPActionOutput(rule.out_port))
    return {"cookie": rule.cookie, "flags": of.OFPFF_SEND_FLOW_REM, "instructions": _apply(actions)}


def _apply(actions: list[Any]) -> list[Any]:
    return [parser.OFPInstructionActions(of.OFPIT_APPLY_ACTIONS, actions)]


def speaks_our_version(hello: bytes) -> bool:
    """Section 6.3.1 of the specification: a bitmap decides, or else the header does."""
    for start, end in _items(hello, HEADER.size, len(hello), length_at=2, least=4, padded=True):
        if _u16(hello, start) == of.OFPHET_VERSIONBITMAP and end - start >= 8:
            return bool(int.from_bytes(hello[start + 4 : start + 8]) >> VERSION & 1)
    return hello[0] >= VERSION


def datapath_id(features: bytes) -> int:
    if len(features) != of.OFP_SWITCH_FEATURES_SIZE:
        raise ProtocolError("a features reply has the wrong length")
    message = _parse(features)
    if message.auxiliary_id:
        raise ProtocolError("auxiliary connections are not supported")
    return int(message.datapath_id)


def has_more_parts(data: bytes) -> bool:
    return data[1] == of.OFPT_MULTIPART_REPLY and bool(_u16(data, 10) & of.OFPMPF_REPLY_MORE)


def decode(data: bytes) -> m.Report | None:
    """One whole message; None if the engine has no use for it. Raises ProtocolError."""
    kind = data[1]
    if kind in (of.OFPT_ECHO_REPLY, of.OFPT_BARRIER_REPLY):
        return m.Done()
    if kind > of.OFPT_METER_MOD:
        raise ProtocolError(f"OpenFlow 1.3 has no message of type {kind}")
    try:
        if kind in _READ_TYPES:
            return _report(_parse(data))
        if kind == of.OFPT_MULTIPART_REPLY and _u16(data, HEADER.size) in _READ_LISTS:
            return _listing(data)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise ProtocolError(f"a message of type {kind} lacks a field: {error!r:.80}") from None
    return None


def _parse(data: bytes) -> Any:
    version, kind, length, xid = HEADER.unpack_from(data)
    try:
        return parser.msg_parser(_PROTOCOL, version, kind, length, xid, data)
    except Exception as error:  # os-ken raises whatever bad input happens to cause
        raise ProtocolError(f"a message of type {kind} is malformed: {error!r:.80}") from None


def _report(message: Any) -> m.Report | None:
    if message.msg_type == of.OFPT_PACKET_IN:
        return m.PacketIn(int(message.match["in_port"]), bytes(message.data))
    if message.msg_type == of.OFPT_PORT_STATUS:
        return m.PortChanged(_port(message.desc), message.reason == of.OFPPR_DELETE)
    if message.msg_type == of.OFPT_ERROR:
        return m.Refused(_error_name(message))
    if message.cookie & m.OWN_COOKIE_MASK != m.OWN_COOKIE:
        return None
    return m.RuleRemoved(_slot(message.match), message.reason == of.OFPRR_IDLE_TIMEOUT)


def _error_name(error: Any) -> str:
    if error.type == of.OFPET_EXPERIMENTER:
        return f"vendor error {error.exp_type}"
    return str(of.ofp_error_code_to_str(error.type, error.code))


def _listing(data: bytes) -> m.Report:
    kind = _u16(data, HEADER.size)
    if kind == of.OFPMP_FLOW:
        _check_rule_lengths(data)
    body = _parse(data).body
    if kind == of.OFPMP_PORT_DESC:
        return m.Ports(tuple(map(_port, body)))
    if kind == of.OFPMP_FLOW:
        return m.Rules(tuple(filter(None, map(_rule, body))))
    if not body or UNSUPPORTED_COUNTER in (body[0].tx_packets, body[0].rx_packets):
        return m.Refused("the port has no counters")
    port = body[0]
    unsent = sum(n for n in (port.tx_dropped, port.tx_errors) if n != UNSUPPORTED_COUNTER)
    return m.Counters(port.tx_packets + unsent, port.rx_packets, port.tx_bytes)


def _port(port: Any) -> m.PortState:
    name = port.name.partition(b"\0")[0].decode("ascii", "replace")
    down = port.state & of.OFPPS_LINK_DOWN or port.config & of.OFPPC_PORT_DOWN
    return m.PortState(
        port.port_no,
        "".join(filter(str.isprintable, name)),
        bytes.fromhex(port.hw_addr.replace(":", "")),
        not down,
        port.curr_speed * 1e3,
    )


def _slot(match: Any) -> m.Slot | None:
    fields = dict(match.items())
    in_port, vlan = fields.pop("in_port", None), fields.pop("vlan_vid", of.OFPVID_NONE)
    exact = all(isinstance(value, int | str) for value in (in_port, vlan, *fields.values()))
    if not exact or not {"eth_src", "eth_dst", "eth_type"} <= fields.keys():
        return None
    for name in fields.keys() & {"ipv6_src", "ipv6_dst"}:
        fields[name] = str(ipaddress.ip_address(fields[name]))  # os-ken spells some differently
    return m.Slot(tuple(sorted(fields.items())), in_port, vlan & ~of.OFPVID_PRESENT)


def _rule(entry: Any) -> m.Rule | None:
    slot = _slot(entry.match)
    if slot is None or entry.cookie & m.OWN_COOKIE_MASK != m.OWN_COOKIE:
        return None
    out_port, out_tag = None, slot.tag
    for instruction in entry.instructions:
        for action in getattr(instruction, "actions", ()):
            if isinstance(action, parser.OFPActionOutput):
                out_port = action.port
            elif isinstance(action, parser.OFPActionPopVlan):
                out_tag = m.UNTAGGED
            elif isinstance(action, parser.OFPActionSetField) and action.key == "vlan_vid":
                out_tag = action.value & ~of.OFPVID_PRESENT
    return None if out_port is None else m.Rule(slot, out_port, out_tag, entry.cookie)


def _check_rule_lengths(data: bytes) -> None:
    first = of.OFP_MULTIPART_REPLY_SIZE
    for start, end in _items(data, first, len(data), length_at=0, least=of.OFP_FLOW_STATS_SIZE):
        match_at = start + of.OFP_FLOW_STATS_0_SIZE
        after_match = match_at + _padded(_u16(data, match_at + 2))
        for at, until in _items(data, after_match, end, length_at=2, least=8):
            if _u16(data, at) in (of.OFPIT_APPLY_ACTIONS, of.OFPIT_WRITE_ACTIONS):
                _items(data, at + 8, until, length_at=2, least=8)
            elif _u16(data, at) == of.OFPIT_CLEAR_ACTIONS and until - at != 8:
                raise ProtocolError("an instruction has the wrong length")


def _items(
    data: bytes, start: int, end: int, *, length_at: int, least: int, padded: bool = False
) -> list[tuple[int, int]]:
    """Where each item of a list begins and ends, by the length field that it holds."""
    items = []
    while start < end:
        length = _u16(data, start + length_at)
        if length < least or start + length > end:
            raise ProtocolError(f"a message of type {data[1]} holds an impossible length")
        items.append((start, start + length))
        start += _padded(length) if padded else length
    return items


def _padded(length: int) -> int:
    return (length + 7) & ~7


def _u16(data: bytes, at: int) -> int:
    if at + 2 > len(data):
        raise ProtocolError(f"a message of type {data[1]} is cut short")
    return int.from_bytes(data[at : at + 2])
