"""Bounds the links that a full mesh implies. A daemon makes only its own, but the lab makes all."""

import math

from cpnd.config import MAX_LINKS, Network
from cpnlab.networks.draft import TopologyError


def link_count(network: Network) -> int:
    """The most links that the lab would make, found without making them."""
    if not network.is_mesh:
        return len(network.links)
    hidden = sum(not node.endpoint for node in network.nodes)
    # Where no node has an endpoint, the lab gives one to each.
    absent = math.comb(hidden, 2) if hidden < len(network.nodes) else 0
    return math.comb(len(network.nodes), 2) - absent + len(network.links)


def bounded(network: Network) -> Network:
    """The network; with every link listed, if a mesh has some that are. Raises TopologyError."""
    if (links := link_count(network)) > MAX_LINKS:
        raise TopologyError(
            f"a full mesh of {len(network.nodes):,} nodes has {links:,} links, and the lab's limit "
            f"is {MAX_LINKS:,}; list fewer as [[link]] tables"
        )
    if not network.is_mesh or not network.links:
        return network
    nodes = network.nodes
    if not any(node.endpoint for node in nodes):
        nodes = tuple(node.model_copy(update={"endpoint": "lab", "nat": ()}) for node in nodes)
    return network.replace(mesh=None, links=network.replace(nodes=nodes).all_links())
