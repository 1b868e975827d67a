"""Writes an outcome to its folder: all of it, or none."""

import csv
import json
import math
import platform
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from functools import cache
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from t4exp import __version__
from t4exp.config.overrides import Config, escaped, with_texts
from t4exp.output.folder import replace_result, staging_in, writing
from t4exp.output.latex import tables_tex
from t4exp.output.outcome import Outcome
from t4exp.settings import Array, Columns
from t4exp.wording import as_cell

_Content = str | bytes | Columns

_ROWS_AT_ONCE = 5000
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
    copies: Mapping[str, bytes] | None = None,
) -> list[Path]:
    """Write the files, and return their paths within the folder. A sweep's report has no config.

    They replace those of an earlier result there, but none of the `inputs`. `copies` are further
    files, by their paths within the folder.
    """
    with writing(folder), staging_in(folder) as staging:
        copied = [(staging / name, content) for name, content in (copies or {}).items()]
        read = [path.name for path, _ in copied if path.parent != staging]
        for path, content in chain(copied, _contents(outcome, config, staging, figures, read)):
            with writing(folder / path.relative_to(staging)):
                _write(path, content)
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
    """Replace a file in one step, so that no reader finds half of it."""
    draft = path.with_name(f"{path.name}.tmp")
    with writing(path):
        try:
            draft.write_text(_json_text(content), encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _json_text(content: Mapping[str, object]) -> str:
    """Strict JSON, which has no NaN."""
    return json.dumps(content, indent=2, allow_nan=False) + "\n"


def read_json(path: Path) -> dict[str, Any]:
    """Return a file's keys and values, or none if it is missing or damaged."""
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return {}


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a table. Numbers keep every digit, and undefined ones are empty."""
    _write_cells(path, header, (map(_cell, row) for row in rows))


def _write_cells(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(rows)


def _contents(
    outcome: Outcome, config: Config | None, folder: Path, figures: bool | str, read: Sequence[str]
) -> Iterator[tuple[Path, _Content]]:
    """Write each before asking for the next, since the report embeds the figures' files."""
    for name, part in outcome.parts.items():
        yield from _contents(part, part.config or config, folder / name, figures, read)

    for name, content in outcome.files.items():
        yield folder / name, content
    tables = tables_tex(outcome)
    if tables:
        yield folder / "tables.tex", tables
    if figures and outcome.figures:
        yield from _pictures(outcome, folder, figures)
    if outcome.has_report:
        from t4exp.output.report import report_html

        yield folder / "report.html", report_html(outcome, folder, read)
    if config:
        yield folder / "config.yaml", yaml_text(config)
        yield folder / "versions.json", _json_text(versions())
        yield folder / "metrics.json", _json_text(plain_numbers(outcome.metrics))


def _pictures(outcome: Outcome, folder: Path, figures: bool | str) -> Iterator[tuple[Path, bytes]]:
    from t4exp.output.drawing import draw

    kinds = ["png"]
    if figures in ("pdf", "svg"):
        kinds.append(str(figures))
    for name, figure in outcome.figures.items():
        drawing = draw(figure)
        for kind in kinds:
            yield (folder / name).with_suffix(f".{kind}"), drawing.encoded(kind)


def _write(path: Path, content: _Content) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, bytes):
        path.write_bytes(content)
    elif isinstance(content, str):
        path.write_text(content, encoding="utf-8")
    else:
        _write_cells(path, list(content), _rows(content))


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
        part = [_cells(values[start : start + _ROWS_AT_ONCE]) for values in columns.values()]
        yield from zip(*part, strict=True)


def _cells(values: Array) -> list[object]:
    """Most numbers are written as they are, so only the others are looked at one by one."""
    cells = values.tolist()
    is_odd = np.ones(len(cells), bool)
    if values.dtype.kind == "f":
        is_odd = np.isnan(values) | (values == 0) | (values == 1)
    for index in np.flatnonzero(is_odd).tolist():
        cells[index] = _cell(cells[index])
    return cells


def _cell(value: object) -> object:
    if isinstance(value, float):
        if math.isnan(value):
            return ""
        if value in (0, 1):  # So that a flag reads as one.
            return int(value)
    return as_cell(value) if isinstance(value, str) else value
