"""Deciding once for a run of segments gives what deciding for each would."""

from contextlib import ExitStack, closing
from random import Random

import pytest

from cpnd.engine import wire
from cpnd.host.forwarder import Offloads
from cpnd.native.buffer import buffer_of
from cpnd.routing.base import Route
from tests.host.forwarder.harness import FAR, HERE, LEFT, RIGHT, Host, Others
from tests.host.forwarder.packets import PLAIN, address, as_received, offloaded, segments, tcp


@pytest.fixture
def hosts():
    """Two that are alike. The first is given runs, and the second their packets one by one."""
    with ExitStack() as stack:
        others = stack.enter_context(closing(Others()))
        pair = [stack.enter_context(closing(Host(others, Offloads()))) for _ in range(2)]
        for host in pair:
            for hop in LEFT, RIGHT:
                host.engine.set_link_layer(hop, True)
            host.engine.set_route(FAR, 0, Route(((HERE, RIGHT, FAR),), (7,), protected=True))
        yield pair


def outcome(host):
    output, engine = host.settle(), host.engine
    packets = [each for write in output.packets for each in as_received(write)]
    counts = (
        engine.counters(),
        engine.usage(FAR, 0),
        engine.sent_on(FAR, 7),
        engine.received_on(FAR, 0),
    )
    links = [(engine.link_counts(hop), engine.link_model(hop)) for hop in (LEFT, RIGHT)]
    return packets, output.datagrams, output.drops, counts, links, engine.context.kept_bytes


@pytest.mark.parametrize("seed", range(10))
def test_at_the_source_whatever_the_receipts(hosts, seed):
    random, sent = Random(seed), 0
    for _ in range(25):
        run = tcp(address(HERE), address(FAR), bytes(random.choice((5000, 12_000, 30_001))))
        singles = [PLAIN + each for each in segments(run, 1000)]
        # A flow's very first packets are light, which a run cannot be in part.
        hosts[0].put_packets([offloaded(run, 1000)] if sent > 8 else singles)
        whole = outcome(hosts[0])
        hosts[1].put_packets(singles)
        assert whole == outcome(hosts[1])
        counts = hosts[0].engine.link_counts(RIGHT)
        sent = counts.data_packets + counts.control_packets
        gap = random.choice((0, 0, 3, 9))
        ranges = [(sent - 1 - random.choice((0, 2)), 2), (sent - 5 - gap, max(0, sent - 4 - gap))]
        body = bytes([wire.RECEIPT]) + wire.stamp_of(hosts[0].now).to_bytes(4)
        body += b"".join((last % 65536).to_bytes(2) + count.to_bytes(2) for last, count in ranges)
        receipt, results = hosts[0].others.frame(RIGHT, body), []
        for host in hosts:
            host.wait(0.002)
            host.put_datagrams([receipt], RIGHT)
            at_once = outcome(host)
            host.wait(0.001)
            results.append((at_once, outcome(host)))
        assert results[0] == results[1]
    assert hosts[0].engine.link_model(RIGHT).lost


@pytest.mark.parametrize("seed", range(10))
@pytest.mark.parametrize("path", [(FAR, LEFT, HERE), (FAR, LEFT, HERE, RIGHT)])
def test_at_a_relay_and_the_destination_whatever_is_wrong(hosts, path, seed):
    random, others, number = Random(seed), hosts[0].others, 0
    route = bytearray(wire.pack_dumb(path, 0))
    route[wire.FLAGS_OFFSET], route[wire.POSITION_OFFSET] = wire.PROTECTED, 2
    for _ in range(20):
        datagrams, distance = [], random.choice((0, 1, 1, 1, 2))
        for packet in segments(
            tcp(address(FAR), address(HERE), bytes(random.randint(1, 9000))), 500
        ):
            number += 1
            payload = others.payload(FAR, packet)
            fault = random.choices(("", "lost", "forged", "damaged", "twice"), (40, 1, 1, 1, 1))[0]
            if fault == "damaged":
                payload = payload[:20] + bytes(8) + payload[28:]
            header = bytes(route) + wire.TRAILER.pack(number, 0, distance, 50)
            datagram = others.frame(LEFT, header, payload)
            if fault == "forged":
                datagram = datagram[:-1] + bytes([datagram[-1] ^ 1])
            datagrams += [datagram] * {"lost": 0, "twice": 1 + (len(packet) == 540)}.get(fault, 1)
        results = []
        for host, batches in zip(hosts, ([datagrams], [[each] for each in datagrams]), strict=True):
            ends = host.engine._output.ends_of(*host.engine.link_addresses(LEFT))
            for batch in filter(None, batches):
                merged = buffer_of(b"".join(batch))
                host.engine.handle_datagrams(merged, len(batch[0]), ends, 0, host.now)
            host.step()
            host.wait(0.05)
            results.append(outcome(host))
        assert results[0] == results[1]
    assert (
        sum(hosts[0].engine.counters()[f"{what}_packets"] for what in ("delivered", "relayed")) > 50
    )
