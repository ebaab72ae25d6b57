"""How the answers that people read most are laid out. All others use `render.generic`."""

from collections.abc import Iterator

from rich.console import RenderableType

from cpnd.common.logs import link_name
from cpnd.ctl.render import duration, fields, generic, plain, scaled, table, titled
from cpnd.daemon.client import Json
from cpnd.files import numbered

Blocks = Iterator[RenderableType]

_LINK_COLUMNS = (
    *("peer", "uplink", "state", "for", "delay_ms", "jitter_ms", "loss_percent", "age_s"),
    *("load_mbps", "rate_mbps", "queue_ms", "repairs", "doubt_percent", "mtu", "remote"),
)
_LESSER_LINK_COLUMNS = (
    *("doubt_percent", "mtu", "for", "jitter_ms", "remote"),
    *("age_s", "repairs", "queue_ms", "rate_mbps", "load_mbps", "uplink"),
)
_LESSER_ROUTE_COLUMNS = ("spare_paths", "protected", "found_by", "switches", "jitter_ms", "packets")
_EXPLAIN_COLUMNS = (
    *("#", "path", "from", "to", "state", "up", "found_by", "cost"),
    *("delay_ms", "jitter_ms", "loss_percent", "queue_ms", "doubt_percent"),
    *("load_mbps", "capacity_mbps", "repeats", "age_s"),
)


def link_state(row: Json) -> str:
    if row["held_down"]:
        return "held down"
    if row.get("away"):
        return "away"
    notes = [key for key in ("backup", "direct", "full") if row["up"] and row[key]]
    return ", ".join([row["state"], *notes, *["TCP"] * (row.get("transport") == "tcp")])


def nat_kinds(answer: Json) -> str:
    """The kind of NAT before each uplink, and the address that the others see."""
    return "; ".join(
        " ".join(filter(None, [row["uplink"] and f"{row['uplink']}:", row["nat"]]))
        + f", seen as {' and '.join(row['seen_as'])}"
        for row in answer.get("nat", ())
        if row["seen_as"]
    )


def numbered_path(row: Json) -> list[str]:
    """A route's nodes, each with the number of the link that leads to it unless that is 0."""
    numbers = [0, *row.get("link_numbers", [0] * len(row["path"]))]
    return list(map(numbered, row["path"], numbers))


def _membership(answer: Json) -> Json:
    if "network_key" not in answer:
        return {}
    role = "; this host is the administrator" * answer["is_administrator"]
    return {
        "file version": f"{answer['network_version']}{role}",
        "network key": answer["network_key"],
    }


def status(answer: Json) -> Blocks:
    if "engine" not in answer:  # cpnd-cre's
        yield from generic(answer)
        return
    offloads = {
        state: ", ".join(name for name, is_on in answer["offloads"].items() if is_on == state)
        for state in (True, False)
    }
    all_up = answer["links_up"] == answer["links"]
    yield fields(
        {
            "node": f"{answer['name']} (id {answer['id']}, one of {answer['nodes']})",
            "public key": answer["public_key"],
            "interface": f"{answer['interface']}, MTU {answer['mtu']}",
            "addresses": answer["addresses"],
            "UDP ports": answer["ports"],
            "links": plain(
                f"{answer['links_up']} of {answer['links']} up", "green" if all_up else "red"
            ),
            "routing": f"{answer['routing']}, {answer['routes']} route(s) in use",
            "engine": f"{answer['engine']}, {answer['cipher']} from {answer['cipher_library']}",
            "offloads on": offloads[True],
            **({"offloads off": offloads[False]} if offloads[False] else {}),
            "network file": answer["config"],
            **_membership(answer),
            "process": f"cpnd {answer['version']}, pid {answer['pid']}, "
            f"up {duration(answer['uptime_s'])}, {scaled(answer['memory_bytes'] or 0, 'B')}",
        }
    )
    for problem in (*answer["problems"], *answer["warnings"]):
        yield plain(problem, "yellow")


def links(answer: Json) -> Blocks:
    if not answer.get("links"):
        yield plain("This node has no such links.")
    elif "nat" not in answer:  # cpnd-cre's
        yield from generic(answer)
    else:
        rows = sorted(map(_link_row, answer["links"]), key=lambda row: row["peer"])
        idle = [key for key in _LESSER_LINK_COLUMNS if not any(row.get(key) for row in rows)]
        yield table(rows, _LINK_COLUMNS, (*idle, *_LESSER_LINK_COLUMNS))
    for row in answer.get("links", ()):
        if owner := row.get("shared_key_of"):
            hosts = " and ".join(row["shared_key_hosts"] or ())
            yield plain(f"Two hosts seem to run with {owner}'s key: {hosts}", "red")
            break
    if kinds := nat_kinds(answer):
        yield plain(f"NAT: {kinds}")
    if relayed := answer.get("relayed"):
        rows = [row | {"peer": link_name(row)} for row in relayed]
        yield titled("no direct link yet", table(rows, ("peer", "retry_in_s", "cause")))


