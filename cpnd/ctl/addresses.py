"""Lets an address stand for a node, wherever a command takes a node's name."""

import ipaddress

from cpnd.ctl.session import Session
from cpnd.files import InputError


def node_name(session: Session, given: str | None) -> str | None:
    """The node that has this overlay address. Anything else is left for the daemon to judge."""
    try:
        address = ipaddress.ip_interface(given or "").ip
        nodes = session.query("directory")["nodes"]
    except (ValueError, InputError):  # cpnd-cre has no directory
        return given
    if any(node["name"] == given for node in nodes):
        return given
    for node in nodes:
        if any(ipaddress.ip_interface(each).ip == address for each in node["addresses"]):
            return str(node["name"])
    # A test of the node would pass for a test of this address, so the user must choose.
    for node in nodes:
        if (node["endpoint"] or "").rpartition(":")[0].strip("[]") == str(address):
            raise InputError(f"{address} is outside the overlay; did you mean {node['name']!r}?")
    gateways = [
        (subnet.prefixlen, node["name"])
        for node in nodes
        for subnet in map(ipaddress.ip_network, node["subnets"])
        if address in subnet
    ]
    if gateways:
        name = max(gateways)[1]
        raise InputError(f"{address} is no node, but lies behind one; did you mean {name!r}?")
    raise InputError(f"no node has the address {address}; `cpnctl nodes` lists them")
