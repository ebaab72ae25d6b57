"""Forward error correction: the code alone, and on lines too long for a retransmission."""

import random

import pytest

from cpnd.engine.linklayer.fec import Decoder, Encoder
from cpnd.native.buffer import buffer_of
from cpnd.native.galois import divide, multiply
from cpnlab.networks import sketch
from cpnlab.sim import Simulation
from tests import simulated
from tests.engine.rig import Cbr, Cubic, Rig, line


def test_the_field_is_that_of_the_rfc():
    assert multiply(0x80, 2) == 0x1D
    assert all(multiply(divide(a, b), b) == a for a in range(256) for b in range(1, 256))


@pytest.mark.parametrize("seed", range(4))
def test_lost_and_late_frames_are_rebuilt_exactly_as_numbers_wrap(seed):
    chance, encoder, decoder = random.Random(seed), Encoder(), Decoder()
    for number in range(0, 100, 10):
        encoder.on_loss(number)
    encoder.on_settled(100, 0)
    missing, late, lost = {}, [], 0
    for step in range(600):
        number, now = 65_300 + step + step // 50, step / 500
        frame = chance.randbytes(chance.randint(8, 40)), chance.randbytes(chance.randint(8, 1400))
        encoder.add(number, *map(buffer_of, frame), 0.1, now)
        if step < 550 and chance.random() < 0.08:
            missing[frame], lost = number, lost + 1
            late += [frame] * (chance.random() < 0.2)
        else:
            decoder.add(number & 0xFFFF, *map(buffer_of, frame), now)
        if step % 7 == 0 and late and late[-1] in missing:
            decoder.add(missing.pop(late[-1]) & 0xFFFF, *map(buffer_of, late.pop()), now)
        if (parity := encoder.parity(now)) and chance.random() > 0.08:
            assert decoder.on_parity(parity, now)
        while decoder.rebuilt:
            del missing[tuple(part.to_bytes() for part in decoder.rebuilt.pop())]
    assert lost > 25 and not missing


def test_no_parity_frame_upsets_the_decoder():
    chance, decoder, accepted = random.Random(1), Decoder(), 0
    for step in range(3000):
        runs = [bytes([0, chance.randrange(30), chance.randrange(9)]) for _ in range(step % 4)]
        body = bytes([10, step & 255, len(runs)]) + b"".join(runs) + chance.randbytes(step % 50)
        accepted += decoder.on_parity(buffer_of(body[: chance.choice((2, 99, 99))]), step / 100)
        decoder.add(chance.randrange(30), buffer_of(b"h"), buffer_of(bytes(90)), step / 100)
    assert 1000 < accepted < 3000
    decoder.expire(100)
    assert decoder.next_deadline() == float("inf")


def video(shape, knows_parity=True):
    rig = Rig((1, 2, shape))
    rig.sites[1].engine.set_link_layer(2, True, 0, knows_parity)
    rig.route((1, 2))
    flow = Cbr(rig, 1, 2, 210, 1228)
    rig.run(8)
    flow.finish()
    counts = rig.sites[1].engine.link_counts(2)
    return flow, counts.control_bytes / counts.data_bytes


def test_a_stream_on_a_long_lossy_line_arrives_whole_and_soon():
    flow, overhead = video(line(120, 50, loss_percent=3))
    assert flow.lost < 0.01 * flow.sent and flow.delay_ms(0.95) < 165
    assert overhead < 0.27


@pytest.mark.parametrize("shape", [line(120, 50), line(10, 50, loss_percent=0.5)])
def test_none_is_sent_on_a_clean_line_or_where_a_retransmission_is_in_time(shape):
    flow, overhead = video(shape)
    assert flow.lost == 0 and overhead < 0.015


def test_a_peer_that_lacks_it_gets_none_and_no_packet_waits_in_vain():
    flow, overhead = video(line(120, 50, loss_percent=3), knows_parity=False)
    assert flow.lost > 0.02 * flow.sent and overhead < 0.01
    assert flow.delay_ms(0.95) < 122


def test_tcp_is_five_times_as_fast_on_a_long_lossy_line():
    def mbps(layered, seed):
        rig = Rig((1, 2, line(130, 10, loss_percent=2)), layered=layered, seed=seed)
        rig.sites[1].engine.set_link_layer(2, layered, 0, True)
        rig.route((1, 2))
        tcp = Cubic(rig, 1, 2, 130)
        rig.run(30)
        return tcp.mbps()

    ours, plain = (sum(mbps(layered, seed) for seed in range(1, 6)) for layered in (True, False))
    assert ours > 5 * plain


def test_whole_nodes_agree_to_use_it():
    simulation = Simulation(sketch([("a", "d", 120)], {"loss_percent": 3}))
    simulation.run(3)
    record = simulated.flow(simulation, pps=200, seconds=10)
    simulation.run(11)
    assert simulated.lost(record) < 0.01 * record.sent_count


def test_it_takes_little_from_tcp_on_a_full_line():
    def upload_mbps(knows_parity):
        rig = Rig((1, 2, line(45, 2, loss_percent=1, queue_ms=300)))
        rig.sites[1].engine.set_link_layer(2, True, 0, knows_parity)
        rig.route((1, 2))
        Cbr(rig, 1, 2, 120, 1200)
        uploads = [Cubic(rig, 1, 2, 45) for _ in range(3)]
        rig.run(20)
        return sum(each.mbps() for each in uploads)

    assert upload_mbps(True) > 0.85 * upload_mbps(False)
