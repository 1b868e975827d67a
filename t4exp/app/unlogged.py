"""A sweep job's records wait in its folder until MLflow has them, so that it is computed once."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from t4exp.output.command import Command
from t4exp.output.files import hide_passwords, read_json, write_json
from t4exp.output.tracking import Record

_FILE = ".unlogged"


def write(folder: Path, records: list[Record]) -> None:
    """Keep the records, whose artifacts are in this folder."""
    write_json(folder / _FILE, {"records": [_plain(record, folder) for record in records]})


def read(folder: Path) -> list[Record]:
    """Return the records that wait, or none if they or any of their files are lost."""
    try:
        records = [_restored(plain, folder) for plain in read_json(folder / _FILE)["records"]]
    except (KeyError, TypeError, ValueError):
        return []
    is_whole = all(path.is_file() for record in records for path in record.artifacts)
    return records if is_whole else []


def forget(folder: Path) -> None:
    """Remove the records, once they are logged or outdated."""
    (folder / _FILE).unlink(missing_ok=True)


def _plain(record: Record, folder: Path) -> dict[str, Any]:
    """Numbers are kept as text, since JSON has no NaN."""
    return vars(record) | {
        "params": {name: hide_passwords(str(value)) for name, value in record.params.items()},
        "metrics": {name: repr(float(value)) for name, value in record.metrics.items()},
        "series": {
            name: [repr(float(value)) for value in values] for name, values in record.series.items()
        },
        "artifacts": [path.relative_to(folder).as_posix() for path in record.artifacts],
        "folder": record.folder.relative_to(folder).as_posix() if record.folder else ".",
        "thumbnail": base64.b64encode(record.thumbnail).decode(),
        "command": vars(record.command),
    }


def _restored(plain: dict[str, Any], folder: Path) -> Record:
    decoded: dict[str, Any] = {
        "metrics": {name: float(text) for name, text in plain["metrics"].items()},
        "series": {name: np.array(texts, float) for name, texts in plain["series"].items()},
        "artifacts": [folder / name for name in plain["artifacts"]],
        "folder": folder / plain["folder"],
        "thumbnail": base64.b64decode(plain["thumbnail"]),
        "command": Command(**plain["command"]),
    }
    return Record(**(plain | decoded))
