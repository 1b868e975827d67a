"""What a study found, as data. The other modules of this package store and show it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

from t4exp.config.overrides import Config
from t4exp.settings import Columns

# Colour-blind-safe colours of Okabe and Ito.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#222222"
GREY = "#999999"
PALETTE = (BLUE, RED, GREEN, ORANGE, PINK, SKY, BLACK, GREY)
BLANK = "blank"
UNREAD = "no reading"

LineStyle = Literal["solid", "dashed", "steps", "target", "dots", "linked", "faint", "ringed"]
TableCell = str | float | None


def colour(index: int) -> str:
    """Return a colour of the palette, which starts again after its last."""
    return PALETTE[index % len(PALETTE)]


@dataclass(frozen=True)
class Line:
    """Points, joined or not, with a vertical interval at each if given."""

    x: ArrayLike
    y: ArrayLike
    label: str = ""
    colour: str = BLUE
    style: LineStyle = "solid"
    intervals: Sequence[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Band:
    """A shaded range along x."""

    x: ArrayLike
    low: ArrayLike
    high: ArrayLike
    label: str = ""
    colour: str = BLUE
    opacity: float = 0.2
    steps: bool = False


@dataclass(frozen=True)
class Bars:
    """A horizontal bar for each name. Several Bars in one panel stand side by side."""

    names: Sequence[str]
    values: ArrayLike
    label: str = ""
    colour: str = BLUE
    intervals: Sequence[tuple[float, float]] | None = None


@dataclass(frozen=True)
class Histogram:
    """The counts of values. Several in one panel share their bins."""

    values: ArrayLike
    label: str = ""
    colour: str = BLUE


@dataclass(frozen=True)
class HeatMap:
    """A value for each pair of x and y, as a colour."""

    x: ArrayLike
    y: ArrayLike
    z: ArrayLike  # a row for each y
    label: str
    boundary: float | None = None  # the colours change side here; with none, each cell is labelled


@dataclass(frozen=True)
class PlateMap:
    """A value for some of a plate's wells, as a colour. With `kinds`, it is an index of those."""

    row_names: Sequence[str]
    columns: int
    places: Sequence[tuple[int, int]]  # each well's row and column
    values: ArrayLike
    marks: Sequence[str]  # for each: BLANK, UNREAD or ""
    value_range: tuple[float, float]  # of the colours, which several plates share
    names: Sequence[str] = ()  # of vessels that are no wells
    label: str = ""
    kinds: Sequence[str] = ()


Mark = Line | Band | Bars | Histogram | HeatMap | PlateMap


@dataclass(frozen=True)
class Panel:
    """One pair of axes."""

    title: str
    y_label: str
    marks: Sequence[Mark]
    x_label: str = "Time (h)"
    log_y: bool = False
    log_x: bool = False
    y_range: tuple[float, float] | None = None  # None shows every mark whole


@dataclass(frozen=True)
class Figure:
    """Panels in a grid. With `same_scale`, they share their y axis."""

    title: str
    panels: Sequence[Panel]
    columns: int = 2
    same_scale: bool = False


@dataclass(frozen=True)
class Table:
    """Rows of cells under a header."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[TableCell]]


HOLDS = "holds"
IN_PART = "holds in part"
FAILS = "does not hold"
UNDECIDED = "undecided"
VERDICT_SIGNS = {HOLDS: "✓", IN_PART: "◐", FAILS: "✗", UNDECIDED: "?"}


@dataclass(frozen=True)
class Detail:
    """A table for the report that is too long for the terminal."""

    table: Table


Block = str | Table | Detail


@dataclass
class Outcome:
    """All that a study found, before any of it is shown or stored."""

    title: str
    metrics: dict[str, float] = field(default_factory=dict)
    blocks: list[Block] = field(default_factory=list)  # for the terminal and the report
    figures: dict[str, Figure] = field(default_factory=dict)  # by file name
    files: dict[str, str | Columns] = field(default_factory=dict)  # by name: text, or a CSV table
    series: Columns = field(default_factory=dict)  # one value a sample, for MLflow's charts
    parts: dict[str, "Outcome"] = field(default_factory=dict)  # each in its own folder and run
    config: Config | None = None  # of a part
    params: Config | None = None  # the settings that shaped it, by dotted key; for MLflow
    opening_figure: str = ""  # the one with which the report opens, if any
    has_report: bool = True
    caution: str = ""  # why the result is doubtful; it is shown first
    verdict: str = ""  # what was found, in the one sentence that follows the title
    headlines: dict[str, float] = field(default_factory=dict)  # for MLflow's table of runs
    thumbnail: Panel | None = None  # for the top of a run's page there
    record_id: str = ""  # of the MLflow run that was opened while the study ran, if one was
    exit_status: int = 0  # of the command, once the results are stored

    @property
    def shown(self) -> list[Block]:
        """The blocks for the terminal, with any caution first."""
        first: list[Block] = [self.caution] if self.caution else []
        verdict = [self.verdict] if self.verdict else []
        return [*first, self.title, *verdict, *self.blocks]


def cell_text(value: TableCell) -> str:
    """Return a table's cell as people read it: a number has about four digits."""
    if isinstance(value, str):
        return value
    if value is None or math.isnan(value):
        return "–"
    if 1000 <= abs(value) < 1e6:
        return f"{value:.0f}"
    return f"{value:.4g}"


def rounded_text(value: float, digits: int = 3) -> str:
    """Return a number as `cell_text` does, with only this many significant digits."""
    return cell_text(float(f"{value:.{digits}g}"))
