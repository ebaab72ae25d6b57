"""What a WireGuard device, or a stranger, can send: handshakes, packets and name lookups."""

import asyncio
from ipaddress import ip_address
from unittest.mock import Mock

from cpnd.devices import messages, names
from cpnd.keys import decode_key
from cpnd.protocol.endtoend.icmp import ip_packet
from tests.devices.pair import Pair
from tests.devices.test_names import Server, query_packet
from tests.fuzz.mutation import mutate


def test_damaged_datagrams_get_no_session_and_end_none(seeded_runs):
    for random in seeded_runs(1):
        pair = Pair()
        a, b = pair["a"], pair["b"]
        pair.call("b", "a")
        pair.run(200, lambda a=a, b=b: b.send_udp(a.address), 20)
        samples = [data for _, _, data in pair.sent]
        samples.append(
            messages.COOKIE.pack(3, int.from_bytes(samples[1][4:8]), bytes(24), bytes(32))
        )
        macs = messages.Sender(decode_key(pair.network.node("a").public_key))
        delivered, began = len(a.received), pair.now
        for _ in range(3000):
            data = mutate(random, random.choice(samples))
            if random.random() < 0.3:  # whoever knows the public key gets past the first check
                data = macs.finish(data[:-32], 0)
            a.arrive((data, ("192.0.2.9", 5000)))
            pair.run(0.002)
        assert len(a.received) == delivered and messages.RESPONSE not in pair.kinds("a", began)
        a.send_udp(b.address)
        pair.run(1)
        assert len(b.received) == 1


def test_whatever_a_device_seals_only_its_own_packets_come_out(seeded_runs):
    for random in seeded_runs(1):
        pair = Pair()
        a, b, delivered = pair["a"], pair["b"], []
        tunnels = a.gateway._tunnels = Mock(wraps=a.engine.devices)
        pair.call("b", "a")
        pair.run(1)
        a.on_packet = delivered.append
        own, far = ip_address(b.address).packed, ip_address(a.address).packed
        session, _, _, (_, receive), _ = tunnels.add_session.call_args.args
        cipher = messages.SUITE.cipher(receive)
        for counter in range(1, 2000):
            body = random.choice((b"\0\1\0\x35", b"\0\1\0\2")) + random.randbytes(20)
            packet = mutate(random, ip_packet(own, far, random.choice((1, 6, 17)), body))
            header = b"\4\0\0\0" + session.to_bytes(4) + counter.to_bytes(8, "little")
            a.arrive((header + cipher.seal(counter, packet, b""), (b.ip, 7470)))
        assert len(delivered) > 200 and {packet[12:20] for packet in delivered} == {own + far}


def test_a_damaged_lookup_is_answered_or_counted(seeded_runs, monkeypatch):
    async def check(random):
        server = Server()
        for _ in range(1500):
            packet = query_packet(random.choice(("new-york.cpn.internal", "example.org")))
            body = packet[20:28] + mutate(random, packet[28:])
            server.on_query(9, ip_packet(packet[12:16], packet[16:20], 17, body))
            await asyncio.sleep(0)
        await asyncio.sleep(0)
        assert server.replies.qsize() + len(server.drops) == 1500

    monkeypatch.setattr(names, "name_servers", list)
    for random in seeded_runs(1):
        asyncio.run(check(random))
