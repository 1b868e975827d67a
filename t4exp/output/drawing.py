"""Draws figures. With marks.py, this is all of t4exp that imports Matplotlib."""

import io
import math
import string
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from t4exp.output.marks import draw_panel
from t4exp.output.outcome import Bars, Figure, HeatMap, Panel, PlateMap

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
_PANEL_INCHES = (5.2, 2.8)
_WIDE_PANEL_INCHES = (8.0, 3.2)
_TITLE_CHARACTERS = 90
_POINTS_PER_INCH = 72
_SAVED_DPI = 200


class Drawing(matplotlib.figure.Figure):
    """A Matplotlib figure that a notebook shows with no call to pyplot."""

    def encoded(self, kind: str = "png", dpi: int = _SAVED_DPI) -> bytes:
        """Return the bytes of a PNG, PDF or SVG file."""
        image = io.BytesIO()
        # A glyph that the font lacks is drawn as a box, which says as much as the warning.
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            options: Any = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}
            self.savefig(image, format=kind, dpi=dpi, **options)
        return image.getvalue()

    def _repr_png_(self) -> bytes:
        return self.encoded(dpi=90)


class _Legend(NamedTuple):
    rows: int
    columns: int


def thumbnail(panel: Panel) -> bytes:
    """Return a PNG that is small enough for the top of a run's page in MLflow."""
    with matplotlib.rc_context(_STYLE):
        canvas = Drawing((5.6, 1.25))
        axes = canvas.add_axes((0.1, 0.32, 0.88, 0.53))
        draw_panel(axes, panel, legend_columns=len(panel.marks))
    return canvas.encoded(dpi=78)


def picture(path: Path) -> Drawing:
    """Return a figure that shows a PNG which was saved earlier."""
    from matplotlib.image import imread

    pixels = imread(path)
    height, width, *_ = pixels.shape
    canvas = Drawing((width / _SAVED_DPI, height / _SAVED_DPI))
    axes = canvas.add_axes((0, 0, 1, 1))
    axes.imshow(pixels)
    axes.set_axis_off()
    return canvas


def draw(figure: Figure) -> Drawing:
    """Return the figure, with its panels lettered and each legend above its panel."""
    columns = min(figure.columns, len(figure.panels))
    rows = math.ceil(len(figure.panels) / columns)
    width, height = _PANEL_INCHES if columns > 1 else _WIDE_PANEL_INCHES
    legends = [_legend(panel, width) for panel in figure.panels]
    height = max(height, _height_for_bars(figure))
    height += 0.16 * max(legend.rows for legend in legends)

    # Margins can be fixed unless they must hold names or a colour bar.
    marks = [mark for panel in figure.panels for mark in panel.marks]
    has_fixed_margins = not any(isinstance(mark, Bars | HeatMap | PlateMap) for mark in marks)
    with matplotlib.rc_context(_STYLE):
        canvas = _titled_canvas(figure.title, width * columns, height * rows, has_fixed_margins)
        for index, panel in enumerate(figure.panels):
            row, column = divmod(index, columns)
            shared = canvas.axes[0] if figure.same_scale and index > 0 else None
            axes = canvas.add_subplot(rows, columns, index + 1, sharey=shared)

            legends_in_row = legends[row * columns : (row + 1) * columns]
            pad_points = 6 + 12 * max(legend.rows for legend in legends_in_row)
            title = panel.title
            if len(figure.panels) > 1:
                title = f"{string.ascii_uppercase[index % 26]}  {title}"
            axes.set_title(title, loc="left", pad=pad_points, y=1.0)

            draw_panel(axes, panel, legends[index].columns)
            if has_fixed_margins:
                cell = (column * width, (rows - 1 - row) * height, width, height)
                _place(canvas, axes, cell, pad_points / _POINTS_PER_INCH)
                _simplify_ticks(axes)
    return canvas


def _height_for_bars(figure: Figure) -> float:
    """In inches."""
    most_names = 0
    most_sets = 0
    for panel in figure.panels:
        sets = [mark for mark in panel.marks if isinstance(mark, Bars)]
        most_sets = max(most_sets, len(sets))
        most_names = max([most_names, *(len(bars.names) for bars in sets)])
    return 1.0 + max(0.19, 0.09 * most_sets) * most_names


def _titled_canvas(title: str, width: float, height: float, has_fixed_margins: bool) -> Drawing:
    """The sizes are those of the panels together, in inches."""
    title = textwrap.fill(title, _TITLE_CHARACTERS)
    height += 0.1 + 0.2 * len(title.splitlines())
    if has_fixed_margins:
        canvas = Drawing((width, height))
        canvas.suptitle(title, fontsize=11, y=1 - 0.08 / height)
    else:
        canvas = Drawing((width, height), layout="constrained")
        canvas.suptitle(title, fontsize=11)
    return canvas


def _place(canvas: Drawing, axes: Axes, cell_inches: Sequence[float], legend_inches: float) -> None:
    """Fixed margins, for numbers on both axes: measuring them takes as long as drawing."""
    x, y, width, height = cell_inches
    left = 0.85
    right = 0.15
    below = 0.52
    above = 0.22 + legend_inches
    width = width - left - right
    height = height - below - above
    canvas_width, canvas_height = canvas.get_size_inches()
    corner = ((x + left) / canvas_width, (y + below) / canvas_height)
    axes.set_position((*corner, width / canvas_width, height / canvas_height))
    axes.xaxis.set_label_coords(0.5, -0.27 / height)


def _simplify_ticks(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        has_points = np.isfinite(axis.get_data_interval()).all()
        if not has_points:  # Numbers would mislead.
            axis.set_ticks([])
        elif axis.get_scale() == "linear":
            axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))


def _legend(panel: Panel, width_inches: float) -> _Legend:
    """The fewest rows that fit above the panel. A heat map has a colour bar instead."""
    marks = [mark for mark in panel.marks if not isinstance(mark, HeatMap | PlateMap)]
    labels = [mark.label for mark in marks if mark.label]
    lengths = [len(label) for label in dict.fromkeys(labels)]
    if not lengths:
        return _Legend(rows=0, columns=1)
    for rows in range(1, len(lengths) + 1):
        columns = np.array_split(lengths, math.ceil(len(lengths) / rows))
        needed_inches = sum(0.33 + 0.06 * column.max() for column in columns)
        if needed_inches < width_inches - 1.15:
            break
    return _Legend(rows, len(columns))
