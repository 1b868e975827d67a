"""Draws a plate's wells, or some vessels, on Matplotlib's axes."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import ListedColormap, Normalize, to_rgb
from matplotlib.patches import Patch

from t4exp.output.outcome import BLACK, BLANK, GREY, ORANGE, PINK, RED, UNREAD, PlateMap
from t4exp.wording import shortened

_TROUBLES = (BLACK, RED, ORANGE, PINK, "#8B4513")  # None is green, which would say "fine".
_FINE = "#dddddd"
_HATCHES = {BLANK: "....", UNREAD: "xxxx"}
_CORNERS = 0.46 * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
_MOST_TICKS = 12
_MOST_LABELLED_COLUMNS = 8
_LETTERS_ACROSS = 54  # that fit in a panel


def draw_plate(axes: Axes, plate: PlateMap) -> None:
    """Colour each well by its value, hatch blanks and unread ones, and label those of a few."""
    values = np.asarray(plate.values, dtype=float)
    shades: list[Any]
    if plate.kinds:
        shades = [_FINE if np.isnan(value) else _TROUBLES[int(value)] for value in values]
        keys = [Patch(color=_TROUBLES[k], label=plate.kinds[k]) for k in _present(values)]
        keys.append(Patch(color=_FINE, label="fine"))
    else:
        blues = ListedColormap(matplotlib.colormaps["Blues"](np.linspace(0.15, 1, 256)))
        scale = matplotlib.cm.ScalarMappable(Normalize(*plate.value_range), blues)
        axes.figure.colorbar(scale, cax=axes.inset_axes((1.03, 0, 0.04, 1)), label=plate.label)
        shades = list(scale.to_rgba(values))
        keys = []

    marks = np.array(plate.marks)
    for index in np.flatnonzero((marks != "") & np.isnan(values)).tolist():
        shades[index] = "white"
    squares = np.flip(plate.places, axis=1)[:, None] + _CORNERS
    for mark in dict.fromkeys(plate.marks):
        own = np.flatnonzero(marks == mark)
        wells = PolyCollection(
            list(squares[own]), edgecolors=GREY, linewidths=0.3, hatch=_HATCHES.get(mark)
        )
        wells.set_facecolor([shades[index] for index in own])
        axes.add_collection(wells)
    if plate.columns <= _MOST_LABELLED_COLUMNS:
        for index, shade in enumerate(shades):
            _label(axes, plate, index, values[index], is_dark=sum(to_rgb(shade)) < 1.3)
    keys += [
        Patch(facecolor="white", edgecolor=GREY, hatch=hatch, label=mark)
        for mark, hatch in _HATCHES.items()
        if mark in plate.marks
    ]
    if keys:
        axes.legend(handles=keys, loc="upper center", bbox_to_anchor=(0.5, -0.07), ncols=2)
    _frame(axes, plate)


def _present(values: np.ndarray) -> list[int]:
    return np.unique(values[~np.isnan(values)]).astype(int).tolist()


def _label(axes: Axes, plate: PlateMap, index: int, value: float, is_dark: bool) -> None:
    lines = []
    if plate.names:
        lines.append(shortened(plate.names[index], _LETTERS_ACROSS // plate.columns))
    if not plate.kinds and not np.isnan(value):
        lines.append(f"{value:.0f}" if 1e3 <= abs(value) < 1e5 else f"{value:.3g}")
    row, column = plate.places[index]
    behind = {"facecolor": "white", "edgecolor": "none", "pad": 1} if plate.marks[index] else None
    axes.text(
        column,
        row,
        "\n".join(lines),
        ha="center",
        va="center",
        color="white" if is_dark and not behind else BLACK,
        fontsize=8 if plate.columns < 6 else 6,
        bbox=behind,
        parse_math=False,
    )


def _frame(axes: Axes, plate: PlateMap) -> None:
    rows = len(plate.row_names)
    stride = math.ceil(plate.columns / _MOST_TICKS)
    numbers = range(0, 0 if plate.names else plate.columns, stride)
    axes.set_xticks(numbers, [str(number + 1) for number in numbers])
    axes.set_yticks(range(0, rows, stride), plate.row_names[::stride])
    axes.tick_params(length=0)
    axes.grid(visible=False)
    axes.spines[:].set_visible(False)
    axes.set(xlim=(-0.5, plate.columns - 0.5), ylim=(rows - 0.5, -0.5))
    axes.set_aspect("auto" if plate.names else "equal")
