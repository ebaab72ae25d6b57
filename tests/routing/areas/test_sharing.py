import pytest

from cpnd.routing.areas.messages import Addressed, Towards
from cpnd.routing.base import Parcel
from tests.routing.areas.networks import (
    INITIATOR_PATH,
    THREE_AREA_LINKS,
    THREE_AREAS,
    connection,
    counter,
    make_network,
    send,
    three_areas,
)
from tests.simulated import lost

VARIANTS = pytest.mark.parametrize("sharing", ["request", "advert"])


def with_initiator(seconds=None, pps=20, **parameters):
    simulation = three_areas(**parameters)
    send(simulation, "init", "dest", seconds, pps)
    simulation.run(0.7)
    return simulation


@VARIANTS
def test_a_sharer_sends_by_way_of_the_initiator(sharing):
    simulation = with_initiator(sharing=sharing)
    record = send(simulation, "s1", "dest", 9)
    simulation.run(9.1)
    assert lost(record) == 0
    assert connection(simulation, "s1")["role"] == "sharer"
    assert connection(simulation, "s1")["path"] == ["s1", "hub", *INITIATOR_PATH]
    assert connection(simulation, "init")["sharers"] == ["s1"]
    assert counter(simulation, "second_destination_packets", "s1") == record.sent_count
    assert counter(simulation, "smart_packets", "s1") == 0
    assert counter(simulation, "connections") == 1


def test_without_sharing_each_source_searches():
    simulation = with_initiator(sharing="none")
    send(simulation, "s1", "dest")
    simulation.run(1)
    assert counter(simulation, "connections") == 2
    assert counter(simulation, "adverts") + counter(simulation, "share_requests") == 0


@VARIANTS
@pytest.mark.parametrize(("hops", "role"), [(1, "initiator"), (2, "sharer")])
def test_the_hop_limit(sharing, hops, role):
    simulation = with_initiator(sharing=sharing, share_hops=hops)
    send(simulation, "s1", "dest")
    simulation.run(1)
    assert connection(simulation, "s1")["role"] == role


@VARIANTS
def test_the_limit_on_sharers(sharing):
    simulation = with_initiator(sharing=sharing)
    records = []
    for name in ("s1", "s2", "s3"):
        records.append(send(simulation, name, "dest", 1))
        simulation.run(0.3)
    simulation.run(1)
    assert connection(simulation, "init")["sharers"] == ["s1", "s2"]
    assert connection(simulation, "s3")["role"] == "initiator"
    assert sum(map(lost, records)) == 0


@VARIANTS
def test_a_border_router_shares_its_neighbour_with_everyone(sharing):
    simulation = three_areas(sharing=sharing)
    sources = ["s1", "s2", "s3", "far"]
    records = [send(simulation, name, "mid", 1) for name in sources]
    simulation.run(1.1)
    assert sorted(connection(simulation, "gate", "mid")["sharers"]) == sorted(sources)
    assert counter(simulation, "connections") == 0
    assert sum(map(lost, records)) == 0


def test_a_standing_advert_lasts_as_long_as_its_link():
    simulation = three_areas()
    standing = {"destination": "mid", "class": None, "by": "gate", "kind": "border"}
    assert simulation.query("s1", "areas", destination="mid")["adverts"] == [standing]
    simulation.set_link("gate", "mid", state="down")
    simulation.run(3)
    assert simulation.query("s1", "areas", destination="mid")["adverts"] == []


def test_a_wait_shorter_than_the_round_trip_finds_nothing():
    simulation = with_initiator(sharing="request", request_wait_ms=0.5)
    send(simulation, "s1", "dest")
    simulation.run(1)
    assert connection(simulation, "s1")["role"] == "initiator"
    assert connection(simulation, "init")["sharers"] == []


@VARIANTS
def test_a_sharer_waits_for_an_initiator_that_is_still_searching(sharing):
    simulation = three_areas(sharing=sharing)
    simulation.set_link("mid", "top", delay_ms=50)
    send(simulation, "init", "dest")
    simulation.run(0.06)
    record = send(simulation, "s1", "dest", 1)
    simulation.run(1.3)
    assert connection(simulation, "s1")["initiator"] == "init"
    assert lost(record) == 0


def test_connections_that_open_together_merge():
    simulation = three_areas()
    records = [send(simulation, name, "dest", 2, pps=1000) for name in ("init", "s1", "s2")]
    simulation.run(2.1)
    assert sorted(connection(simulation, "init")["sharers"]) == ["s1", "s2"]
    assert sum(map(lost, records)) == 0


@pytest.mark.parametrize("carriers", [True, False])
@pytest.mark.parametrize(("source", "start"), [("gate", []), ("near", ["near"])])
def test_short_cuts(source, start, carriers):
    simulation = with_initiator(carriers=carriers)
    record = send(simulation, source, "dest", 3)
    simulation.run(3.1)
    assert connection(simulation, source)["role"] == "short cut"
    assert simulation.path(source, "dest") == start + INITIATOR_PATH[1:]
    assert counter(simulation, "second_destination_packets") == 0
    assert lost(record) == 0


