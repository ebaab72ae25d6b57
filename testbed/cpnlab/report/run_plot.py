"""Draws one run as a figure: its map, beside delay, loss and throughput over time."""

import math
from collections.abc import Sequence
from itertools import pairwise, product

from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure, SubFigure
from matplotlib.lines import Line2D
from matplotlib.transforms import Bbox

from cpnlab.report.replay import PALETTE, Change, Map, Replay, Track, draw_map, replay
from cpnlab.results import Result

SIZE_INCHES = (7.2, 3.2)
DPI = 300  # labels are measured at this too, as coarse pixels would widen them
LEGEND_CHARACTERS = 62  # across the map, before its letters must shrink
MAX_FLOWS_NAMED = len(PALETTE)
MAX_EVENTS_NAMED = 6
MAX_NODES_NAMED = 40
INK, SOFT, LINK, EVENT = "#1b2330", "#5d6879", "#c3c9d3", "#e8890c"
EVENT_LINK = "#f5cb94"
_LABEL_SIDES = [(x, y) for x in (0, 1, -1) for y in (1, -1, 0) if x or y]


def shorten(text: str, length: int) -> str:
    return text if len(text) <= length else f"{text[: length - 1]}…"


def draw_run(result: Result) -> Figure:
    run, network = replay(result), draw_map(result)
    figure = Figure(SIZE_INCHES, DPI, layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=(1.15, 1))
    left, right = (figure.add_subfigure(halves[side]) for side in range(2))
    heights = [1.8, *[1] * (len(run.charts) - 1)]
    rows = right.add_gridspec(len(heights), 1, height_ratios=heights)
    charts = [right.add_subplot(rows[row]) for row in range(len(heights))]
    for axes, key in zip(charts, run.charts, strict=True):
        _draw_series(axes, run, key)
        axes.tick_params(labelbottom=axes is charts[-1])
    charts[-1].set_xlabel("Time (s)")
    _mark_happenings(charts[0], run)
    _add_legend(left, run)
    if network.points:
        axes = left.add_subplot()
        _draw_network(axes, network, run)
        figure.draw_without_rendering()  # labels need the final positions
        _label_nodes(axes, network, run)
    return figure


def _colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def _draw_series(axes: Axes, run: Replay, key: str) -> None:
    width = 1.2 if len(run.tracks) <= MAX_FLOWS_NAMED else 0.5
    highest = 0.0
    for index, track in enumerate(run.tracks):
        values = [math.nan if value is None else value for value in track.series[key]]
        axes.plot(track.times, values, color=_colour(index), lw=width, clip_on=False, zorder=3)
        highest = max([highest, *filter(None, track.series[key])])
    for change in run.changes:
        axes.axvline(change.at, color=EVENT, linestyle="--", linewidth=0.8, zorder=1)
    axes.set(xlim=(0, run.seconds), ylim=(0, 1.2 * highest or 1))
    axes.set_title(run.charts[key], pad=3)
    axes.locator_params(axis="y", nbins=4 if key == "delay_ms" else 3)
    axes.grid(axis="y")


def _mark_happenings(axes: Axes, run: Replay) -> None:
    along_the_top = axes.get_xaxis_transform()
    for index, track in enumerate(run.tracks):
        heights = [0.96] * len(track.switches)
        axes.plot(track.switches, heights, "v", color=_colour(index), transform=along_the_top)
    for number, change in enumerate(run.changes if len(run.changes) <= MAX_EVENTS_NAMED else (), 1):
        circle = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": EVENT}
        axes.text(
            *(change.at, 0.09, str(number)),
            transform=along_the_top,
            size=6,
            ha="center",
            va="center",
            bbox=circle,
        )


def _add_legend(figure: SubFigure, run: Replay) -> None:
    entries = []
    if len(run.tracks) <= MAX_FLOWS_NAMED:
        for index, track in enumerate(run.tracks):
            entries.append((Line2D([], [], color=_colour(index), linewidth=2), track.label))
    if any(track.switches for track in run.tracks):
        entries.append((Line2D([], [], color=SOFT, marker="v", linestyle=""), "route switch"))
        if len(run.tracks) <= MAX_FLOWS_NAMED:
            entries.append((Line2D([], [], color=SOFT, linestyle=":"), "earlier path"))
    if any(change.links for change in run.changes):
        entries.append((Line2D([], [], color=EVENT_LINK, linewidth=5), "link with an event"))
    event = Line2D([], [], color=EVENT, linestyle="--")
    if len(run.changes) > MAX_EVENTS_NAMED:
        entries.append((event, "event"))
    else:
        entries += [(event, f"{n}. {change.text}") for n, change in enumerate(run.changes, 1)]
    if entries:
        labels = [shorten(label, 44) for _, label in entries]
        handles = [handle for handle, _ in entries]
        half = math.ceil(len(labels) / 2)
        width = sum(max(map(len, column), default=0) for column in (labels[:half], labels[half:]))
        size = 6.5 * min(1, LEGEND_CHARACTERS / width)
        figure.legend(handles, labels, loc="outside lower center", ncols=2, fontsize=size)


