"""What a study found, as data. The other modules of this package store and show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from numpy.typing import ArrayLike

from t4exp.settings import Columns

# Colour-blind-safe colours of Okabe and Ito.
BLUE, ORANGE, GREEN, RED, PINK, SKY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
)
BLACK, GREY = "#222222", "#999999"
PALETTE = (BLUE, RED, GREEN, ORANGE, PINK, SKY, BLACK, GREY)


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


@dataclass(frozen=True)
class Line:
    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    style: Literal["solid", "dashed", "steps", "target", "dots", "linked", "faint", "ringed"] = (
        "solid"
    )
    intervals: Sequence[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Band:
    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    label: str = ""
    colour: str = BLUE
    opacity: float = 0.2
    steps: bool = False


@dataclass(frozen=True)
class Bars:
    names: Sequence[str]
    values: ArrayLike
    label: str = ""
    colour: str = BLUE
    intervals: Sequence[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Histogram:
    values: ArrayLike
    label: str = ""
    colour: str = BLUE


@dataclass(frozen=True)
class HeatMap:
    x: ArrayLike
    y: ArrayLike
    z: ArrayLike  # a row for each y
    label: str
    boundary: float | None = None  # the colours change side here; with none, each cell is labelled


Mark = Line | Band | Bars | Histogram | HeatMap


@dataclass(frozen=True)
class Panel:
    title: str
    y_label: str
    marks: Sequence[Mark]
    x_label: str = "Time (h)"
    log_y: bool = False
    log_x: bool = False


@dataclass(frozen=True)
class Figure:
    title: str
    panels: Sequence[Panel]
    columns: int = 2
    same_scale: bool = False


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]


HOLDS, IN_PART, FAILS, UNDECIDED = "holds", "holds in part", "does not hold", "undecided"
VERDICT_SIGNS = {HOLDS: "✓", IN_PART: "◐", FAILS: "✗", UNDECIDED: "?"}


@dataclass(frozen=True)
class Detail:
    """A table for the report that is too long for the terminal."""

    table: Table


Block = str | Table | Detail


@dataclass
class Outcome:
    title: str
    metrics: dict[str, float] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)  # for the terminal and the report
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name
    files: dict[str, Any] = field(default_factory=dict)  # text, or Columns for a CSV
    series: Columns = field(default_factory=dict)  # one value a sample, for MLflow's charts
    parts: dict[str, "Outcome"] = field(default_factory=dict)  # each in its own folder and run
    config: dict[str, Any] | None = None  # of a part
    has_report: bool = True
    caution: str = ""  # why the result is doubtful; it is shown first
    headlines: dict[str, float] = field(default_factory=dict)  # for MLflow's table of runs
    thumbnail: Panel | None = None  # for the top of a run's page there

    @property
    def shown(self) -> list[Block]:
        return (
            [self.caution, self.title, *self.blocks] if self.caution else [self.title, *self.blocks]
        )


def cell_text(value: Any) -> str:
    """A table's cell as people read it."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return "–"
    size = abs(value)
    return f"{value:.0f}" if 1000 <= size < 1e6 else f"{value:.4g}"
