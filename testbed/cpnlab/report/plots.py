"""Writes a document's charts as SVG, PNG or PDF, in the sizes and fonts of a two-column paper."""

import math
import sys
import textwrap
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager
from matplotlib.ticker import LogFormatter, NullLocator

from cpnd.files import InputError
from cpnlab.report.document import Curve, Document, axis_label, cell_text
from cpnlab.report.names import PLACEHOLDER, part_paths
from cpnlab.report.replay import PALETTE
from cpnlab.report.run_plot import DPI, draw_run, shorten
from cpnlab.report.runs import run_curves
from cpnlab.sweep.statistics import Estimate

COLUMN_INCHES = 3.5
MAX_CHARTS_IN_A_FILE = 24
MAX_MARKED_POINTS = 40
MAX_TICKED_POINTS = 8
# Series differ in more than colour, for print in grey.
_MARKERS = "os^Dv<>PX*"
_DASHES = ("-", "--", "-.", ":")
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx")
_OTHER_SCRIPTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "WenQuanYi Zen Hei",
    "Droid Sans Fallback",
)
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "axes.linewidth": 0.6,
    "grid.color": "#e3e6eb",
    "grid.linewidth": 0.6,
    "legend.frameon": False,
    "legend.fontsize": 7,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "hatch.linewidth": 0.4,
    "text.parse_math": False,  # a name may hold dollar signs
    "svg.fonttype": "none",
    "svg.hashsalt": "cpnlab",  # so that a run repeats its file, byte for byte
    "pdf.fonttype": 42,  # publishers refuse Type 3
}
_UNDATED: dict[str, dict[str, Any]] = {".svg": {"Date": None}, ".pdf": {"CreationDate": None}}


def write(path: Path, document: Document) -> list[Path]:
    """One figure; or, if the name has `{}` in it, one for each chart and each run."""
    figures = list(_figures(document, apart=PLACEHOLDER in path.name))
    if not figures:
        raise InputError(f"--report {path}: there is no chart to draw; use .html or .csv")
    paths = part_paths(path, [title for title, _ in figures])
    installed = {font.name for font in fontManager.ttflist}
    fonts = ["sans-serif", *(name for name in _OTHER_SCRIPTS if name in installed)]
    suffix = path.suffix.lower()
    with (
        matplotlib.rc_context(_STYLE | {"font.family": fonts}),
        warnings.catch_warnings(record=True) as caught,
    ):
        for each, (_, draw) in zip(paths, figures, strict=True):
            draw().savefig(each, format=suffix[1:], dpi=DPI, metadata=_UNDATED.get(suffix))
    if suffix != ".svg" and any("Glyph" in str(warning.message) for warning in caught):
        print(f"{path}: no installed font has every letter of the names; try SVG", file=sys.stderr)
    return paths


def _figures(document: Document, apart: bool) -> Iterator[tuple[str, Callable[[], Figure]]]:
    step = 1 if apart else MAX_CHARTS_IN_A_FILE
    for first in range(0, len(document.curves), step):
        curves = document.curves[first : first + step]
        yield curves[0].title, partial(_draw_curves, curves)
    if apart or not document.curves:
        for label, result in document.runs.items():
            yield label, partial(draw_run, result)
            for curve in run_curves(result) if apart else ():
                yield f"{label} {curve.title}", partial(_draw_curves, [curve])