@pytest.mark.parametrize(("record_ms", "delay_ms"), [(0, 7), (5, 5)])
def test_a_path_record_saves_the_loop_through_the_initiator(record_ms, delay_ms):
    simulation = with_initiator(pps=400, record_ms=record_ms, carriers=True, carrier_wait_ms=0)
    record = send(simulation, "far", "dest", 1)
    simulation.run(1.1)
    assert record.summary()["delay_ms"]["p50"] == pytest.approx(delay_ms, abs=0.1)
    assert bool(counter(simulation, "path_record_uses", "gate")) == bool(record_ms)


def test_a_path_record_expires():
    simulation = with_initiator(seconds=0.5)
    send(simulation, "far", "dest")
    simulation.run(1)
    assert counter(simulation, "second_destination_packets") > 15
    assert counter(simulation, "path_record_uses") == 0


def test_sharers_follow_the_initiators_new_path():
    simulation = with_initiator(explore_percent=50, pps=50)
    send(simulation, "s1", "dest")
    simulation.run(1)
    simulation.set_link("gate", "mid", delay_ms=60)
    simulation.run(4)
    assert connection(simulation, "s1")["initiator"] == "init"
    assert simulation.path("s1", "dest")[:3] == ["s1", "hub", "spare"]
    assert counter(simulation, "path_updates", "init") > 0


def test_the_initiator_keeps_its_connection_until_the_last_release():
    simulation = with_initiator(seconds=1, idle_s=1)
    record = send(simulation, "s1", "dest", 4)
    simulation.run(4)
    assert connection(simulation, "init")["sharers"] == ["s1"]
    assert simulation.query("s2", "areas", destination="dest")["adverts"]
    simulation.run(2.5)
    assert connection(simulation, "s1") is connection(simulation, "init") is None
    assert simulation.query("s2", "areas", destination="dest")["adverts"] == []
    assert lost(record) == 0


def test_a_dead_sharers_place_is_freed():
    simulation = with_initiator()
    send(simulation, "s1", "dest")
    simulation.run(1)
    simulation.stop_node("s1")
    simulation.run(8)
    assert connection(simulation, "init")["sharers"] == []


def kill(simulation):
    simulation.stop_node("init")


def cut_off(simulation):
    simulation.set_link("hub", "init", state="down")


def restart(simulation):
    simulation.stop_node("init")
    simulation.start_node("init")


def swallow_data(simulation):
    algorithm = simulation.nodes["init"].algorithm
    algorithm.on_parcels = algorithm.on_message = lambda *_: None


@VARIANTS
@pytest.mark.parametrize("fault", [kill, cut_off, restart, swallow_data])
def test_sharers_outlive_their_initiator(sharing, fault):
    simulation = with_initiator(seconds=1, sharing=sharing)
    records = [send(simulation, name, "dest", 5, pps=50) for name in ("s1", "hub")]
    simulation.run(1)
    assert len(connection(simulation, "init")["sharers"]) == 2
    fault(simulation)
    simulation.run(4.2)
    assert all(lost(record) < 1.5 * 50 for record in records)
    assert counter(simulation, "shares_lost", "s1") == 1
    assert "initiator" in {connection(simulation, name)["role"] for name in ("s1", "hub")}


def test_a_short_cut_that_passes_the_initiator_by_still_notices_its_death():
    simulation = with_initiator()
    record = send(simulation, "near", "dest", 5)
    simulation.run(1)
    simulation.stop_node("init")
    simulation.run(4.1)
    assert connection(simulation, "near")["role"] == "initiator"
    assert lost(record) == 0


def test_a_lost_answer_costs_only_the_wait():
    simulation = with_initiator()
    algorithm = simulation.nodes["s1"].algorithm
    handle = algorithm.on_message
    algorithm.on_message = lambda link, m: isinstance(m, Addressed) or handle(link, m)
    record = send(simulation, "s1", "dest", 1)
    simulation.run(1.1)
    assert connection(simulation, "s1")["role"] == "initiator"
    assert lost(record) == 0


def test_a_packet_with_no_path_is_dropped_outside_its_area():
    simulation = three_areas()
    ids = {node.name: node.id for node in simulation.network.nodes}
    algorithm = simulation.nodes["mid"].algorithm
    parcel = Parcel(ids["s1"], ids["dest"], 0, 1, bytes(50))
    algorithm.on_parcels(algorithm.router.links[ids["gate"]], [parcel], Towards(ids["side"]))
    assert counter(simulation, "outside_area", "mid") == 1


def test_bulk_traffic_takes_the_forwarder():
    simulation = with_initiator(bulk_pps=100)
    record = send(simulation, "far", "dest", 3, pps=200)
    simulation.run(3.05)
    assert connection(simulation, "far")["path"] == ["far", "near", *INITIATOR_PATH[1:]]
    assert connection(simulation, "far")["initiator"] == "init"
    assert counter(simulation, "second_destination_packets") < 150
    assert lost(record) == 0


def test_a_reload_turns_sharing_off():
    simulation = with_initiator()
    record = send(simulation, "s1", "dest", 2)
    simulation.run(1)
    simulation.reload(make_network(THREE_AREAS, THREE_AREA_LINKS, sharing="none"))
    simulation.run(1.1)
    assert connection(simulation, "s1")["role"] == "initiator"
    assert lost(record) <= 1
