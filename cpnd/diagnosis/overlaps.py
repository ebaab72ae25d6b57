"""Where the overlay's addresses meet those of the host's own networks."""

import itertools
import socket
from collections.abc import Iterator

from cpnd.config import Network
from cpnd.daemon.client import Json
from cpnd.diagnosis import finding
from cpnd.host.guard.split import Split
from cpnd.host.netlink import KernelRoute
from cpnd.host.routes import covering, in_order, within

MAX_SHOWN = 8


def check_overlaps(network: Network, split: Split) -> Iterator[Json]:
    for detail in itertools.islice(_overlaps(network, split), MAX_SHOWN):
        yield finding("overlap", "warning", detail)
    for route in split.overruled[:MAX_SHOWN]:
        detail = (
            f"the route to {_named(route)} is ignored, as a neighbour may have set it, by DHCP or "
            "an advertisement; add a route of your own with `proto static`"
        )
        yield finding("routes", "warning", detail)


def _overlaps(network: Network, split: Split) -> Iterator[str]:
    tunnel = split.tunnel
    for route in {route.prefix: route for route in split.attached}.values():
        lan, claimed = route.prefix, tunnel.overlay | tunnel.subnets
        for prefix in sorted(within(claimed, [lan]) | covering(claimed, [lan]), key=in_order):
            if prefix in tunnel.overlay:
                yield (
                    f"this host's network {_named(route)} clashes with the overlay's {prefix}: "
                    "members' addresses go to the overlay, and hide machines here that have them"
                )
                continue
            gateways = " and ".join(node.name for node in network.nodes if prefix in node.prefixes)
            effect = f"{lan} is reached here, and not through the tunnel"
            if prefix.prefixlen > lan.prefixlen:
                effect = f"{prefix} goes to the tunnel, and hides the machines that have it here"
            yield f"this host's network {_named(route)} overlaps {gateways}'s {prefix}: {effect}"


def _named(route: KernelRoute) -> str:
    try:
        return f"{route.prefix} on {socket.if_indextoname(route.device)}"
    except OSError:
        return str(route.prefix)