def _draw_curves(curves: list[Curve]) -> Figure:
    columns = min(2, len(curves))
    rows = math.ceil(len(curves) / columns)
    bars = max(len(curve.categories()) * (len(curve.series) + 0.6) for curve in curves)
    legend_rows = max(len(curve.series) for curve in curves) / 2
    height = min(9, max(2.4, 0.8 + 0.11 * bars) + 0.13 * legend_rows)
    figure = Figure((COLUMN_INCHES * columns, height * rows), layout="constrained")
    grid = figure.add_gridspec(rows, columns)
    for index, curve in enumerate(curves):
        panel = figure.add_subfigure(grid[index])
        axes = panel.add_subplot()
        handles = (_draw_bars if curve.categories() else _draw_lines)(axes, curve)
        if len(curves) > 1:  # alone, it gets the paper's caption
            title = f"({chr(ord('a') + index)}) {curve.title}"
            panel.suptitle(textwrap.fill(title, 48), size=8.5, weight="bold")
        if len(handles) > 1:
            labels = [shorten(name, 60) for name in curve.series]
            across = max(1, min(3, 50 // (max(map(len, labels)) + 6)))
            panel.legend(handles, labels, loc="outside lower center", ncols=across)
    return figure


def _draw_lines(axes: Axes, curve: Curve) -> list[Any]:
    handles = []
    for index, series in enumerate(curve.series.values()):
        points = sorted(series, key=lambda point: point[0])
        means, errors = _values([y for _, y in points])
        handle = axes.errorbar(
            [x for x, _ in points],
            means,
            errors,
            color=PALETTE[index % len(PALETTE)],
            linestyle=_DASHES[index % len(_DASHES)],
            marker=_MARKERS[index % len(_MARKERS)] if len(points) <= MAX_MARKED_POINTS else "",
            capsize=2,
            elinewidth=0.7,
        )
        handles.append(handle.lines[0])
    axes.set(xlabel=axis_label(curve.x_label), ylabel=axis_label(curve.y_label))
    xs = {float(x) for points in curve.series.values() for x, _ in points}
    if curve.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
        axes.xaxis.set_major_formatter("{x:,g}")
    if len(xs) <= MAX_TICKED_POINTS and (curve.log_x or all(x.is_integer() for x in xs)):
        axes.set_xticks(_apart(sorted(xs), curve.log_x))
    if curve.log_y:
        axes.set_yscale("log")
        _plain_ticks(axes.yaxis)
    elif axes.dataLim.y0 >= 0:
        axes.set_ylim(0, 1.06 * axes.dataLim.y1 if 0 < axes.dataLim.y1 < math.inf else 1)
    axes.grid(axis="y")
    return handles


def _apart(xs: list[float], is_log: bool) -> list[float]:
    """Those that leave each other room for a label."""
    places = [math.log(x) if is_log else x for x in xs]
    kept, free_from = [], -math.inf
    for x, place in zip(xs, places, strict=True):
        if place >= free_from:
            kept.append(x)
            free_from = place + (places[-1] - places[0]) / (MAX_TICKED_POINTS + 1)
    return kept


def _draw_bars(axes: Axes, curve: Curve) -> list[Any]:
    categories, handles = curve.categories(), []
    thickness = 0.8 / len(curve.series)
    for index, points in enumerate(curve.series.values()):
        means, errors = _values([y for _, y in points])
        rows = [categories.index(str(x)) - 0.4 + thickness * (index + 0.5) for x, _ in points]
        handle = axes.barh(
            rows,
            means,
            thickness,
            xerr=errors,
            color=PALETTE[index % len(PALETTE)],
            edgecolor="white",
            linewidth=0.3,
            hatch=_HATCHES[index % len(_HATCHES)],
            error_kw={"elinewidth": 0.7, "capsize": 1.5, "capthick": 0.7},
        )
        for row, (_, y) in zip(rows, points, strict=True):
            tip = y.high if isinstance(y, Estimate) else y or 0
            axes.annotate(
                cell_text(y if y is None else float(y)),
                (tip if math.isfinite(tip) else 0, row),
                (3, 0),
                textcoords="offset points",
                va="center",
                size=6,
            )
        handles.append(handle)
    axes.margins(x=0.16)
    axes.set_yticks(range(len(categories)), [shorten(each, 28) for each in categories])
    axes.set(xlabel=axis_label(curve.y_label), ylim=(len(categories) - 0.5, -0.5))
    if curve.log_y:
        axes.set_xscale("log")
        _plain_ticks(axes.xaxis)
    elif not axes.dataLim.x0 < 0:
        axes.set_xlim(left=0)
    axes.grid(axis="x")
    return handles


def _plain_ticks(axis: Axis) -> None:
    """A logarithmic axis would label its ticks in mathtext, which is off."""
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(LogFormatter())


def _values(ys: list[float | Estimate | None]) -> tuple[list[float], list[list[float]] | None]:
    """The means, and how far each interval reaches down, at most to zero, and up."""
    means = [math.nan if y is None else float(y) for y in ys]
    up = [(y.margin or 0) if isinstance(y, Estimate) else 0 for y in ys]
    down = [min(mean, reach) if mean >= 0 else reach for mean, reach in zip(means, up, strict=True)]
    return means, [down, up] if any(up) else None
