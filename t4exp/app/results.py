"""Results for Python: they show themselves in a notebook, and give DataFrames and figures."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

from t4exp.app.copies import Originals
from t4exp.app.sweep_job import STATE
from t4exp.app.sweep_report import SUMMARY
from t4exp.config.overrides import Config
from t4exp.errors import InputError
from t4exp.output.files import read_json, save
from t4exp.output.outcome import Outcome, Table, cell_text
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Item = TypeVar("Item")

_TEXT_COLUMNS = {"culture": str, "case": str, "mlflow_run_id": str}
_FORMULA_GUARD = r"^'(?=[=+\-@\t\r])"  # the quote that kept a spreadsheet from running a text


class _Shown:
    """What every result has: figures, and ways to show itself."""

    metrics: dict[str, float]
    _outcome: Outcome | None

    @cached_property
    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures, by file name."""
        from t4exp.output.drawing import draw

        figures = _with_parts(self._described, lambda outcome: outcome.figures)
        return {name: draw(figure) for name, figure in figures.items()}

    def plot(self, name: str | None = None) -> "Figure":
        """Return one of the figures, by default the first."""
        name = name or next(iter(self.figures), "")
        if name not in self.figures:
            names = ", ".join(self.figures) or "none"
            raise InputError(f"there is no such figure; this result has {names}")
        return self.figures[name]

    @property
    def _described(self) -> Outcome:
        if self._outcome:
            return self._outcome
        rows = [(key, self.metrics[key]) for key in self._headlines(most=12)]
        return Outcome(type(self).__name__, blocks=[Table("", ["Metric", "Value"], rows)])

    def _headlines(self, most: int) -> list[str]:
        """The usual metrics of a loop, or else the first few."""
        usual = [key for name in VIEW_METRICS for key in (name, f"{name}_mean")]
        return [key for key in usual if key in self.metrics] or list(self.metrics)[:most]

    def __repr__(self) -> str:
        title = self._described.title
        values = [f"{key}={cell_text(self.metrics[key])}" for key in self._headlines(most=3)]
        return f"<{title}: {', '.join(values)}>" if values else f"<{title}>"

    def _repr_html_(self) -> str:
        from t4exp.output.report import report_html

        return report_html(self._described, None)


@dataclass(frozen=True, repr=False)
class Result(_Shown):
    """What the files of a run hold, by the same names. Undefined metrics are NaN.

    `samples` and `trajectory` are empty for a population; replay a member to get them.
    """

    metrics: dict[str, float]
    samples: Columns
    trajectory: Columns
    members: Columns
    _outcome: Outcome | None = field(default=None, compare=False)


class Report(_Shown):
    """What a study found. The files of its parts are named like "apid/cases.csv"."""

    def __init__(
        self, outcome: Outcome, config: Config, inputs: set[Path], originals: Originals
    ) -> None:
        self.metrics = dict(outcome.metrics)
        self._outcome = outcome
        self._config = config
        self._inputs = inputs
        self._originals = originals

    @cached_property
    def tables(self) -> dict[str, "DataFrame"]:
        """DataFrames, by file name."""
        import pandas

        files = _with_parts(self._described, lambda outcome: outcome.files)
        return {name: pandas.DataFrame(files[name]) for name in files if name.endswith(".csv")}

    def save(self, folder: str | Path) -> Path:
        """Write the files that the command would, and return their folder."""
        path = Path(folder).expanduser()
        copies = self._originals.copies(path).files
        save(self._described, self._config, path, self._config["figures"], self._inputs, copies)
        return path


class Saved(_Shown):
    """A result folder of any release."""

    _outcome = None

    def __init__(self, folder: str | Path) -> None:
        self._folder = Path(folder).expanduser().resolve()
        if (self._folder / "metrics.json").is_file():
            stored = read_json(self._folder / "metrics.json")
            self.metrics = {key: math.nan if stored[key] is None else stored[key] for key in stored}
        elif (self._folder / SUMMARY).is_file():
            statuses = self.tables[SUMMARY]["status"]
            not_finished = int((statuses != "FINISHED").sum())
            self.metrics = {"jobs": len(statuses), "jobs_not_finished": not_finished}
        else:
            raise InputError(
                f"{folder}: holds neither metrics.json nor {SUMMARY}, so it is no finished result"
            )

    @cached_property
    def tables(self) -> dict[str, "DataFrame"]:
        """DataFrames, by file name."""
        return {name: _read_table(path) for name, path in self._files("csv").items()}

    @cached_property
    def figures(self) -> dict[str, "Figure"]:
        """Matplotlib figures that show the saved pictures, by file name."""
        from t4exp.output.drawing import picture

        return {name: picture(path) for name, path in self._files("png").items()}

    def _files(self, suffix: str) -> dict[str, Path]:
        """Those of the folder and of a study's parts, but not of a sweep's jobs."""
        results_within = sorted(path.parent for path in self._folder.glob("*/versions.json"))
        parts = [folder for folder in results_within if not (folder / STATE).exists()]
        files = {}
        for folder in (self._folder, *parts):
            for path in sorted(folder.glob(f"*.{suffix}")):
                files[path.relative_to(self._folder).as_posix()] = path
        return files


def _read_table(path: Path) -> "DataFrame":
    import pandas

    major, minor = map(int, pandas.__version__.split(".")[:2])
    options = {}
    if (major, minor) < (3, 1):  # From then on, pandas reads every digit unasked.
        options["float_precision"] = "round_trip"
    table = pandas.read_csv(
        path, dtype=_TEXT_COLUMNS, keep_default_na=False, na_values=[""], **options
    )
    for column in table.select_dtypes(exclude="number"):
        table[column] = table[column].replace(_FORMULA_GUARD, "", regex=True)
    return table


def _with_parts(
    outcome: Outcome, items_of: Callable[[Outcome], dict[str, Item]]
) -> dict[str, Item]:
    items = dict(items_of(outcome))
    for part_name, part in outcome.parts.items():
        for name, item in items_of(part).items():
            items[f"{part_name}/{name}"] = item
    return items
