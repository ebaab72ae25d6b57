"""Small networks of model switches."""

from cpnlab.networks import sketch
from cpnlab.sdn.fabric import settings_for
from cpnlab.sdn.model import Model

DIRECT, DETOUR = ["a", "b", "d"], ["a", "c", "d"]


def network(links, classes=(), **shape):
    """The switches are numbered in the order of their names."""
    return sketch(links, shape, sorted(node.name for node in sketch(links).nodes), classes=classes)


def diamond(classes=(), **shape):
    return network("a-b:5 b-d:5 a-c:10 c-d:10", classes, **shape)


def model_of(network, **parameters):
    return Model(network, settings_for(network, **parameters))


def row(fabric, source="a", **more):
    (found,) = fabric.query("paths", source=source, **more)["paths"]
    return found


def path(fabric, source="a", **more):
    return row(fabric, source, **more)["path"]


def counter(fabric, name):
    return fabric.query("counters")["counters"].get(name, 0)


def lost(model, stream):
    stream.running = False
    model.run(2)
    return stream.sent - len(stream)


def data_rules(model):
    """The switch and tag of each rule for IPv4 from a's host."""
    wanted = {("eth_src", model.hosts["a"].mac.hex(":")), ("eth_type", 0x0800)}
    return sorted(
        (name, slot.tag)
        for name, switch in model.switches.items()
        for slot in switch.table
        if wanted <= set(slot.match)
    )
