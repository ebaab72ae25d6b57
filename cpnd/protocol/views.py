"""The JSON that a node gives `cpnctl` about its links and routes."""

import math
from collections.abc import Mapping
from typing import Any

from cpnd.protocol import wire
from cpnd.protocol.engine import Address, Engine
from cpnd.protocol.neighbours import Neighbour
from cpnd.routing.base import Algorithm
from cpnd.routing.naming import Selection, class_name, node_name, path_names, quality_fields


def link_row(neighbour: Neighbour, engine: Engine, now: float) -> dict[str, Any]:
    link, monitor, channel = neighbour.link, neighbour.monitor, neighbour.channel
    remote, local = engine.link_addresses(link.hop) or (neighbour.remote, neighbour.local)
    counts = engine.link_counts(link.hop)
    figures = quality_fields(link.quality)
    del figures["hops"]
    return {
        "peer": neighbour.plan.peer_name,
        "number": link.hop >> 16,
        "uplink": neighbour.plan.device or None,
        "backup": link.backup,
        "state": "up" if link.up else "down",
        "up": link.up,
        "since_s": round(now - monitor.changed_at, 3),
        "held_down": not link.up and now < monitor.held_until < math.inf,
        **(figures if link.up else dict.fromkeys(figures)),
        "load_mbps": round(link.load_bps / 1e6, 4),
        "mtu": monitor.mtu.size + wire.outer_bytes(remote[0]) if remote and link.up else None,
        "mtu_is_settled": not monitor.mtu.searching,
        "remote": _endpoint(remote),
        "local": _endpoint(local),
        "failures": monitor.failures,
        "session_age_s": round(now - channel.current.made_at, 3) if channel.current else None,
        "heard_s_ago": round(now - monitor.heard_at, 3) if monitor.heard_at > -math.inf else None,
        "initiations_sent": channel.attempts,
        "initiations_heard": len(channel.seen) and max(channel.seen.values()),
        "handshakes": channel.established,
        "rejected_handshakes": channel.rejected,
        "data_bytes": counts.data_bytes,
        "control_bytes": counts.control_bytes,
        "received_bytes": counts.received_bytes,
    }


def _endpoint(address: Address | None) -> str | None:
    if address is None:
        return None
    host, port = address
    return f"[{host}]:{port}" if ":" in host else f"{host or '*'}:{port}"


def route_rows(algorithm: Algorithm, arguments: Mapping[str, Any]) -> list[dict[str, Any]]:
    router = algorithm.router
    selection = Selection(router, arguments)
    return [
        {
            "destination": node_name(router, route.destination),
            "class": class_name(router, route.class_id),
            "path": path_names(router, route.path),
            "link_numbers": [hop >> 16 for hop in route.path[1:]],
            **(quality_fields(route.quality) if route.quality else {}),
            "packets": router.usage(route.destination, route.class_id).packets,
            **route.details,
        }
        for route in algorithm.routes()
        if selection.has(route.class_id, route.destination)
    ]
