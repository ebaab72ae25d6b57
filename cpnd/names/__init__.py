"""Host names for the nodes. docs/operators/access.md describes them."""

from cpnd.names.hosts_file import write_block
from cpnd.names.table import DOMAIN, Host, host_lines, host_table

__all__ = ["DOMAIN", "Host", "host_lines", "host_table", "write_block"]
