"""Draws the marks of one panel on Matplotlib's axes."""

import math
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import TwoSlopeNorm
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, ScalarFormatter

from t4exp.output.outcome import (
    BLACK,
    Band,
    Bars,
    HeatMap,
    Histogram,
    Line,
    LineStyle,
    Mark,
    Panel,
    PlateMap,
    cell_text,
    rounded_text,
)
from t4exp.output.plate_map import draw_plate

_LINES: dict[LineStyle, dict[str, Any]] = {
    "solid": {},
    "dashed": {"linestyle": "--", "linewidth": 1.0},
    "steps": {"drawstyle": "steps-post"},
    "target": {"drawstyle": "steps-post", "linestyle": "--", "linewidth": 0.9},
    "dots": {"linestyle": "none", "marker": "o", "markersize": 2.8, "zorder": 3},
    "linked": {"marker": "o", "markersize": 2.8},
    "faint": {"linewidth": 0.5, "alpha": 0.35},
    "ringed": {"linestyle": "none", "marker": "o", "markersize": 5.5, "fillstyle": "none"},
}
_CROWDED = 100  # dots; more would hide the lines under them
_HISTOGRAM_BINS = 30
_MOST_CELL_TICKS = 9
_MOST_LABELLED_CELLS = 8  # along either side of a heat map


def draw_panel(axes: Axes, panel: Panel, legend_columns: int) -> None:
    """Draw a panel's marks, its labels, and its legend just above it."""
    handles = {}
    for mark in panel.marks:
        handle = _mark(axes, mark, panel)
        if handle is not None and mark.label:
            handles[mark.label] = handle
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    _set_scales(axes, panel)
    if handles:
        axes.legend(
            list(handles.values()),
            list(handles),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=legend_columns,
            borderaxespad=0.1,
            borderpad=0.1,
            labelspacing=0.3,
            columnspacing=1.2,
            handlelength=1.6,
        )


def _mark(axes: Axes, mark: Mark, panel: Panel) -> Any:
    """Draw one mark, and return what stands for it in the legend, if anything does."""
    match mark:
        case Line():
            return _line(axes, mark)
        case Band():
            return _band(axes, mark)
        case Bars():
            return _bars(axes, mark, [other for other in panel.marks if isinstance(other, Bars)])
        case Histogram():
            group = [other for other in panel.marks if isinstance(other, Histogram)]
            return _histogram(axes, mark, group)
        case HeatMap():
            _heat_map(axes, mark)
            return None
        case PlateMap():
            draw_plate(axes, mark)
            return None


def _set_scales(axes: Axes, panel: Panel) -> None:
    if isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter):
        axes.yaxis.set_major_formatter("{x:.7g}")  # A common factor would stand in the legend.
    if panel.y_range:
        axes.set_ylim(panel.y_range)
    if panel.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if panel.log_y:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        low, high = axes.get_ylim()
        axes.yaxis.set_minor_formatter("{x:g}")
        if high >= 8 * low and np.floor(np.log10(high)) > np.ceil(np.log10(low)):
            axes.yaxis.set_minor_locator(NullLocator())  # The powers of ten are enough.
        elif high >= 8 * low:
            axes.yaxis.set_minor_locator(LogLocator(subs=(2, 5)))


def _line(axes: Axes, line: Line) -> Artist:
    (handle,) = axes.plot(line.x, line.y, color=line.colour, **_LINES[line.style])
    if line.style == "dots" and np.size(line.x) > _CROWDED:
        handle.set_markersize(1.2)
    if line.style == "linked":  # A swept value with no result keeps its place.
        axes.update_datalim(np.column_stack([line.x, line.x]), updatey=False)
        axes.margins(x=0.03)
    if line.intervals:
        lows, highs = np.transpose(line.intervals)
        axes.vlines(line.x, lows, highs, color=line.colour, linewidth=1)
    return handle


