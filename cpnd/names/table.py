"""Gives each node a DNS label."""

import re
import unicodedata
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from cpnd.config import Network

DOMAIN = "cpn.internal"  # ICANN keeps .internal out of the public DNS
MAX_LABEL_BYTES = 63

# What programs take for an address, for this host, or for a service that they trust unasked.
_RESERVED = re.compile(
    r"\d+|0x[\da-f]*|localhost[46]?|localdomain|broadcasthost|wpad|isatap|metadata|instance-data"
    r"|ip6-(localhost|loopback|localnet|mcastprefix|allnodes|allrouters|allhosts)"
)


class Host(NamedTuple):
    name: str
    label: str
    addresses: tuple[str, ...]
    has_short_name: bool  # the label resolves without the domain too


def host_table(network: "Network") -> list[Host]:
    """Labels go in the file's order, so a node that joins can take none from another."""
    from cpnd.config import split_endpoint  # cpnd-hosts runs without the schema

    endpoints = [node.endpoint for node in network.nodes if node.endpoint]
    endpoints += [each for link in network.links for each in link.endpoints or ()]
    # Were such a name to lead into the overlay, no link could be made to it.
    outside = {split_endpoint(each)[0].lower() for each in endpoints}
    hosts: dict[str, Host] = {}
    for node in network.nodes:
        label, repeats = _label(node.name), 0
        while not label or label in hosts or _RESERVED.fullmatch(label):
            repeats += 1
            suffix = f"-{node.id}" if repeats == 1 else f"-{node.id}-{repeats}"
            label = _label(node.name if _label(node.name) else "node", suffix)
        addresses = tuple(re.split("[/%]", each)[0] for each in node.addresses)
        hosts[label] = Host(node.name, label, addresses, label not in outside)
    return list(hosts.values())


def host_lines(hosts: Iterable[Host]) -> list[str]:
    return [
        f"{address} {host.label}.{DOMAIN}" + f" {host.label}" * host.has_short_name
        for host in hosts
        for address in host.addresses
    ]


def _label(name: str, suffix: str = "") -> str:
    """Letters, digits and inner hyphens (RFC 1123), in Punycode where needed (RFC 5890)."""
    folded = unicodedata.normalize("NFKC", name).lower()
    words = "".join(c if c == "-" or unicodedata.category(c)[0] in "LMN" else " " for c in folded)
    text = "-".join(words.split()).strip("-")
    for length in range(min(len(text), MAX_LABEL_BYTES), 0, -1):
        label = text[:length].rstrip("-") + suffix
        if not label.isascii():
            label = "xn--" + label.encode("punycode").decode()
        if len(label) <= MAX_LABEL_BYTES:
            return label
    return ""
