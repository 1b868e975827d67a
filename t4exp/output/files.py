"""Writes an outcome to its folder: all of it, or none."""

import csv
import json
import math
import os
import platform
import re
import tempfile
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import OmegaConf

from t4exp import __version__
from t4exp.output.latex import tables_tex
from t4exp.output.outcome import Outcome
from t4exp.settings import Columns

_ROWS_AT_ONCE = 5000
# A spreadsheet would run text that starts like this, unless it is a plain number.
_FORMULA = re.compile(r"(?![+-]?[\d.]+([eE][+-]?\d+)?\Z)[=+\-@\t\r]")
_LIBRARIES = ("numpy", "scipy", "numba", "hydra-core", "mlflow")
_LISTING = ".result"
_UNLISTED = re.compile(
    r"(metrics|versions)\.json|(config|plant|uncertainty|tuned)\.yaml|report\.html|model\.xml"
    r"|(samples(_\w+)?|trajectory|members|pairs|cases|predictions|forecast|estimates|sensitivity|sobol)\.csv"
    r"|(run|population|fit|forecast|tuning|(ranking|tracking)(_\d+)?|sensitivity|stability|waveform|solver_noise"
    r"|(r?apid|fixed_pid|open_loop|band_lock)(_sweep)?|as_published|fair|ablation|metrics|robustness"
    r"|readings_only|first_reading|time_resolution)\.png"
)
_SECRET_IN_QUERY = re.compile(
    r"(?i)(?<=[?&;])([\w.-]*(password|passwd|pwd|secret|token)|odbc_connect)=[^&\s'\"]*&?"
)


def save(
    outcome: Outcome,
    config: dict[str, Any] | None,
    folder: Path,
    figures: bool | str,
    inputs: Collection[Path] = (),
) -> list[Path]:
    """Write the files, and return their paths within the folder. A sweep's report has no config.

    They replace those of an earlier result there, except for `inputs`.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as name:
        staging = Path(name)
        _write(outcome, config, staging, figures)
        written = sorted(path.relative_to(staging) for path in staging.rglob("*") if path.is_file())
        _remove_result(folder, inputs)
        write_json(folder / _LISTING, {"files": [path.as_posix() for path in written]})
        # metrics.json comes last: where it exists, the rest does.
        for path in sorted(written, key=lambda path: path == Path("metrics.json")):
            (folder / path).parent.mkdir(exist_ok=True)
            os.replace(staging / path, folder / path)
    return written


def result_files(folder: Path) -> list[Path]:
    """Those that t4exp wrote there."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        listed = [folder / name for name in json.loads((folder / _LISTING).read_bytes())["files"]]
        return [
            path
            for path in listed
            if path.is_file() and path.resolve().is_relative_to(folder.resolve())
        ]
    # Release 0.1 kept no list. The parts of a study have a config but no Hydra folder.
    parts = [
        p.parent for p in folder.glob("[!.]*/versions.json") if not (p.parent / ".hydra").exists()
    ]
    ours = [folder, *parts] if (folder / "versions.json").exists() else []
    return [
        path for own in ours for path in sorted(own.iterdir()) if _UNLISTED.fullmatch(path.name)
    ]


def _remove_result(folder: Path, inputs: Collection[Path]) -> None:
    for path in sorted(result_files(folder), key=lambda path: path.name != "metrics.json"):
        if path.resolve() not in inputs:
            path.unlink()
            with suppress(OSError):  # Only the emptied folder of a part can go.
                path.parent.rmdir()


@cache
def versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    return {"t4exp": __version__, "python": platform.python_version()} | libraries


def yaml_text(content: dict[str, Any]) -> str:
    def checked(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: checked(item) for key, item in value.items()}
        return hide_passwords(value).replace("${", r"\${") if isinstance(value, str) else value

    return OmegaConf.to_yaml(OmegaConf.create(checked(content)))


def hide_passwords(text: str) -> str:
    """Drop the user and password from every URI, wherever it holds them."""

    def hide(uri: re.Match[str]) -> str:
        return re.sub(r"(?<=://)[^/]*@", "", _SECRET_IN_QUERY.sub("", uri[0])).rstrip("?&")

    return re.sub(r"://[^\s'\"]+", hide, text)


def write_json(path: Path, content: dict[str, Any]) -> None:
    path.write_text(json.dumps(content, indent=2, allow_nan=False) + "\n", encoding="utf-8")


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Numbers keep every digit, and undefined ones are empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def _write(
    outcome: Outcome, config: dict[str, Any] | None, folder: Path, figures: bool | str
) -> None:
    folder.mkdir(exist_ok=True)
    for name, part in outcome.parts.items():
        _write(part, part.config or config, folder / name, figures)
    texts = {"config.yaml": yaml_text(config) if config else "", "tables.tex": tables_tex(outcome)}
    for name, content in (
        outcome.files | {name: text for name, text in texts.items() if text}
    ).items():
        if isinstance(content, str):
            (folder / name).write_text(content, encoding="utf-8")
        else:
            write_csv(folder / name, list(content), _rows(content))
    for name, figure in outcome.figures.items() if figures else ():
        from t4exp.output.drawing import draw

        drawing = draw(figure)
        for kind in {"png", figures if isinstance(figures, str) else "png"}:
            (folder / name).with_suffix(f".{kind}").write_bytes(drawing.encoded(kind))
    if outcome.has_report:
        from t4exp.output.report import report_html

        (folder / "report.html").write_text(report_html(outcome, folder), encoding="utf-8")
    if config:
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