def _last_path(track: Track) -> list[int]:
    return track.routes[-1][1] if track.routes else []


def _draw_network(axes: Axes, network: Map, run: Replay) -> None:
    def draw(paths: Sequence[Sequence[int]], colour: str, width: float, style: str = "-") -> None:
        lines = [[network.points[node] for node in path] for path in paths if path]
        collection = LineCollection(lines, colors=colour, linewidths=width, linestyles=style)
        axes.add_collection(collection)

    few = len(run.tracks) <= MAX_FLOWS_NAMED
    draw(network.ends, LINK, 0.8 if len(network.ends) < 100 else 0.35)
    touched = sorted({link for change in run.changes for link in change.links})
    draw(
        [network.ends[link] for link in touched], EVENT_LINK, 5 if len(network.ends) < 100 else 1.5
    )
    for index, track in enumerate(run.tracks):
        former = {tuple(sorted(hop)) for _, path in track.routes if few for hop in pairwise(path)}
        draw(sorted(former), _colour(index), 1.2, ":")
    # Each is thinner than the last, so that flows on one link all show.
    for index, track in enumerate(run.tracks):
        width = 1.6 + 1.6 * (len(run.tracks) - 1 - index) / len(run.tracks)
        draw([_last_path(track)], _colour(index), width if few else 0.8)
    ends = {node for track in run.tracks for node in track.ends}
    axes.scatter(
        [x for x, _ in network.points],
        [y for _, y in network.points],
        s=max(3, min(40, 500 / len(network.points))),
        c=[INK if node in ends else "white" for node in range(len(network.points))],
        edgecolors=SOFT,
        linewidths=0.6,
        zorder=3,
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.13, 0.08)
    axes.set_axis_off()


def _label_nodes(axes: Axes, network: Map, run: Replay) -> None:
    """Label the nodes that matter first, then any other that has room."""
    tracks = run.tracks[:MAX_FLOWS_NAMED]
    important = [node for track in tracks for node in track.ends]
    important += [n for change in run.changes[:MAX_EVENTS_NAMED] for n in _ends(network, change)]
    important += [node for track in tracks for node in _last_path(track)]
    others = range(len(network.names)) if len(network.names) <= MAX_NODES_NAMED else ()
    nodes = list(dict.fromkeys([*important, *others]))[: 2 * MAX_NODES_NAMED]
    dots = axes.transData.transform([network.points[node] for node in nodes]) if nodes else ()
    taken = [Bbox.from_bounds(x - 6, y - 6, 12, 12) for x, y in dots]
    for node in nodes:
        x, y = network.points[node]
        angle = network.label_angles[node]
        sides = sorted(_LABEL_SIDES, key=lambda s: -math.cos(math.atan2(s[1], s[0]) - angle))
        name = shorten(network.names[node], 20)
        for text, (right, up) in product(dict.fromkeys((name, name.replace(" ", "\n", 1))), sides):
            gap = 4.5 / math.hypot(right, up)
            label = axes.annotate(
                text,
                (x, y),
                (gap * right, gap * up),
                textcoords="offset points",
                ha=("right", "center", "left")[right + 1],
                va=("top", "center", "bottom")[up + 1],
                size=6.5,
                color=INK if node in important else SOFT,
                bbox={"facecolor": "#ffffffb0", "linewidth": 0, "pad": 0.4},
                in_layout=False,
            )
            box = label.get_window_extent()
            if not box.count_overlaps(taken) and axes.bbox.x0 <= box.x0 < box.x1 <= axes.bbox.x1:
                taken.append(box)
                break
            label.remove()


def _ends(network: Map, change: Change) -> list[int]:
    if change.node is not None:
        return [change.node]
    return [node for link in change.links for node in network.ends[link]]
