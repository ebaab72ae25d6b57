from cpnlab.networks import sketch


def network_of(
    links, routing="gradient", *, names=(), parameters=None, classes=(), areas=None, **figures
):
    """Under one algorithm. A link takes 1 ms unless it says otherwise."""
    keys = {"routing": routing, "parameters": {routing: parameters or {}}, "classes": classes}
    network = sketch(links, {"delay_ms": 1} | figures, names, **keys)
    areas = areas or {}
    return network.replace(
        nodes=[{"name": n.name, "area": areas.get(n.name)} for n in network.nodes]
    )


def counted(sim, name):
    """A counter or a reason for drops, summed over the running nodes."""
    answers = [sim.query(node, "counters") for node in sim.nodes]
    return sum((each["counters"] | each["drops"]).get(name, 0) for each in answers)
