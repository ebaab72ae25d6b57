from random import Random

import pytest

from cpnlab.networks import resolve_network
from tests.routing.areas.networks import send, start
from tests.simulated import lost


def shake(seed, sharing):
    """Many sources share two destinations while nodes and links fail. Then all is mended."""
    random = Random(seed)
    network = resolve_network(f"random:15:degree=3:seed={seed}:areas=3")
    parameters = {"cpn-areas": {"sharing": sharing, "idle_s": 1}}
    simulation = start(network.replace(routing="cpn-areas", parameters=parameters), seed)
    names = random.sample(list(simulation.nodes), 10)
    pairs = [(source, random.choice(names[:2])) for source in names[2:]]
    for pair in pairs:
        send(simulation, *pair, 11, pps=10)
        simulation.run(0.1)
    for _ in range(4):
        node, link = random.choice(names), random.choice(network.links).between
        simulation.stop_node(node)
        simulation.set_link(*link, state="down")
        simulation.run(random.uniform(0, 2))
        simulation.start_node(node)
        simulation.set_link(*link, state="up")
    simulation.run(5)
    records = [send(simulation, *pair, 1, pps=10) for pair in pairs]
    simulation.run(12)
    return simulation, records


@pytest.mark.parametrize(("seed", "sharing"), [(1, "advert"), (2, "request"), (3, "advert")])
def test_traffic_returns_after_random_faults_and_leaves_nothing_behind(seed, sharing):
    simulation, records = shake(seed, sharing)
    assert [lost(record) for record in records] == [0] * len(records)
    assert [n for n in simulation.nodes if simulation.query(n, "areas")["connections"]] == []
