"""The jobs of a Hydra sweep: their state on disk, resuming them, and their summary."""

import hashlib
import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

from t4exp.errors import T4expError, one_line
from t4exp.output.files import hide_passwords, write_csv, write_json
from t4exp.output.outcome import Table
from t4exp.pipeline import Pipeline

SUMMARY = "summary.csv"
_STATE = "job.json"
_HEADLINES = ("iae", "true_iae", "true_time_in_band_pct", "true_overshoot_pct")


def run_job(pipeline: Pipeline, number: int, swept: dict[str, str]) -> None:
    """Run one job unless its folder already holds its result. No failure reaches the other jobs."""
    path, launch = pipeline.folder / _STATE, pipeline.tags["launch"]
    state = {"job": number, "swept": swept, "fingerprint": _fingerprint(pipeline), "launch": launch}
    earlier = _read(path)
    is_done = earlier.get("status") == "FINISHED" and (pipeline.folder / "metrics.json").exists()
    if is_done and earlier["fingerprint"] == state["fingerprint"]:
        _write(path, earlier | {"launch": launch})
        print(f"Job {number} ({pipeline.label}) had already finished, and is kept.", flush=True)
        return

    _write(path, state | {"status": "UNFINISHED", "error": "interrupted, or its process died"})
    try:
        pipeline.run()
        error = str(pipeline.tracking_error or "")
    except Exception as problem:
        kind = "" if isinstance(problem, T4expError) else f"{type(problem).__name__}: "
        error = hide_passwords(kind + one_line(problem))
        with suppress(T4expError):  # The summary reports the first error.
            pipeline.record_failure(error)
    status = "FAILED" if error else "FINISHED"
    _write(path, state | {"status": status, "error": error, "mlflow_run_id": pipeline.run_id})
    print(f"Job {number} ({pipeline.label}): {status}", flush=True)


def summarise_sweep(folder: Path, launch: str) -> tuple[list[Table], int]:
    """Write the summary of this launch's jobs. Return its tables and the number that failed."""
    rows = []
    for path in folder.rglob(_STATE):
        state = _read(path)
        if state.get("launch") == launch:
            metrics = _read(path.with_name("metrics.json")) if state["status"] == "FINISHED" else {}
            notes = {key: state.get(key) for key in ("status", "error", "mlflow_run_id")}
            row = {"job": state["job"], **state["swept"], **notes, "folder": str(path.parent)}
            rows.append((row, metrics, state["swept"]))
    if not rows:
        return [], 0
    rows.sort(key=lambda item: item[0]["job"])
    whole = [metrics | row for row, metrics, _ in rows]
    names = list(dict.fromkeys(name for _, metrics, _ in rows for name in metrics))
    header = list(dict.fromkeys([*(key for row, _, _ in rows for key in row), *names]))
    write_csv(folder / SUMMARY, header, ([row.get(key) for key in header] for row in whole))

    headlines = [key for name in _HEADLINES for key in (name, f"{name}_mean") if key in names]
    failures = sum(row["status"] != "FINISHED" for row in whole)
    shown = ["job", *rows[0][2], "status", *(headlines or names[:3]), *["error"] * bool(failures)]
    return [Table("", shown, [[row.get(key) for key in shown] for row in whole])], failures


def _fingerprint(pipeline: Pipeline) -> str:
    config = pipeline.job.config | {"threads": None}
    digest = hashlib.sha256(json.dumps(config, sort_keys=True, default=str).encode())
    with suppress(OSError):  # A log that has grown is a new job.
        digest.update(str(os.stat(str(config["data"])).st_mtime_ns).encode())
    return digest.hexdigest()


def _read(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return {}


def _write(path: Path, state: dict[str, Any]) -> None:
    draft = path.with_suffix(".tmp")
    write_json(draft, state)
    os.replace(draft, path)
