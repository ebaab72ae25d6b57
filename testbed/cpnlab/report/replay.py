"""A run as the page and the plots draw it: nodes in their places, and what happened when."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from cpnlab.report.layout import open_directions, place_nodes
from cpnlab.report.runs import busiest_links
from cpnlab.results import Result, flow_label, is_tcp
from cpnlab.scenario import Event

MAX_FLOWS_DRAWN = 200
MAX_EVENTS_DRAWN = 2000
MAX_LINKS_DRAWN = 20_000
MAX_LINKS_LISTED = 500  # each direction counts
SERIES = {
    "delay_ms": "Delay (ms)",
    "loss_percent": "Loss (%)",
    "throughput_mbps": "Throughput (Mbit/s)",
    "round_trip_ms": "TCP's round trip (ms)",
}
UDP_SERIES = ("delay_ms", "loss_percent", "throughput_mbps")
TCP_SERIES = ("throughput_mbps", "round_trip_ms")
# Red and amber are left for faults.
PALETTE = (
    *("#2a78d6", "#12a07a", "#9b59d0", "#d6589f", "#7a9a01"),
    *("#1fb0cf", "#a0693a", "#5b5fe0", "#708090", "#c9a800"),
)

_Ends = tuple[int, int]


@dataclass(frozen=True)
class Map:
    """Links name their ends by index. `points` is empty if the network is too large to draw."""

    names: list[str]
    points: list[list[float]]
    label_angles: list[float]
    ends: list[_Ends]
    links: list[dict[str, Any]]


@dataclass(frozen=True)
class Change:
    """An event. `links` are those whose figures or state it sets; `node` stops or starts."""

    at: float
    text: str
    links: list[int]
    figures: dict[str, float]
    state: str | None
    node: int | None


@dataclass(frozen=True)
class Track:
    """A flow. `series` has a value for each of `times`, the middle of an interval of sending."""

    label: str
    is_tcp: bool
    ends: _Ends
    start: float
    stop: float
    routes: list[tuple[float, list[int]]]
    switches: list[float]
    times: list[float]
    series: dict[str, list[float | None]]
    quantiles: list[tuple[float, float]]  # a delay, and the percentage that arrived within it


@dataclass(frozen=True)
class Replay:
    """`charts` has the title of each series that some flow has. The page opens at `opening`."""

    seconds: float
    opening: float
    charts: dict[str, str]
    tracks: list[Track]
    changes: list[Change]
    links: list[Result]
    notes: list[str]


def draw_map(result: Result) -> Map:
    nodes, links = result["topology"]["nodes"], result["topology"]["links"]
    index = _indexes(result)
    ends = [(index[link["between"][0]], index[link["between"][1]]) for link in links]
    if len(links) > MAX_LINKS_DRAWN:
        return Map(list(index), [], [], [], [])
    across = next(((index[flow["from"]], index[flow["to"]]) for flow in result["flows"]), None)
    figures = [{k: v for k, v in link.items() if v and k != "between"} for link in links]
    points = place_nodes(nodes, ends, across)
    return Map(list(index), points, open_directions(points, ends), ends, figures)


def replay(result: Result) -> Replay:
    index = _indexes(result)
    flows = list(zip(result["flows"], result["scenario"]["flow"], strict=True))
    drawn = flows[:MAX_FLOWS_DRAWN]
    kept = {key for flow, _ in drawn for key in (TCP_SERIES if is_tcp(flow) else UDP_SERIES)}
    charts = {key: title for key, title in SERIES.items() if key in (kept or UDP_SERIES)}
    tracks = [_track(*pair, index, result["seconds"], charts) for pair in drawn]
    links = busiest_links(result)
    notes = [
        f"Only the first {limit:,} of {len(items):,} {noun} are drawn."
        for noun, items, limit in (
            ("flows", flows, MAX_FLOWS_DRAWN),
            ("events", result["events"], MAX_EVENTS_DRAWN),
        )
        if len(items) > limit
    ]
    if len(result["topology"]["links"]) > MAX_LINKS_DRAWN:
        notes.append(f"A network of more than {MAX_LINKS_DRAWN:,} links is not drawn.")
    if len(links) > MAX_LINKS_LISTED:
        notes.append(f"Only the busiest {MAX_LINKS_LISTED} directions of links are listed.")
    return Replay(
        seconds=result["seconds"],
        opening=_busiest_moment(tracks, result["seconds"]),
        charts=charts,
        tracks=tracks,
        changes=_changes(result, index),
        links=links[:MAX_LINKS_LISTED],
        notes=notes,
    )


def _busiest_moment(tracks: Sequence[Track], seconds: float) -> float:
    """The last at which the most flows are delivering."""
    spans = []
    for track in tracks:
        pairs = zip(track.times, track.series["throughput_mbps"], strict=True)
        if times := [time for time, mbps in pairs if mbps and track.start <= time <= track.stop]:
            spans.append((times[0], times[-1]))
    ranked = ((sum(first <= end <= last for first, last in spans), end) for _, end in spans)
    return max(ranked, default=(0, seconds))[1]


def _indexes(result: Result) -> dict[str, int]:
    return {node["name"]: index for index, node in enumerate(result["topology"]["nodes"])}


def _track(
    flow: Result, written: Result, index: dict[str, int], seconds: float, keys: Iterable[str]
) -> Track:
    routes = [
        (max(0.0, each["at"]), [index[name] for name in each["path"] if name in index])
        for each in flow["paths"]
    ]
    found = [route for route in routes if route[1]]
    timeline = flow["timeline"]
    start, stop = written["start"], min(seconds, written.get("stop", seconds))
    width = timeline[1]["at"] - timeline[0]["at"] if len(timeline) > 1 else 0
    # An interval that the flow only partly fills would show as a dip in throughput.
    whole = [p for p in timeline if start - 1e-3 <= p["at"] <= stop - width + 1e-3] or timeline
    return Track(
        label=flow_label(flow),
        is_tcp=is_tcp(flow),
        ends=(index[flow["from"]], index[flow["to"]]),
        start=start,
        stop=stop,
        routes=routes,
        switches=[at for (_, old), (at, new) in itertools.pairwise(found) if new != old],
        times=[round(point["at"] + width / 2, 4) for point in whole],
        series={key: [point.get(key) for point in whole] for key in keys},
        quantiles=[(each["delay_ms"], each["percent"]) for each in flow.get("delay_quantiles", ())],
    )


def _changes(result: Result, index: dict[str, int]) -> list[Change]:
    links = result["topology"]["links"]
    by_node = defaultdict(list)
    for number, link in enumerate(links if len(links) <= MAX_LINKS_DRAWN else ()):
        for name in link["between"]:
            by_node[name].append(number)
    changes = []
    for event in map(Event.model_validate, result["events"][:MAX_EVENTS_DRAWN]):
        if event.link:
            near, far = event.link
            touched = [
                number
                for number in by_node[near]
                if far in links[number]["between"]
                and event.number in (None, links[number]["number"])
            ]
        else:
            touched = by_node[event.node]
        node = index.get(event.node or "")
        changes.append(
            Change(event.at, event.describe(), touched, event.link_changes(), event.state, node)
        )
    return changes
