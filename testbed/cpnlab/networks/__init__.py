"""Turns any topology file or built-in name into a network. See docs/research/topologies.md."""

from cpnd.config.dump import dump_network
from cpnlab.networks.resolve import resolve_network
from cpnlab.networks.sketching import sketch

__all__ = ["dump_network", "resolve_network", "sketch"]
