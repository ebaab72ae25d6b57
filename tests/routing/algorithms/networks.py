from cpnd.config import Network


def network_of(
    links, routing="gradient", *, names=(), parameters=None, classes=(), areas=None, **figures
):
    """From text such as "a-b:5 b-c", in which a number is the link's delay in milliseconds."""
    tables = []
    for text in links.split():
        ends, _, delay_ms = text.partition(":")
        tables.append({"between": ends.split("-"), "delay_ms": float(delay_ms or 1), **figures})
    names = names or dict.fromkeys(name for table in tables for name in table["between"])
    return Network.model_validate(
        {
            "routing": routing,
            "parameters": {routing: parameters or {}},
            "node": [{"name": name, "area": (areas or {}).get(name)} for name in names],
            "link": tables,
            "class": classes,
        }
    )


def counted(sim, name):
    """A counter or a reason for drops, summed over the running nodes."""
    answers = [sim.query(node, "counters") for node in sim.nodes]
    return sum((each["counters"] | each["drops"]).get(name, 0) for each in answers)
