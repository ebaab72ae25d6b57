"""Random runs into the TUN device's splitter, and random segments into its merger."""

from collections import defaultdict
from contextlib import closing

from cpnd.engine.ip.header import parse
from cpnd.host.forwarder import Offloads
from cpnd.routing.base import Route
from tests.fuzz.mutation import mutate
from tests.host.forwarder import packets
from tests.host.forwarder.harness import HERE, LEFT, Host, Others
from tests.host.forwarder.packets import ACK, CWR, FIN, PSH, address


def random_run(random, source, destination):
    """A packet, and the size of its segments."""
    version, segment_bytes = random.choice((4, 6)), random.choice((1, 7, 100, 1200))
    ends = address(source, version), address(destination, version)
    data = random.randbytes(random.randint(1, segment_bytes * random.choice((1, 4, 4, 53))))
    fields = {
        "ports": (random.randrange(20), 80),
        "identity": random.randrange(65536),
        "fragment": random.choice((0, 0x4000)),
    }
    if random.random() < 0.3:
        return packets.udp(*ends, data, **fields), segment_bytes
    flags = ACK | random.choice((0, 0, PSH, FIN, CWR))
    options = random.randbytes(random.choice((0, 12, 40)))
    sequence = random.choice((random.getrandbits(32), 2**32 - 50))
    return packets.tcp(*ends, data, sequence, flags, options=options, **fields), segment_bytes


def test_splitting(seeded_runs):
    for random in seeded_runs(2):
        with closing(Others()) as others, closing(Host(others, Offloads())) as host:
            host.engine.set_route(LEFT, 0, Route(((HERE, LEFT),)))
            for _ in range(150):
                run, segment_bytes = random_run(random, HERE, LEFT)
                given = packets.offloaded(run, segment_bytes)
                host.put_packets([given])
                sent = [others.opened(LEFT, each) for each in host.settle().datagrams[LEFT]]
                assert sent == list(packets.segments(run, segment_bytes))

                before = host.engine.counters()["sent_packets"]
                for _ in range(4):
                    host.put_packets(
                        [mutate(random, given[: random.choice((200, 70_000))]) or b"?"]
                    )
                    drops = host.settle().drops
                    after = host.engine.counters()["sent_packets"]
                    waiting = [host.engine.take_waiting(node, 0) for node in range(1, 6)]
                    assert drops or after > before or any(waiting)
                    before = after


def by_flow(sequence):
    flows = defaultdict(list)
    for packet in sequence:
        if packet[0] == 0x45 and packet[6] & 0x40:  # a packet that may not be cut needs no id
            packet = packets.put(packets.put(packet, 4, 0), 10, 0)
        parsed = parse(packet)
        ports = None if parsed.is_fragment else (parsed.source_port, parsed.destination_port)
        flows[parsed.source, parsed.protocol, ports].append(packet)
    return flows


def is_deliverable(packet):
    parsed = parse(packet)
    ends = [(address(LEFT, version), address(HERE, version)) for version in (4, 6)]
    return parsed and (parsed.source, parsed.destination) in ends


def test_merging_changes_no_byte_and_no_flows_order(seeded_runs):
    merged = 0
    for random in seeded_runs(2):
        with closing(Others()) as others, closing(Host(others, Offloads())) as host:
            for _ in range(60):
                count = random.choice((1, 2, 20))
                runs = [
                    list(packets.segments(*random_run(random, LEFT, HERE)))[
                        : 6 if count > 2 else 64
                    ]
                    for _ in range(count)
                ]
                given = []
                while runs := [run for run in runs if run]:
                    packet = random.choice(runs).pop(0)
                    damaged = mutate(random, packet)
                    if len(damaged) == len(packet) and random.random() < 0.5:
                        damaged = resummed(damaged)
                    given += random.choices(([packet], [], [packet] * 2, [damaged]), (20, 1, 1, 3))[
                        0
                    ]
                host.put_datagrams([others.dumb((LEFT, HERE), packet) for packet in given])
                writes = host.settle().packets
                received = [packet for write in writes for packet in packets.as_received(write)]
                assert by_flow(received) == by_flow(filter(is_deliverable, given))
                merged += len(received) - len(writes)
    assert merged > 100


def resummed(packet):
    """Damage under right checksums gets past the first of the merger's checks."""
    try:
        return packets.finished(packet)
    except IndexError:
        return packet