def _band(axes: Axes, band: Band) -> Artist:
    return axes.fill_between(
        band.x,
        band.low,
        band.high,
        color=band.colour,
        alpha=band.opacity,
        linewidth=0,
        step="post" if band.steps else None,
    )


def _bars(axes: Axes, bars: Bars, group: list[Bars]) -> Any:
    thickness = 0.8 / len(group)
    place = next(index for index, other in enumerate(group) if other is bars)
    rows = np.arange(len(bars.names))
    centres = rows + thickness * (place - (len(group) - 1) / 2)
    handle = axes.barh(centres, bars.values, thickness, color=bars.colour)
    if bars.intervals:
        lows, highs = np.transpose(bars.intervals)
        axes.hlines(centres, lows, highs, color=BLACK, linewidth=1)
    axes.set_yticks(rows, bars.names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    return handle


def _histogram(axes: Axes, histogram: Histogram, group: list[Histogram]) -> Artist:
    pooled = np.concatenate([np.asarray(other.values, dtype=float) for other in group])
    pooled = pooled[np.isfinite(pooled)]
    size = np.abs(pooled).max(initial=0.0)
    if size and np.ptp(pooled) < 1e-9 * size:  # Rounding errors must not fill the bins.
        pooled = pooled[0] + size * np.array([-0.01, 0.0101])
    edges = np.histogram_bin_edges(pooled, _HISTOGRAM_BINS)
    counts, _ = np.histogram(histogram.values, edges)
    return axes.stairs(counts, edges, fill=True, color=histogram.colour, alpha=0.55)


def _heat_map(axes: Axes, heat: HeatMap) -> None:
    z = np.ma.masked_invalid(np.asarray(heat.z, dtype=float))
    axes.grid(visible=False)
    if heat.boundary is None:
        _labelled_cells(axes, heat, z)
    else:
        _two_sided_map(axes, heat, z, heat.boundary)


def _two_sided_map(axes: Axes, heat: HeatMap, z: np.ma.MaskedArray, boundary: float) -> None:
    low = min(z.min(), boundary - 0.01)
    high = max(z.max(), boundary + 0.01)
    norm = TwoSlopeNorm(boundary, low, high)
    mesh = axes.pcolormesh(heat.x, heat.y, z, cmap="RdBu_r", norm=norm, shading="nearest")
    if z.min() < boundary < z.max():
        axes.contour(heat.x, heat.y, z, [boundary], colors=BLACK, linewidths=1)

    # Each side of the boundary gets half of the bar, and ticks of its own.
    below = MaxNLocator(3).tick_values(low, boundary)
    above = MaxNLocator(3).tick_values(boundary, high)
    ticks = [boundary]
    for tick in (*below, *above):
        is_clear_of_boundary = abs(norm(tick) - 0.5) > 0.08
        if low <= tick <= high and is_clear_of_boundary:
            ticks.append(tick)
    axes.figure.colorbar(mesh, ax=axes, label=heat.label, ticks=np.unique(ticks), format="{x:g}")


def _labelled_cells(axes: Axes, heat: HeatMap, z: np.ma.MaskedArray) -> None:
    image = axes.imshow(z, origin="lower", aspect="auto", cmap="viridis")
    for axis, values in ((axes.xaxis, np.asarray(heat.x)), (axes.yaxis, np.asarray(heat.y))):
        stride = math.ceil(len(values) / _MOST_CELL_TICKS)
        axis.set_ticks(range(0, len(values), stride), map(cell_text, values[::stride]))
    if max(z.shape) <= _MOST_LABELLED_CELLS:
        for (row, column), value in np.ndenumerate(z.filled(np.nan)):
            is_light = np.isnan(value) or np.greater(image.norm(value), 0.5)
            shade = BLACK if is_light else "white"
            text = rounded_text(value)
            axes.text(column, row, text, ha="center", va="center", color=shade, fontsize=8)
    if z.count():
        axes.figure.colorbar(image, ax=axes, label=heat.label)
