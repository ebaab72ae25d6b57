"""The writers of network files and scenarios, which live in cpnd."""

from cpnd.dump import dump_network, dump_toml

__all__ = ["dump_network", "dump_toml"]
