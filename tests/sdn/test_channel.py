"""The byte stream from a switch: good, odd and malformed."""

import ipaddress
import struct
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cpnd.sdn.channel import Channel
from cpnd.sdn.openflow import codec
from cpnd.sdn.openflow import messages as m
from cpnd.sdn.openflow.codec import ProtocolError
from tests.sdn.openflow import FEATURES, HELLO, message, port_list

MATCH = (
    ("eth_dst", "02:00:00:00:00:02"),
    ("eth_src", "02:00:00:00:00:01"),
    ("eth_type", 0x86DD),
    ("ip_proto", 17),
    ("ipv6_dst", "::ffff:102:304"),
    ("udp_dst", 53),
)
RULES = [
    m.Rule(m.Slot(MATCH, 1, tag), 2, out_tag, m.OWN_COOKIE | 7)
    for tag, out_tag in ((0, 0), (0, 2), (2, 2), (1, 0))
]


def rule_list(rule, more=False):
    """What a switch would list after it had been sent this rule."""
    match_and_instructions = codec.encode(m.AddRule(rule, 30), 1)[48:]
    entry = struct.pack("!H22xQ16x", 48 + len(match_and_instructions), rule.cookie)
    return message(19, struct.pack("!HH4x", 1, more) + entry + match_and_instructions)


IN_PORT_3 = struct.pack("!HHII4x", 1, 12, 0x80000004, 3)
PACKET_IN = message(10, struct.pack("!4xH10x", 5) + IN_PORT_3 + bytes(2) + b"frame")
REMOVAL = message(11, m.OWN_COOKIE.to_bytes(8) + bytes(32) + IN_PORT_3)
COUNTERS = message(19, struct.pack("!HH4xI4x12Q8x", 4, 0, 1, 5, 7, 0, 900, 0, 1, 0, 2, 0, 0, 0, 0))
TABLE_FULL = message(1, struct.pack("!HH", 5, 1))
SAMPLES = [rule_list(RULES[1]), port_list("s1"), PACKET_IN, REMOVAL, COUNTERS, TABLE_FULL]


def feed(*chunks):
    written = []
    channel = Channel(written.append, lambda datapath_id: None)
    return [report for chunk in chunks for _, report in channel.receive(chunk)], written


def test_reports_are_read_however_the_stream_is_cut():
    stream = HELLO + FEATURES + PACKET_IN + COUNTERS + TABLE_FULL + REMOVAL + message(4, bytes(8))
    assert feed(*(bytes([byte]) for byte in stream))[0] == [
        m.PacketIn(3, b"frame"),
        m.Counters(offered=10, received=5, sent_bytes=900),
        m.Refused("OFPFMFC_TABLE_FULL(1)"),
        m.RuleRemoved(None, idle=True),
    ]


def test_rules_read_back_as_they_were_written_also_in_several_parts():
    parts = [rule_list(rule, more=rule != RULES[-1]) for rule in RULES]
    (listed,) = feed(HELLO, FEATURES, *parts)[0]
    spelt = str(ipaddress.ip_address("::ffff:102:304"))
    assert [(rule.slot[1:], rule[1:]) for rule in listed.rules] == [
        (r.slot[1:], r[1:]) for r in RULES
    ]
    assert dict(listed.rules[0].slot.match) == dict(MATCH) | {"ipv6_dst": spelt}


def test_echoes_are_answered_with_their_payload():
    assert feed(HELLO, message(2, b"hi"))[1][-1] == message(3, b"hi")


@pytest.mark.parametrize(
    ("hello", "is_accepted"),
    [
        (message(0, version=6), True),
        (message(0, struct.pack("!HHI", 1, 8, 0b1010010), version=6), True),
        (message(0, struct.pack("!HHI", 1, 8, 0b1000010), version=6), False),
        (message(0, version=1), False),
    ],
)
def test_versions_are_negotiated(hello, is_accepted):
    if is_accepted:
        assert feed(hello)[1][-1] == codec.features_request()
    else:
        with pytest.raises(ProtocolError, match=r"does not speak OpenFlow 1\.3"):
            feed(hello)


@pytest.mark.parametrize(
    "stream",
    [
        b"GET / HTTP/1.1\r\n",
        message(0, struct.pack("!HH", 9, 0)),
        HELLO + FEATURES[:2] + b"\0\4" + FEATURES[4:],
        HELLO + message(6, bytes(4)),
        HELLO + FEATURES + message(200),
        HELLO + FEATURES + message(3, version=5),
        HELLO + FEATURES + message(10, bytes(5)),
        HELLO + FEATURES + message(19, struct.pack("!HH4x", 1, 0) + bytes(56)),
    ],
)
def test_malformed_messages_are_refused(stream):
    with pytest.raises(ProtocolError):
        feed(stream)


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_zero_length_anywhere_causes_no_endless_loop(sample):
    for at in range(8, len(sample), 2):
        with suppress(ProtocolError):
            assert len(feed(HELLO, FEATURES, sample[:at] + bytes(2) + sample[at + 2 :])[0]) <= 1


@settings(max_examples=400)
@given(st.sampled_from(SAMPLES), st.dictionaries(st.integers(8, 250), st.integers(0, 255)))
def test_damaged_messages_raise_nothing_but_protocol_errors(sample, damage):
    damaged = bytes(damage.get(at, byte) for at, byte in enumerate(sample))
    with suppress(ProtocolError):
        assert len(feed(HELLO, FEATURES, damaged)[0]) <= 1
