"""The remaining parsers: OpenFlow, Ethernet, test traffic, ICMP and the control socket."""

import asyncio
import json
import struct
from contextlib import suppress

from cpnd.common.control import ControlServer
from cpnd.ctl import cbr
from cpnd.engine.ip.header import parse
from cpnd.protocol.endtoend import icmp
from cpnd.sdn.openflow import codec, frames
from cpnd.sdn.openflow.messages import OWN_COOKIE
from tests.fuzz.mutation import mutate, mutate_text
from tests.host.forwarder import packets

MAC = bytes.fromhex("020000000001")


def openflow_samples():
    """A type and a body for each message that the engine reads (OpenFlow 1.3, section 7)."""
    fields = bytes.fromhex("8000000400000001 80000c020000 80000a020800")
    fields += bytes.fromhex("80000606") + MAC + bytes.fromhex("80000806") + MAC
    match = (struct.pack("!HH", 1, 4 + len(fields)) + fields).ljust(48, b"\0")
    port = struct.pack("!I4x6s2x16s8I", 1, MAC, b"eth0", *[0] * 8)
    actions = bytes.fromhex("0019001080000c021005000000000000") + struct.pack(
        "!HHIH6x", 0, 16, 2, 0
    )
    rule = match + struct.pack("!HH4x", 4, 8 + len(actions)) + actions
    rule = struct.pack("!H10xH10xQ16x", 48 + len(rule), 100, OWN_COOKIE) + rule
    return [
        (1, struct.pack("!HH", 5, 1) + bytes(12)),
        (10, struct.pack("!IHBBQ", 2**32 - 1, 60, 0, 0, 0) + match + bytes(62)),
        (11, struct.pack("!QH30x", OWN_COOKIE, 100) + match),
        (12, bytes(8) + port),
        (19, struct.pack("!HH4x", 13, 0) + port * 2),
        (19, struct.pack("!HH4x", 1, 0) + rule * 2),
        (19, struct.pack("!HH4x", 4, 0) + bytes(112)),
    ]


def openflow(kind, body):
    return codec.HEADER.pack(codec.VERSION, kind, codec.HEADER.size + len(body), 1) + body


def test_openflow(seeded_runs):
    samples = openflow_samples()
    assert all(codec.decode(openflow(*sample)) is not None for sample in samples)
    hello, features = struct.pack("!HHI", 1, 8, 1 << codec.VERSION), bytes(24)
    for random in seeded_runs(1):
        for _ in range(1000):
            kind, body = random.choice(samples)
            message = openflow(
                random.choice((kind, kind, random.randrange(32))), mutate(random, body)
            )
            for read, data in (
                (codec.decode, message),
                (codec.has_more_parts, message),
                (codec.speaks_our_version, openflow(0, mutate(random, hello))),
                (codec.datapath_id, openflow(6, mutate(random, features))),
            ):
                with suppress(codec.ProtocolError):
                    read(data)


def test_ethernet_frames(seeded_runs):
    secret, origin = b"secret", (7, 2, 1.5)
    arp = bytes(6) + MAC + bytes.fromhex("0806000108000604") + bytes(22)
    samples = [frames.lldp(MAC, *origin, secret), frames.probe(MAC, MAC, bytes(8)), arp]
    for random in seeded_runs(1):
        for _ in range(2000):
            if frame := frames.parse(mutate(random, random.choice(samples))):
                frames.parse_arp(frame)
                assert frames.lldp_origin(frame, secret) in (None, origin)


def test_a_sink_survives_any_datagram_and_amplifies_none(seeded_runs):
    for random in seeded_runs(1):
        sink = cbr.Sink(lambda meter: json.dumps(meter.report(), allow_nan=False))
        for number in range(2000):
            kind = random.choice((cbr.DATA, cbr.DATA, cbr.END))
            header = mutate(random, cbr.HEADER.pack(kind, 1, number, 0))
            datagram = header + bytes(random.choice((0, cbr.END_BYTES)))
            assert len(sink.receive(datagram, "192.0.2.1", 10**9) or b"") <= len(datagram)


def test_an_icmp_error_is_a_whole_packet_to_the_sender(seeded_runs):
    for random in seeded_runs(1):
        for _ in range(2000):
            version, protocol = random.choice((4, 6)), random.choice((0, 1, 6, 17, 44, 58))
            ends = packets.address(1, version), packets.address(2, version)
            packet = packets.ip(*ends, protocol, random.randbytes(random.choice((0, 1, 8, 1400))))
            packet = mutate(random, packet)
            if (parsed := parse(packet)) and (error := icmp.unreachable(packet)):
                assert parse(error).destination == parsed.source


def test_each_line_to_the_control_socket_gets_one_answer(seeded_runs, tmp_path, caplog):
    request = json.dumps({"topic": "routes", "arguments": {"destination": "b", "limit": [1.5]}})

    async def converse():
        server = ControlServer(tmp_path / "s", lambda topic, arguments: {topic: arguments})
        await server.start()
        reader, writer = await asyncio.open_unix_connection(tmp_path / "s")
        for random in seeded_runs(1):
            for _ in range(500):
                line = mutate_text(random, request).encode()
                line = random.choice((line, mutate(random, line))).replace(b"\n", b"")
                writer.write((line.strip() or b"?") + b"\n")
                answer = json.loads(await asyncio.wait_for(reader.readline(), 30))
                assert "result" in answer or answer["bad_input"]
        writer.close()
        server.close()

    asyncio.run(converse())
    assert not caplog.records
