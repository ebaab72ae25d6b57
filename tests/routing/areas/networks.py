"""Small networks, and shorthand for running them."""

from cpnlab.networks import sketch
from cpnlab.scenario import Flow
from cpnlab.sim import Simulation

#   s1, s2, s3 - hub - init - gate - mid - top - dest, other
#                 |            |      |
#                 |   far - near      |
#               spare ------------- side
THREE_AREAS = {
    1: "init gate hub s1 s2 s3 spare near far",
    2: "mid side",
    3: "top dest other",
}
THREE_AREA_LINKS = (
    "s1-hub s2-hub s3-hub hub-init init-gate gate-near near-far hub-spare:10 "
    "gate-mid spare-side:10 side-mid:10 mid-top top-dest top-other"
)
INITIATOR_PATH = ["init", "gate", "mid", "top", "dest"]


def make_network(areas, links, routing="cpn-areas", classes=(), link=None, **parameters):
    """A link takes 1 ms unless it says otherwise. `link` has keys for all links."""
    nodes = [{"name": n, "area": area} for area, names in areas.items() for n in names.split()]
    keys = {"routing": routing, "parameters": {routing: parameters}, "classes": classes}
    return sketch(links, {"delay_ms": 1} | (link or {}), nodes, **keys)


def start(network, seed=1):
    simulation = Simulation(network, seed, ga=False)
    simulation.run(0.3)
    return simulation


def three_areas(**options):
    return start(make_network(THREE_AREAS, THREE_AREA_LINKS, **options))


def send(simulation, source, destination, seconds=None, pps=20, size=100, **fields):
    stop = seconds and simulation.now + seconds
    flow = {"from": source, "to": destination, "pps": pps, "bytes": size, "stop": stop}
    return simulation.add_flow(Flow.model_validate(flow | fields))


def counter(simulation, name, *nodes):
    """A counter or a drop reason, summed over the nodes, or over all."""
    answers = [simulation.query(node, "counters") for node in nodes or simulation.nodes]
    return sum((each["counters"] | each["drops"]).get(name, 0) for each in answers)


def connection(simulation, node, destination="dest"):
    rows = simulation.query(node, "areas", destination=destination)["connections"]
    return rows[0] if rows else None