def _link_row(row: Json) -> Json:
    named = {"peer": link_name(row), "state": link_state(row), "for": duration(row["since_s"])}
    return row | named | {"repairs": row["repeats"]} | live_figures(row)


def live_figures(row: Json) -> Json:
    """Those of a link's figures that mean nothing while it is down."""
    keys = {"age_s": "measured_s_ago"} | {k: k for k in ("load_mbps", "rate_mbps", "queue_ms")}
    return {shown: row[key] if row["up"] else None for shown, key in keys.items()}


def routes(answer: Json) -> Blocks:
    rows = [
        {key: value for key, value in row.items() if key not in ("link_numbers", "hops", "paths")}
        | {"path": numbered_path(row), "other_paths": row.get("paths", [])[1:]}
        for row in answer["routes"]
    ]
    rows.sort(key=lambda row: (str(row.get("destination")), str(row.get("class"))))
    if rows:
        yield table(rows, lesser=_LESSER_ROUTE_COLUMNS)
    else:
        yield plain("No route is in use. The first packet finds one.")


def counters(answer: Json, with_zeros: bool) -> Blocks:
    """The names stay as they are in JSON, the metrics and the manual."""
    for group, counts in answer.items():
        if not isinstance(counts, dict):
            yield from generic({group: counts})
            continue
        rows = [{"name": name, "count": count} for name, count in counts.items()]
        if group == "drops":
            rows.sort(key=lambda row: (-row["count"], row["name"]))
        rows = [row for row in rows if row["count"] or with_zeros]
        yield titled(group, table(rows) if rows else plain("none"))


def rnn(answer: Json) -> Blocks:
    """A table for each network, with a row for each neuron."""
    networks = answer.get("rnn") or []
    if not all("links" in each and "q" in each for each in networks):
        yield from generic(answer)
        return
    if not networks:
        yield plain("No network has learnt anything yet. They learn while traffic flows.")
    for network in networks:
        names, best = network["links"], max(network["q"], default=0)
        rows = [
            {"link": plain(name, "bold green" if q == best else ""), "q": q}
            for name, q in zip(names, network["q"], strict=True)
        ]
        for sign, key in ("+", "excitatory"), ("-", "inhibitory"):
            for row, weights in zip(rows, network.get(key) or (), strict=False):
                row |= {f"w{sign} {to}": w for to, w in zip(names, weights, strict=True)}
        title = f"to {network['destination']}, class {network['class']}"
        yield titled(f"{title}: threshold {network['threshold']:.4g}", table(rows))
    if answer.get("not_shown"):
        yield plain(f"{answer['not_shown']} more are not shown; name a destination.")


def explain(answer: Json) -> Blocks:
    explanations = answer.get("explanations")
    if explanations is None:
        yield from generic(answer)
    elif not explanations:
        yield plain("No traffic has gone there lately; `cpnctl ping` finds a route.")
    for each in explanations or ():
        numbered = list(enumerate(each["candidates"], 1))
        candidates = [{"#": number, **candidate, "links": None} for number, candidate in numbered]
        hops = [
            {"#": number, **link, "up": None if link.get("up", 1) else False}
            for number, candidate in numbered
            for link in candidate["links"]
        ]
        why = each["why"]
        title = f"to {each['destination']}, class {each['class']}"
        yield titled(title, plain(f"Path 1 is in use: {why}" if _has_winner(each) else why))
        for name, rows in ("candidates", candidates), ("their links", hops):
            if rows:
                yield titled(name, table(rows, _EXPLAIN_COLUMNS))
        if each["switches"]:
            yield titled("recent switches", table(each["switches"]))


def _has_winner(explanation: Json) -> bool:
    return any(candidate["state"] == "in use" for candidate in explanation["candidates"][:1])


def reloaded(answer: Json) -> Blocks:
    changes = {kind: names for kind, names in answer.items() if names}
    yield plain("Reloaded." if changes else "Reloaded; nothing has changed.")
    if changes:
        yield fields(changes)
