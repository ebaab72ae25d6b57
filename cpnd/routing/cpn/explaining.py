"""What `cpn` says of its choices: events, and `cpnctl explain`."""

import math
from typing import Any

from cpnd.routing.base import Router
from cpnd.routing.cpn.connection import Connection
from cpnd.routing.cpn.decision import Forecast
from cpnd.routing.goals import Quality, strain
from cpnd.routing.naming import class_name, hop_name, hop_names, node_name, quality_fields
from cpnd.routing.paths import Path, edges_of, nodes_of

MAX_SHOWN = 6


def cause_of(forecast: Forecast, old: Path, new: Path) -> str:
    """Names the part of the forecast that gains most by a move."""
    here, there = forecast.path(old), forecast.path(new)
    if not here or not there:
        return "a better path"
    if strain(here.quality, forecast.rules.limits) > 1:
        return "the path exceeds the class's limits"
    risk_cause = "a link keeps failing"
    if forecast.suspicion.keys() & set(nodes_of(old)):
        risk_cause = "a relay loses packets"
    elif forecast.pool.reluctance(old) or any(e.record.backup for _, e in forecast.pool.steps(old)):
        risk_cause = "the backup is no longer needed"
    queue_ms = sum(entry.queue_ms for _, entry in forecast.pool.steps(old))
    is_slowed = here.quality.delay_ms - queue_ms <= there.quality.delay_ms < here.quality.delay_ms
    quicker = there.quality._replace(loss=here.quality.loss)
    cleaner = here.quality._replace(loss=there.quality.loss)
    mended = {
        "the path slowed" if is_slowed else "a better path": here._replace(quality=quicker),
        "the path loses packets": here._replace(quality=cleaner),
        "the path is full": here._replace(overflow=there.overflow),
        risk_cause: here._replace(risk=there.risk),
    }
    return min(mended, key=lambda cause: forecast.price(mended[cause]))


def _subject(router: Router, connection: Connection) -> dict[str, Any]:
    destination = node_name(router, connection.destination)
    return {"destination": destination, "class": class_name(router, connection.class_id)}


def log_switch(router: Router, connection: Connection, old: Path, new: Path, cause: str) -> None:
    if old and new and old != new:
        connection.switches += 1
        router.count("route_switches")
    connection.last_path = new or old
    entry = {"old_path": hop_names(router, old), "path": hop_names(router, new), "cause": cause}
    connection.history.append({"at": router.now, **entry})
    router.announce("route", **_subject(router, connection), **entry)


def log_limits(router: Router, connection: Connection, quality: Quality | None) -> None:
    """Tell when the path misses the class's limits with no better one in sight, and when again
    it meets them."""
    if quality is None or connection.lanes[0].regret.gain > 0:
        return
    met = strain(quality, router.classes[connection.class_id].limits) <= 1
    if met != connection.meets_limits:
        connection.meets_limits = met
        path = hop_names(router, connection.lanes[0].path)
        details = {"met": met, "path": path, **quality_fields(quality)}
        router.announce("limits", **_subject(router, connection), **details)


def explain(router: Router, connection: Connection, forecast: Forecast) -> dict[str, Any]:
    in_use = [lane.path for lane in connection.lanes]
    chosen = [way.path for way in connection.ways()]
    others = {*connection.candidates, *connection.proposals} - set(chosen)
    ranked = list(dict.fromkeys(chosen)) + sorted(others, key=lambda p: (forecast.cost(p), p))
    rival = min((forecast.cost(path) for path in ranked if path not in in_use), default=math.inf)
    return {
        **_subject(router, connection),
        "why": _why(connection, forecast, rival),
        "protected": connection.route.protected,
        "candidates": [
            _describe(router, connection, forecast, path)
            for path in ranked[: max(MAX_SHOWN, len(chosen))]
        ],
        "switches": [
            {"age_s": round(router.now - each["at"], 3)} | {k: each[k] for k in each if k != "at"}
            for each in reversed(connection.history)
        ],
    }


def _why(connection: Connection, forecast: Forecast, rival: float) -> str:
    if not connection.lanes:
        return "no path is known to work"
    cost, wait_s = forecast.cost(connection.lanes[0].path), connection.lanes[0].regret.wait_s()
    if cost == math.inf:
        return "it is down, but no other path is known"
    if not connection.meets_limits:
        return "no known path meets the class's limits, and it comes nearest"
    if rival == math.inf:
        return "it is the only path that is known to work"
    if cost <= rival:
        return f"it costs least: {cost:.4g} against {rival:.4g} for the next"
    outcome = "the gain is within the forecast's uncertainty, or that path is full"
    if wait_s < math.inf:
        outcome = f"the gain pays for a move only in {wait_s:.1f} s"
    return f"another costs {rival:.4g} against its {cost:.4g}, but {outcome}"


def _describe(
    router: Router, connection: Connection, forecast: Forecast, path: Path
) -> dict[str, Any]:
    way = next((each for each in connection.in_use() if each.path == path), None)
    known, quality = connection.candidates.get(path), forecast.pool.quality(path)
    if way:
        state = "in use"
    elif not quality:
        state = "down"
    else:
        state = "suspect" if forecast.suspicion.keys() & set(nodes_of(path)) else "spare"
    return {
        "path": hop_names(router, path),
        "state": state,
        "in_route": path in connection.route.paths,
        "found_by": known.found_by if known else connection.origin_of(path),
        "cost": round(forecast.cost(path), 4) if quality else None,
        **(quality_fields(quality) if quality else {}),
        "load_mbps": round(way.pps * connection.packet_bits / 1e6, 4) if way else None,
        "links": [_describe_link(router, forecast, node, hop) for node, hop in edges_of(path)],
    }


def _describe_link(router: Router, forecast: Forecast, node: int, hop: int) -> dict[str, Any]:
    row: dict[str, Any] = {"from": node_name(router, node), "to": hop_name(router, hop)}
    if entry := forecast.pool.entry(node, hop):
        record = entry.record
        row |= {"up": record.up, **quality_fields(record.quality)}
        row["load_mbps"] = round(record.load_bps / 1e6, 4)
        row["capacity_mbps"] = round(record.capacity_bps / 1e6, 4) or None
        row["doubt_percent"] = round(100 * record.doubt, 2)
        row["age_s"] = round(router.now - entry.at, 3)
        del row["hops"]
    if node == router.id and (link := router.links.get(hop)) and link.layered:
        row |= {"queue_ms": round(link.queue_ms, 3), "repeats": link.repeats}
    return row
