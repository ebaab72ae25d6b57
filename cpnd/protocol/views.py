"""The JSON that a node gives `cpnctl` about its links and routes."""

import math
from collections.abc import Mapping
from typing import Any

from cpnd.config import endpoint_text
from cpnd.engine import wire
from cpnd.engine.core import Engine
from cpnd.engine.interface import Address, LinkModel
from cpnd.protocol.neighbours import Neighbour
from cpnd.routing.base import Algorithm, Link
from cpnd.routing.naming import Selection, class_name, node_name, path_names, quality_fields


def link_row(neighbour: Neighbour, engine: Engine, now: float) -> dict[str, Any]:
    link, monitor, channel = neighbour.link, neighbour.monitor, neighbour.channel
    remote, local = engine.link_addresses(link.hop) or (neighbour.remote, neighbour.local)
    counts = engine.link_counts(link.hop)
    figures = quality_fields(link.quality)
    del figures["hops"]
    key_owner, key_hosts = neighbour.incarnations.shared_key(now) or (None, None)
    return {
        "peer": neighbour.plan.peer_name,
        "number": link.hop >> 16,
        "uplink": neighbour.plan.device or None,
        "backup": link.backup,
        "state": "up" if link.up else "down",
        "up": link.up,
        "since_s": round(now - monitor.changed_at, 3),
        "held_down": monitor.is_alive and not link.up,
        **(figures if link.up else dict.fromkeys(figures)),
        "measured_s_ago": _age_s(link.measured_at, now),
        "doubt_percent": round(100 * monitor.outages.doubt(now), 2),
        **_layer_fields(link, engine.link_model(link.hop)),
        "load_mbps": round(link.load_bps / 1e6, 4),
        "mtu": monitor.mtu.size + wire.outer_bytes(remote[0]) if remote and link.up else None,
        "mtu_is_settled": not monitor.mtu.searching,
        "remote": _endpoint(remote),
        "local": _endpoint(local),
        "failures": monitor.failures,
        "session_age_s": round(now - channel.current.made_at, 3) if channel.current else None,
        "heard_s_ago": _age_s(monitor.liveness.heard_at, now),
        "initiations_sent": channel.attempts,
        "initiations_heard": len(channel.seen) and max(channel.seen.values()),
        "handshakes": channel.established,
        "rejected_handshakes": channel.rejected,
        "peer_restarts": neighbour.incarnations.restarts,
        "peer_returns": neighbour.incarnations.returns,
        "shared_key_of": key_owner,
        "shared_key_hosts": key_hosts,
        "data_bytes": counts.data_bytes,
        "control_bytes": counts.control_bytes,
        "received_bytes": counts.received_bytes,
    }


def _endpoint(address: Address | None) -> str | None:
    return endpoint_text(address) if address else None


def _age_s(at: float, now: float) -> float | None:
    return round(max(0.0, now - at), 3) if at > -math.inf else None


def _layer_fields(link: Link, model: LinkModel) -> dict[str, Any]:
    fields = {
        "full": model.is_full,
        "queue_ms": round(1000 * model.waiting_s, 3),
        "queue_bytes": model.waiting_bytes,
        "line_queue_ms": round(1000 * model.line_queue_s, 3),
        "lost_packets": model.lost,
        "repeats": model.repeats,
        "copies": model.copies,
        "marked_packets": model.marked,
        "dropped_packets": model.dropped,
    }
    rate_bps = link.capacity_bps or model.rate_bps
    return {
        "layered": link.layered,
        "rate_mbps": round(rate_bps / 1e6, 4) if rate_bps else None,
        **(fields if link.layered else dict.fromkeys(fields)),
    }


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
