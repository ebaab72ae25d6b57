"""Which real links a scenario changes by more than a cut, and whether hosts can do that.

Such a link passes through the wire on its first node's host, which shapes both directions.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from cpnd.config import LinkConfig, LinkKey, Network
from cpnd.files import InputError
from cpnlab.generate import is_hidden
from cpnlab.lines import Shape
from cpnlab.scenario import Scenario

MAX_SHAPED_MBPS = 100  # what the wire carries faithfully
TRACE_KEYS = ("capacity_trace", "delay_trace", "loss_trace")


def first_shapes(scenario: Scenario, link: LinkConfig) -> list[Shape]:
    """In the order of the senders in `between`."""
    background = scenario.background_mbps
    return [replace(Shape.of(link, name), background_mbps=background) for name in link.between]


def shaped_links(scenario: Scenario, network: Network) -> set[LinkKey]:
    return {
        link.key
        for link, shape in _all_shapes(scenario, network)
        if shape.needs_wire or shape.rate_mbps
    }


def _all_shapes(scenario: Scenario, network: Network) -> Iterator[tuple[LinkConfig, Shape]]:
    """Each link as it starts, and what each event adds to it."""
    for link in network.all_links():
        for shape in first_shapes(scenario, link):
            yield link, shape
    for event in scenario.events:
        if event.at <= scenario.seconds:
            for link in event.links_in(network):
                yield link, Shape(**event.shape_changes())


def refuse_what_hosts_cannot_make(scenario: Scenario, network: Network) -> None:
    for node in filter(is_hidden, network.nodes):
        raise InputError(
            f"{node.name!r} is behind a NAT, which the lab makes only in namespaces; "
            "remove `nat` and `lan`, or leave out --hosts"
        )
    if any(flow.outside for flow in scenario.flows):
        raise InputError("a flow with `outside = true` runs only without --hosts")
    offered_mbps = sum(
        flow.pps * flow.bytes * 8e-6 if flow.protocol == "udp" else float("inf")
        for flow in scenario.flows
    )
    shapers = defaultdict(set)
    for link, shape in _all_shapes(scenario, network):
        if min(shape.rate_mbps or 0, offered_mbps) > MAX_SHAPED_MBPS:
            raise InputError(
                f"the link {' – '.join(link.between)} is to carry {shape.rate_mbps:g} Mbit/s, and "
                f"a host shapes at most {MAX_SHAPED_MBPS}; remove the rate to use the real link's"
            )
        shapers[shape.bottleneck].add(link.between[0])
    for name, hosts in shapers.items():
        if name and len(hosts) > 1:
            raise InputError(
                f"one host must make the bottleneck {name.strip()!r}; name the same node first "
                "in each link that crosses it"
            )
