"""The wg-quick file that sets a device up."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import collapse_addresses, ip_interface, ip_network
from typing import Any

from cpnd.config import Network, NodeConfig, Prefix, split_endpoint
from cpnd.host.dns import LOOKUPS
from cpnd.keys import encode_key
from cpnd.names import DOMAIN

MTU = 1280  # the gateway never fragments, and mobile networks pass less than 1,500 bytes
KEEPALIVE_S = 25  # so that others can reach a device behind NAT

_NO_KEY = "# PrivateKey = the device's own"


def profile(network: Network, device: NodeConfig) -> str:
    """It has a comment in place of the private key."""
    gateway = network.node(device.wireguard_gateway or "")
    families = {prefix.version for prefix in device.prefixes}
    servers = [
        ip for each in gateway.addresses if (ip := ip_interface(each).ip).version in families
    ]
    if device.use_exit and network.node(device.use_exit[0]) is not gateway:
        servers = [LOOKUPS[version] for version in sorted(families)]
    allowed = "0.0.0.0/0, ::/0" if device.use_exit else _listed(_inside(network, gateway))
    lines = [
        "[Interface]",
        _NO_KEY,
        f"Address = {_listed(device.prefixes)}",
        *(f"DNS = {server}, {DOMAIN}" for server in servers[:1]),
        f"MTU = {MTU}",
        "",
        "[Peer]",
        f"PublicKey = {gateway.public_key}",
        f"Endpoint = {gateway.endpoint}",
        f"AllowedIPs = {allowed}",
        f"PersistentKeepalive = {KEEPALIVE_S}",
    ]
    return "\n".join(lines) + "\n"


def with_private_key(text: str, key: bytes) -> str:
    return text.replace(_NO_KEY, f"PrivateKey = {encode_key(key)}", 1)


def _listed(prefixes: Iterable[Prefix]) -> str:
    return ", ".join(map(str, prefixes))


def _inside(network: Network, gateway: NodeConfig) -> Iterator[Prefix]:
    """All but the endpoint: wg-quick keeps its datagrams out only of a default route."""
    prefixes = {ip_interface(each).network for node in network.nodes for each in node.addresses}
    prefixes |= {ip_network(each) for node in network.nodes for each in node.subnets}
    endpoint: Any = None
    with suppress(ValueError):
        endpoint = ip_network(split_endpoint(gateway.endpoint or "")[0])
    for version in 4, 6:
        family: list[Any] = [
            each for each in prefixes if each.version == version and each.prefixlen
        ]
        for prefix in collapse_addresses(family):
            is_covered = endpoint and endpoint.version == version and endpoint.subnet_of(prefix)
            yield from sorted(prefix.address_exclude(endpoint)) if is_covered else [prefix]
