"""Results for Python: they show themselves in a notebook, and give DataFrames and figures."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from t4exp.app.sweep import STATE, read_json
from t4exp.app.sweep_report import SUMMARY
from t4exp.errors import InputError
from t4exp.output.files import save
from t4exp.output.outcome import Outcome, Table, cell_text
from t4exp.output.tracking import VIEW_METRICS
from t4exp.settings import Columns

_TEXT_COLUMNS = {"culture": str, "case": str, "mlflow_run_id": str}


class _Shown:
    metrics: dict[str, float]
    _outcome: Outcome | None

    @cached_property
    def figures(self) -> dict[str, Any]:
        """Matplotlib figures, by file name."""
        from t4exp.output.drawing import draw

        return {
            name: draw(figure) for name, figure in _gathered(self._described, "figures").items()
        }

    def plot(self, name: str | None = None) -> Any:
        """One of the figures, by default the first."""
        if (name := name or next(iter(self.figures), None)) not in self.figures:
            raise InputError(
                f"there is no such figure; this result has {', '.join(self.figures) or 'none'}"
            )
        return self.figures[str(name)]

    @property
    def _described(self) -> Outcome:
        rows = [[key, self.metrics[key]] for key in self._headlines(12)]
        return self._outcome or Outcome(
            type(self).__name__, blocks=[Table("", ["Metric", "Value"], rows)]
        )

    def _headlines(self, most: int) -> list[str]:
        keys = [
            key for name in VIEW_METRICS for key in (name, f"{name}_mean") if key in self.metrics
        ]
        return keys or list(self.metrics)[:most]

    def __repr__(self) -> str:
        figures = ", ".join(f"{key}={cell_text(self.metrics[key])}" for key in self._headlines(3))
        return f"<{self._described.title}{': ' * bool(figures)}{figures}>"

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

    def __init__(self, outcome: Outcome, config: dict[str, Any], kept: set[Path]) -> None:
        self.metrics, self._outcome, self._config = dict(outcome.metrics), outcome, config
        self._kept = kept

    @cached_property
    def tables(self) -> dict[str, Any]:
        """DataFrames, by file name."""
        import pandas

        files = _gathered(self._described, "files")
        return {
            name: pandas.DataFrame(columns)
            for name, columns in files.items()
            if name.endswith(".csv")
        }

    def save(self, folder: str | Path) -> Path:
        """Write the files that the command would."""
        path = Path(folder).expanduser()
        save(self._described, self._config, path, self._config["figures"], self._kept)
        return path


class Saved(_Shown):
    """A result folder of any release."""

    _outcome = None

    def __init__(self, folder: str | Path) -> None:
        self._folder = path = Path(folder).expanduser().resolve()
        if (path / "metrics.json").is_file():
            found = read_json(path / "metrics.json")
            self.metrics = {
                key: math.nan if value is None else value for key, value in found.items()
            }
        elif (path / SUMMARY).is_file():
            statuses = self.tables[SUMMARY]["status"]
            self.metrics = {
                "jobs": len(statuses),
                "jobs_not_finished": int((statuses != "FINISHED").sum()),
            }
        else:
            raise InputError(
                f"{folder}: holds neither metrics.json nor {SUMMARY}, so it is no finished result"
            )

    @cached_property
    def tables(self) -> dict[str, Any]:
        import pandas

        # From 3.1 on, pandas reads every digit unasked.
        is_exact = tuple(map(int, pandas.__version__.split(".")[:2])) >= (3, 1)
        tables = {}
        for name, path in self._files("csv").items():
            table = pandas.read_csv(
                path,
                dtype=_TEXT_COLUMNS,
                keep_default_na=False,
                na_values=[""],
                **({} if is_exact else {"float_precision": "round_trip"}),
            )
            for column in table.select_dtypes(
                exclude="number"
            ):  # Undo what kept text from being a formula.
                table[column] = table[column].replace(r"^'(?=[=+\-@\t\r])", "", regex=True)
            tables[name] = table
        return tables

    @cached_property
    def figures(self) -> dict[str, Any]:
        from t4exp.output.drawing import picture

        return {name: picture(path) for name, path in self._files("png").items()}

    def _files(self, suffix: str) -> dict[str, Path]:
        """Those of the folder and of a study's parts, but not of a sweep's jobs."""
        parts = [
            p.parent
            for p in self._folder.glob("*/versions.json")
            if not (p.parent / STATE).exists()
        ]
        paths = [
            path
            for folder in (self._folder, *sorted(parts))
            for path in sorted(folder.glob(f"*.{suffix}"))
        ]
        return {path.relative_to(self._folder).as_posix(): path for path in paths}


def _gathered(outcome: Outcome, kind: str) -> dict[str, Any]:
    inner = {
        f"{name}/{file}": x
        for name, part in outcome.parts.items()
        for file, x in getattr(part, kind).items()
    }
    return dict(getattr(outcome, kind)) | inner
