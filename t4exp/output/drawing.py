"""Draws figures. This is the only module that imports Matplotlib."""

import io
import math
import string
import textwrap
import warnings
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.colors import TwoSlopeNorm
from matplotlib.ticker import MaxNLocator, NullLocator, ScalarFormatter

from t4exp.output.outcome import (
    BLACK,
    Band,
    Bars,
    Figure,
    HeatMap,
    Histogram,
    Line,
    Panel,
    cell_text,
)

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titleweight": "bold",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0.01,
    "axes.formatter.useoffset": False,
    "figure.constrained_layout.h_pad": 0.08,
    "figure.constrained_layout.w_pad": 0.08,
    "grid.color": "#ebebeb",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "pdf.fonttype": 42,  # which journals ask for
    "text.parse_math": False,  # users' labels stay text
}
_LINES: dict[str, dict[str, Any]] = {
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
_PANEL_INCHES = (5.2, 2.8)
_WIDE_PANEL_INCHES = (8.0, 3.2)


class Drawing(matplotlib.figure.Figure):
    """A notebook shows it with no call to pyplot."""

    def encoded(self, kind: str = "png", dpi: int = 200) -> bytes:
        image = io.BytesIO()
        # A glyph that the font lacks is drawn as a box, which says as much as the warning.
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            options: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
            self.savefig(image, format=kind, dpi=dpi, **options)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded(dpi=90)


def thumbnail(panel: Panel) -> bytes:
    """Small enough for the top of a run's page in MLflow."""
    with matplotlib.rc_context(_STYLE):
        canvas = Drawing((5.6, 1.25))
        _draw(canvas.add_axes((0.1, 0.32, 0.88, 0.53)), panel, len(panel.marks))
    return canvas.encoded(dpi=78)


def picture(path: Path) -> Drawing:
    """A figure that was saved earlier."""
    from matplotlib.image import imread

    pixels = imread(path)
    canvas = Drawing((pixels.shape[1] / 200, pixels.shape[0] / 200))
    axes = canvas.add_axes((0, 0, 1, 1))
    axes.imshow(pixels)
    axes.set_axis_off()
    return canvas


def draw(figure: Figure) -> Drawing:
    columns = min(figure.columns, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    width, height = _PANEL_INCHES if columns > 1 else _WIDE_PANEL_INCHES
    bars = [len(m.names) for panel in figure.panels for m in panel.marks if isinstance(m, Bars)]
    sets = max(sum(isinstance(mark, Bars) for mark in panel.marks) for panel in figure.panels)
    height = max(height, 1.0 + max(0.19, 0.09 * sets) * max(bars, default=0))
    legends = [_legend_shape(panel, width) for panel in figure.panels]
    height += 0.16 * max(legend_rows for legend_rows, _ in legends)
    title = textwrap.fill(figure.title, 90)
    title_inches = 0.1 + 0.2 * len(title.splitlines())
    is_plain = not any(isinstance(m, Bars | HeatMap) for p in figure.panels for m in p.marks)
    with matplotlib.rc_context(_STYLE):
        size = (width * columns, height * rows + title_inches)
        canvas = Drawing(size, layout=None if is_plain else "constrained")
        canvas.suptitle(title, fontsize=11, **{"y": 1 - 0.08 / size[1]} if is_plain else {})
        for index, panel in enumerate(figure.panels):
            first = canvas.axes[0] if figure.same_scale and index else None
            axes = canvas.add_subplot(rows, columns, index + 1, sharey=first)
            letter = f"{string.ascii_uppercase[index % 26]}  " if len(figure.panels) > 1 else ""
            row, column = divmod(index, columns)
            pad = 6 + 12 * max(legends[row * columns :][:columns])[0]
            axes.set_title(letter + panel.title, loc="left", pad=pad, y=1.0)
            _draw(axes, panel, legends[index][1])
            if is_plain:
                _place(axes, (column * width, (rows - 1 - row) * height, width, height), pad / 72)
    return canvas


def _place(axes: Any, cell_inches: tuple[float, ...], legend_inches: float) -> None:
    """Fixed margins, for numbers on both axes: measuring them takes as long as drawing."""
    x, y, width, height = cell_inches
    left, right, below, above = 0.85, 0.15, 0.52, 0.22 + legend_inches
    width, height = width - left - right, height - below - above
    axes.set_position(
        np.divide([x + left, y + below, width, height], [*axes.figure.get_size_inches()] * 2)
    )
    axes.xaxis.set_label_coords(0.5, -0.27 / height)
    for axis in (axes.xaxis, axes.yaxis):
        if not np.isfinite(
            axis.get_data_interval()
        ).all():  # With no points, numbers would mislead.
            axis.set_ticks([])
        elif axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def _legend_shape(panel: Panel, width_inches: float) -> tuple[int, int]:
    """The fewest rows that fit above the panel, and their columns."""
    listed = [mark for mark in panel.marks if not isinstance(mark, HeatMap)]  # It has a colour bar.
    labels = list(dict.fromkeys(mark.label for mark in listed if mark.label))
    if not labels:
        return 0, 1
    for rows in range(1, len(labels) + 1):
        columns = np.array_split([len(label) for label in labels], math.ceil(len(labels) / rows))
        if sum(0.33 + 0.06 * column.max() for column in columns) < width_inches - 1.15:
            break
    return rows, len(columns)


def _draw(axes: Any, panel: Panel, legend_columns: int) -> None:
    handles = {}
    for mark in panel.marks:
        match mark:
            case Line():
                (handle,) = axes.plot(mark.x, mark.y, color=mark.colour, **_LINES[mark.style])
                if mark.style == "dots" and np.size(mark.x) > _CROWDED:
                    handle.set_markersize(1.2)
                if mark.style == "linked":  # A swept value with no result keeps its place.
                    axes.update_datalim(np.column_stack([mark.x, mark.x]), updatey=False)
                    axes.margins(x=0.03)
                if mark.intervals:
                    axes.vlines(
                        mark.x, *np.transpose(mark.intervals), color=mark.colour, linewidth=1
                    )
            case Band():
                handle = axes.fill_between(
                    mark.x,
                    mark.low,
                    mark.high,
                    color=mark.colour,
                    alpha=mark.opacity,
                    linewidth=0,
                    step="post" if mark.steps else None,
                )
            case Bars():
                handle = _bars(axes, mark, [m for m in panel.marks if isinstance(m, Bars)])
            case Histogram():
                handle = _histogram(
                    axes, mark, [m for m in panel.marks if isinstance(m, Histogram)]
                )
            case HeatMap():
                _heat_map(axes, mark)
                continue
        if mark.label:
            handles[mark.label] = handle
    axes.set(xlabel=panel.x_label, ylabel=panel.y_label)
    if isinstance(axes.yaxis.get_major_formatter(), ScalarFormatter):
        axes.yaxis.set_major_formatter("{x:.7g}")  # A common factor would stand in the legend.
    if panel.log_x:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if panel.log_y:
        axes.set_yscale("log", nonpositive="mask")
        axes.yaxis.set_major_formatter("{x:g}")
        low, high = axes.get_ylim()
        axes.yaxis.set_minor_formatter("{x:g}")
        if high >= 8 * low:
            axes.yaxis.set_minor_locator(NullLocator())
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


def _bars(axes: Any, bars: Bars, group: list[Bars]) -> Any:
    thickness, place = 0.8 / len(group), [id(other) for other in group].index(id(bars))
    rows = np.arange(len(bars.names))
    centres = rows + thickness * (place - (len(group) - 1) / 2)
    handle = axes.barh(centres, bars.values, thickness, color=bars.colour)
    if bars.intervals:
        axes.hlines(centres, *np.transpose(bars.intervals), color=BLACK, linewidth=1)
    axes.set_yticks(rows, bars.names)
    axes.set_ylim(len(rows) - 0.4, -0.6)
    axes.grid(axis="y", visible=False)
    return handle


def _histogram(axes: Any, histogram: Histogram, group: list[Histogram]) -> Any:
    pooled = np.concatenate([np.asarray(other.values, dtype=float) for other in group])
    edges = np.histogram_bin_edges(pooled[np.isfinite(pooled)].round(9), 30)
    counts, _ = np.histogram(np.round(np.asarray(histogram.values, dtype=float), 9), edges)
    return axes.stairs(counts, edges, fill=True, color=histogram.colour, alpha=0.55)


def _heat_map(axes: Any, heat: HeatMap) -> None:
    z = np.ma.masked_invalid(np.asarray(heat.z, dtype=float))
    axes.grid(visible=False)
    if heat.boundary is None:
        _labelled_cells(axes, heat, z)
        return
    low, high = min(z.min(), heat.boundary - 0.01), max(z.max(), heat.boundary + 0.01)
    norm = TwoSlopeNorm(heat.boundary, low, high)
    mesh = axes.pcolormesh(heat.x, heat.y, z, cmap="RdBu_r", norm=norm, shading="nearest")
    if z.min() < heat.boundary < z.max():
        axes.contour(heat.x, heat.y, z, [heat.boundary], colors=BLACK, linewidths=1)
    # Each side of the boundary gets half of the bar, and ticks of its own.
    found = [
        *MaxNLocator(3).tick_values(low, heat.boundary),
        *MaxNLocator(3).tick_values(heat.boundary, high),
    ]
    ticks = [t for t in found if low <= t <= high and abs(norm(t) - 0.5) > 0.08]
    axes.figure.colorbar(
        mesh, ax=axes, label=heat.label, ticks=np.unique([*ticks, heat.boundary]), format="{x:g}"
    )


def _labelled_cells(axes: Any, heat: HeatMap, z: Any) -> None:
    image = axes.imshow(z, origin="lower", aspect="auto", cmap="viridis")
    for axis, values in ((axes.xaxis, np.asarray(heat.x)), (axes.yaxis, np.asarray(heat.y))):
        every = math.ceil(len(values) / 9)
        axis.set_ticks(range(0, len(values), every), map(cell_text, values[::every]))
    for (row, column), value in np.ndenumerate(z.filled(np.nan) if max(z.shape) <= 8 else []):
        shade = BLACK if np.isnan(value) or image.norm(value) > 0.5 else "white"
        axes.text(
            column,
            row,
            cell_text(float(f"{value:.3g}")),
            ha="center",
            va="center",
            color=shade,
            fontsize=8,
        )
    if z.count():
        axes.figure.colorbar(image, ax=axes, label=heat.label)
