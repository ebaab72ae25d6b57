"""Receipts that share a frame with data going their way."""

import pytest

from cpnd.engine import wire
from tests.engine.rig import Cbr, Rig, line

START = wire.FRAME_HEADER.size


def both_ways(knows_bundles=True, size=400, tamper=lambda data: data):
    rig, kinds = Rig((1, 2, line(10, 20, loss_percent=2))), []
    for near, far in (1, 2), (2, 1):
        rig.sites[near].engine.set_link_layer(far, True, 0, knows_bundles)
        rig.route((near, far))

    def watch(node, hop, data, tos):
        kinds.append(data[START])
        assert len(data) <= 1472
        return (tamper(data) if data[START] == wire.BUNDLE else data), tos

    rig.tamper = watch
    flows = Cbr(rig, 1, 2, 300, size), Cbr(rig, 2, 1, 300, size)
    rig.run(2)
    flows[0].stopped = True
    flows[1].finish()
    return rig, flows, kinds


def test_receipts_ride_on_data_and_losses_are_still_repaired():
    _, flows, kinds = both_ways()
    assert kinds.count(wire.BUNDLE) > 10 * kinds.count(wire.RECEIPT)
    assert [flow.lost for flow in flows] == [0, 0]


def test_a_peer_without_the_feature_gets_none():
    _, flows, kinds = both_ways(knows_bundles=False)
    assert wire.BUNDLE not in kinds and [flow.lost for flow in flows] == [0, 0]


@pytest.mark.parametrize("size", range(1384, 1396, 3))
def test_a_bundle_never_outgrows_a_datagram(size):
    assert [flow.lost for flow in both_ways(size=size)[1]] == [0, 0]


@pytest.mark.parametrize(
    ("offset", "value"), [(1, 0), (1, 1), (1, 255), (2, wire.BUNDLE), (2, wire.NODE)]
)
def test_a_malformed_bundle_is_a_counted_drop(offset, value):
    at = START + offset
    rig, _, kinds = both_ways(tamper=lambda data: data[:at] + bytes([value]) + data[at + 1 :])
    counted = sum(rig.drops(node)["malformed_frame"] for node in (1, 2))
    assert counted > 0.9 * kinds.count(wire.BUNDLE) > 0
