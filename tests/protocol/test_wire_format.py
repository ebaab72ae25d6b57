"""Version 1, built from docs/internals/wire-format.md. Released nodes speak it, so it is fixed."""

import hmac
import struct

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from cpnd.config import class_id
from cpnd.engine import wire
from cpnd.protocol import messages
from cpnd.protocol.ciphers import SUITES
from cpnd.protocol.noise import Initiator
from cpnd.routing.base import Link, Parcel
from cpnd.routing.cpn import packets, records
from cpnd.routing.goals import Quality
from cpnlab.generate import Marking
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from cpnlab.sim.traffic import udp_packet
from tests.simulated import drops

REPORT = packets.Report(7, b"x", True)


@pytest.mark.parametrize(
    ("message", "encoded"),
    [
        (messages.Ping(5, True, 1), "94 01 05 c3 01"),
        (messages.Pong(1, False, 2, 3, 4, 5, 2), "98 02 01 c2 02 03 04 05 02"),
        (messages.MtuProbe(b"\0"), "92 03 c40100"),
        (messages.MtuReply(1472), "92 04 cd05c0"),
        (messages.Goodbye(), "91 05"),
        (messages.Trace(1, 2, 3, (4, 2), 1, (5, 6, 7)), "97 06 01 02 03 920402 01 93050607"),
        (messages.TraceReply(1, (4, 2), 0, (5, 6, 7)), "95 07 01 920402 00 93050607"),
        (Parcel(1, 2, 3, 4, b"x", 9), "96 01 02 03 04 c40178 09"),
        (packets.Smart(1, 2, (3,), (4,), 5), "96 20 01 02 9103 9104 05"),
        (packets.Flood(1, 2, 3, (4,), 5, True), "97 21 01 02 03 9104 05 c3"),
        (
            packets.Ack(0, 1, 2, (3, 2), [REPORT], 4, 5, (0.0, 0.0, 0.0)),
            "99 22 00 01 02 920302 91 9407c40178c3c400 04 05 93" + " cb0000000000000000" * 3,
        ),
        (packets.Notice((1, 2), 0, REPORT), "94 23 920102 00 9407c40178c3c400"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_messages(message, encoded):
    assert messages.encode(message) == bytes.fromhex(encoded)
    assert messages.decoder_for(type(message))(bytes.fromhex(encoded)) == message


def test_a_link_report_a_class_and_a_stamped_header():
    link = Link(0x010203, 0x0203, 4e6, True, Quality(1.0, 0.5, 0.25), 2.0, 8e6)
    assert records.pack_links([link]).hex() == "010203" + "3c004000380034004800" + "4400"
    assert class_id("123456789") == 0x29B1  # the published check value of this CRC
    header = wire.pack_dumb((1, 0x070002), class_id=3, tag=4, sequence=5)
    assert header == bytes.fromhex("01 01 0003 04 00 01 0001 070002 00000005 00000000")


def test_a_peer_written_from_the_manual_gets_a_packet_through():
    simulation = Simulation(sketch([("a", "b", 0)]), ciphers=True)
    simulation.stop_node("a")
    simulation.run(0.01)
    suite, heard = SUITES["aesgcm"], []
    own, theirs = (suite.key_pair(simulation._keys[name]) for name in "ab")
    mac_key = hmac.digest(own.exchange(theirs.public), b"cpnd mac 1", "sha256")
    simulation.wires("b", "a")[0].deliver = heard.append

    def exchange(datagram):
        heard.clear()
        simulation.wires("a", "b")[0].deliver(datagram)
        simulation.run(0.001)

    def initiate(layer, label):
        header = struct.pack("!IHBQI", 0x11000009, 1, 0, 1234, 1)
        initiator = Initiator(suite, label + header, own, suite.key_pair(b"e" * 32), theirs.public)
        message = header + initiator.message
        return initiator, message + hmac.digest(mac_key, bytes([layer, 0, 2]) + message, "sha256")[
            :16
        ]

    def finish(initiator, response):
        assert (len(response), response[0], response[4:8]) == (80, 0x12, b"\0\0\0\x09")
        keys, _ = initiator.finish(response[8:-16])
        return AESGCM(keys.send), b"\x13" + response[1:4]

    def send_dumb(counter, payload):
        body = bytes.fromhex("01 00 0000 00 01 01 0001 000002")
        header = link_index + struct.pack("!IH", counter, len(body) + 16)
        exchange(
            header + link.encrypt(counter.to_bytes(12), body, header + payload[-16:]) + payload
        )

    initiator, message = initiate(0, b"cpnd link 1")
    exchange(message)
    link, link_index = finish(initiator, heard[0])
    initiator, message = initiate(1, b"cpnd end-to-end 1")
    send_dumb(0, message)
    end_to_end, index = finish(initiator, next(each[-80:] for each in heard if len(each) == 118))
    packet = udp_packet(Marking("10.77.0.1", "10.77.0.2", 0, 9, 9), bytes(16))
    header = index + bytes(4)
    send_dumb(1, header + end_to_end.encrypt(bytes(12), packet, header))
    assert list(simulation.other_packets) == [packet]
    assert not drops(simulation, "b")
