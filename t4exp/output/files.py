"""Writes an outcome to its folder: all of it, or none."""

import csv
import json
import math
import os
import platform
import re
import tempfile
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from t4exp import __version__
from t4exp.output.outcome import Outcome
from t4exp.settings import Columns

_ROWS_AT_ONCE = 5000
# A spreadsheet would run text that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]?[\d.]+([eE][+-]?\d+)?\Z)[=+\-@\t\r]")
_LIBRARIES = ("numpy", "scipy", "numba", "hydra-core", "mlflow")


def save(outcome: Outcome, config: dict[str, Any], folder: Path, figures: bool) -> list[Path]:
    """Write the files, and return their paths within the folder."""
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as name:
        staging = Path(name)
        _write(outcome, config, staging, figures)
        written = [path.relative_to(staging) for path in staging.rglob("*") if path.is_file()]
        # metrics.json comes last: where it exists, the rest does.
        for path in sorted(written, key=lambda path: path == Path("metrics.json")):
            (folder / path).parent.mkdir(exist_ok=True)
            os.replace(staging / path, folder / path)
    return sorted(written)


def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"t4exp": __version__, "python": platform.python_version()} | libraries


def yaml_text(content: dict[str, Any]) -> str:
    return hide_passwords(OmegaConf.to_yaml(OmegaConf.create(content)))


def hide_passwords(text: str) -> str:
    """Drop the user and password from every URI."""
    return re.sub(r"(?<=://)[^/\s]*@", "", text)


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep every digit, and undefined ones are empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _write(outcome: Outcome, config: dict[str, Any], folder: Path, figures: bool) -> None:
    folder.mkdir(exist_ok=True)
    for name, part in outcome.parts.items():
        _write(part, part.config or config, folder / name, figures)
    for name, content in (outcome.files | {"config.yaml": yaml_text(config)}).items():
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            write_csv(folder / name, list(content), _rows(content))
    if figures and outcome.figures:
        from t4exp.output.drawing import to_png

        for name, figure in outcome.figures.items():
            (folder / name).write_bytes(to_png(figure))
    if outcome.has_report:
        from t4exp.output.report import report_html

        (folder / "report.html").write_text(report_html(outcome, folder), encoding="utf-8")
    write_json(folder / "versions.json", versions())
    write_json(folder / "metrics.json", plain_numbers(outcome.metrics))


def plain_numbers(metrics: dict[str, float]) -> dict[str, float | None]:
    """Python numbers, with None where undefined."""
    return {k: np.asarray(v).item() + 0 if math.isfinite(v) else None for k, v in metrics.items()}


def _rows(columns: Columns) -> Iterable[Sequence[Any]]:
    for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
        part = (values[start : start + _ROWS_AT_ONCE].tolist() for values in columns.values())
        yield from zip(*part, strict=True)


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if math.isnan(value) else int(value) if value in (0, 1) else value
    return f"'{value}" if isinstance(value, str) and _FORMULA.match(value) else value
