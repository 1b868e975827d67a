"""Writes an outcome to its folder: all of it, or none."""

import csv
import io
import json
import math
import platform
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from t4exp import __version__
from t4exp.config.overrides import Config, escaped, with_texts
from t4exp.output.folder import replace_result, staging_in
from t4exp.output.latex import tables_tex
from t4exp.output.outcome import Outcome
from t4exp.settings import Columns

_ROWS_AT_ONCE = 5000
# A spreadsheet would run text that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]?[\d.]+([eE][+-]?\d+)?\Z)[=+\-@\t\r]")
_LIBRARIES = ("numpy", "scipy", "numba", "hydra-core", "mlflow")
_SECRET_IN_QUERY = re.compile(
    r"(?i)(?<=[?&;])([\w.-]*(password|passwd|pwd|secret|token)|odbc_connect)=[^&\s'\"]*&?"
)


def save(
    outcome: Outcome,
    config: Config | None,
    folder: Path,
    figures: bool | str,
    inputs: Collection[Path] = (),
) -> list[Path]:
    """Write the files, and return their paths within the folder. A sweep's report has no config.

    They replace those of an earlier result there, except for `inputs`.
    """
    with staging_in(folder) as staging:
        _write(outcome, config, staging, figures)
        return replace_result(folder, staging, inputs)


@cache
def versions() -> dict[str, str]:
    """Return the versions of t4exp, Python and the libraries that shape a result."""
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"t4exp": __version__, "python": platform.python_version()} | libraries


def yaml_text(content: Config) -> str:
    """Return YAML that holds no password, and that reads back with no interpolation."""
    return OmegaConf.to_yaml(OmegaConf.create(escaped(with_texts(content, hide_passwords))))


def hide_passwords(text: str) -> str:
    """Return the text without the user and password of any URI, wherever it holds them."""

    def hide(match: re.Match[str]) -> str:
        uri = _SECRET_IN_QUERY.sub("", match[0])
        uri = re.sub(r"(?<=://)[^/]*@", "", uri)
        return uri.rstrip("?&")

    return re.sub(r"://[^\s'\"]+", hide, text)


def write_json(path: Path, content: Mapping[str, object]) -> None:
    """Write strict JSON, which has no NaN."""
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def read_json(path: Path) -> dict[str, Any]:
    """Return a file's keys and values, or none if it is missing or damaged."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return {}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Numbers keep every digit, and undefined ones are empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def tsv_text(rows: Sequence[Mapping[str, object]]) -> str:
    """Return rows as a table with tabs. A row may lack some of the columns."""
    header = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows([_cell(row.get(name, "")) for name in header] for row in rows)
    return text.getvalue()


def _write(outcome: Outcome, config: Config | None, folder: Path, figures: bool | str) -> None:
    folder.mkdir(exist_ok=True)
    for name, part in outcome.parts.items():
        _write(part, part.config or config, folder / name, figures)

    files = dict(outcome.files)
    if config:
        files["config.yaml"] = yaml_text(config)
    tables = tables_tex(outcome)
    if tables:
        files["tables.tex"] = tables
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            write_csv(folder / name, list(content), _rows(content))

    if figures and outcome.figures:
        _write_figures(outcome, folder, figures)
    if outcome.has_report:
        from t4exp.output.report import report_html

        (folder / "report.html").write_text(report_html(outcome, folder), encoding="utf-8")
    if config:
        write_json(folder / "versions.json", versions())
        write_json(folder / "metrics.json", plain_numbers(outcome.metrics))


def _write_figures(outcome: Outcome, folder: Path, figures: bool | str) -> None:
    from t4exp.output.drawing import draw

    kinds = ["png"]
    if figures in ("pdf", "svg"):
        kinds.append(str(figures))
    for name, figure in outcome.figures.items():
        drawing = draw(figure)
        for kind in kinds:
            (folder / name).with_suffix(f".{kind}").write_bytes(drawing.encoded(kind))


def plain_numbers(metrics: dict[str, float]) -> dict[str, float | None]:
    """Return the metrics as Python's own numbers, with None where they are undefined."""
    plain: dict[str, float | None] = {}
    for name, value in metrics.items():
        if math.isfinite(value):
            plain[name] = (
                np.asarray(value).item() + 0
            )  # The sum turns True into 1, and -0.0 into 0.
        else:
            plain[name] = None
    return plain


def _rows(columns: Columns) -> Iterator[Sequence[object]]:
    length = len(next(iter(columns.values())))
    for start in range(0, length, _ROWS_AT_ONCE):
        part = [values[start : start + _ROWS_AT_ONCE].tolist() for values in columns.values()]
        yield from zip(*part, strict=True)


def _cell(value: object) -> object:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value in (0, 1):  # So that a flag reads as one.
            return int(value)
    if isinstance(value, str) and _FORMULA.match(value):
        return f"'{value}"
    return value
