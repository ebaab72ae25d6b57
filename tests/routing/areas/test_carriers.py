from cpnd.routing.areas.messages import Along
from tests.routing.areas.networks import counter, send, three_areas
from tests.simulated import lost


def crowd(sources=("s1", "s2"), pps=300, size=100, **options):
    """The initiator and its sharers send for two seconds."""
    simulation = three_areas(**options)
    send(simulation, "init", "dest", 0.1)
    simulation.run(0.5)
    records = [
        send(simulation, name, "dest", 2, pps, size, pattern="poisson")
        for name in ("init", *sources)
    ]
    return simulation, records


def watch(simulation, name):
    """The parcels of each source-routed packet that the node sends."""
    router, packets = simulation.nodes[name].algorithm.router, []
    forward = router.forward

    def note(link, parcels, label=None):
        if isinstance(label, Along):
            packets.append(list(parcels))
        forward(link, parcels, label)

    router.forward = note
    return packets


def test_carriers_join_different_sources_in_order():
    simulation, records = crowd()
    packets = watch(simulation, "top")
    simulation.run(2.2)
    assert max(map(len, packets)) == 3
    assert all(len({parcel.source for parcel in each}) == len(each) for each in packets)
    assert counter(simulation, "carriers_received", "dest") == sum(len(p) > 1 for p in packets)
    assert counter(simulation, "carriers_made", "mid", "top") == 0
    assert [(lost(each), each.reordered) for each in records] == [(0, 0)] * 3


def test_a_carrier_fits_the_links_mtu():
    simulation, records = crowd(size=500)
    packets = watch(simulation, "init")
    for wire in simulation.wires("init", "gate"):
        wire.mtu = 1500
    simulation.run(2.2)
    assert max(map(len, packets)) == 2
    assert sum(map(lost, records)) == 0


def test_packets_too_large_to_join_do_not_wait():
    simulation, records = crowd(size=1016, carrier_wait_ms=20)
    simulation.run(2.2)
    assert counter(simulation, "carrier_packets") == 0
    assert records[0].summary()["delay_ms"]["p99"] < 4.1


def test_a_packet_waits_for_company_once_at_most():
    simulation, records = crowd(pps=40, carrier_wait_ms=3)
    simulation.run(2.2)
    assert 6.9 < records[0].summary()["delay_ms"]["p99"] < 7.1


def test_with_no_wait_only_a_queue_makes_carriers():
    made = {}
    for rate_mbps in (None, 2):
        simulation, _ = crowd(carrier_wait_ms=0, link={"rate_mbps": rate_mbps})
        simulation.run(2.2)
        made[rate_mbps] = counter(simulation, "carriers_made")
    assert made[None] == 0
    assert made[2] > 100


def test_carriers_save_bytes():
    data_bytes = {}
    for carriers in (True, False):
        simulation, _ = crowd(carriers=carriers, carrier_wait_ms=10)
        simulation.run(2.2)
        data_bytes[carriers] = simulation.data_bytes
        assert bool(counter(simulation, "carrier_packets")) == carriers
    assert data_bytes[True] < 0.95 * data_bytes[False]
