"""The jobs of a Hydra sweep: their state on disk, and resuming them."""

import hashlib
import json
import os
import sys
import sysconfig
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from t4exp import __version__
from t4exp.app.pipeline import Pipeline
from t4exp.config.files import flatten
from t4exp.config.yaml_files import OPENED
from t4exp.errors import InputError, T4expError, one_line
from t4exp.output.files import hide_passwords, write_json

STATE = "job.json"


def run_job(pipeline: Pipeline, number: int) -> None:
    """Run one job unless its folder already holds its result. No failure reaches the other jobs."""
    path, launch = pipeline.folder / STATE, pipeline.tags["launch"]
    state = {
        "job": number,
        "swept": pipeline.swept,
        "fingerprint": _fingerprint(pipeline),
        "launch": launch,
    }
    earlier = read_json(path)
    if earlier.get("launch") == launch and earlier["job"] != number:
        raise InputError(
            f"hydra.sweep.subdir: gives jobs {earlier['job']} and {number} the same folder"
        )
    is_done = earlier.get("status") == "FINISHED" and (pipeline.folder / "metrics.json").exists()
    is_current = all(
        _digest(Path(name)) == digest for name, digest in earlier.get("sources", {}).items()
    )
    if is_done and is_current and earlier["fingerprint"] == state["fingerprint"]:
        _write(path, earlier | state)
        print(f"Job {number} ({pipeline.label}) had already finished, and is kept.", flush=True)
        return

    _write(path, state | {"status": "UNFINISHED", "error": "interrupted, or its process died"})
    sources: dict[str, str | None] = {}

    def conclude(ending: Callable[[], object]) -> None:
        try:
            ending()
            error = str(pipeline.tracking_error or "")
        except Exception as problem:
            kind = "" if isinstance(problem, T4expError) else f"{type(problem).__name__}: "
            error = hide_passwords(kind + one_line(problem))
            (pipeline.folder / "metrics.json").unlink(missing_ok=True)  # of an earlier job
            with suppress(T4expError):  # The summary reports the first error.
                pipeline.record_failure(error)
        status = "FAILED" if error else "FINISHED"
        notes = {"status": status, "error": error, "mlflow_run_id": pipeline.run_id}
        _write(path, state | notes | {"sources": sources})
        print(f"Job {number} ({pipeline.label}): {status}", flush=True)

    try:
        pipeline.check()
        before = _sources(pipeline)  # now, as the files may be edited while the job runs
        ending = pipeline.begin()
        sources = _sources(pipeline) | before
    except Exception as problem:
        ending = partial(_raise, problem)
    pipeline.helper.later(partial(conclude, ending), pipeline.started_s)


def _raise(problem: Exception) -> NoReturn:
    raise problem


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_text(encoding="utf-8")))
    except (OSError, ValueError):
        return {}


def _fingerprint(pipeline: Pipeline) -> str:
    config = pipeline.job.config | {"threads": None, "version": __version__}
    return hashlib.sha256(json.dumps(config, sort_keys=True, default=str).encode()).hexdigest()


def _sources(pipeline: Pipeline) -> dict[str, str | None]:
    """The digest of each file on which the result rests, beside its config."""
    config, paths = pipeline.job.config, pipeline.job.inputs
    targets = [str(x) for key, x in flatten(config).items() if key.endswith("_target_")]
    own = tuple(
        f"{target.partition('.')[0]}." for target in targets if not target.startswith("t4exp.")
    )
    if own or config["study"]["name"] != "run":
        libraries = [
            Path(__file__).parents[1],
            *(Path(sysconfig.get_path(x)) for x in ("stdlib", "purelib", "platlib")),
        ]
        for name, module in list(sys.modules.items()):
            if isinstance(file := getattr(module, "__dict__", {}).get("__file__"), str):
                is_library = "site-packages" in file or file.startswith(tuple(map(str, libraries)))
                paths |= (
                    {Path(file).resolve()}
                    if f"{name}.".startswith(own) or not is_library
                    else set()
                )
        paths |= OPENED if config["study"]["name"] != "run" else set()
    return {str(path): _digest(path) for path in sorted(paths)}


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None


def _write(path: Path, state: dict[str, Any]) -> None:
    draft = path.with_suffix(".tmp")
    write_json(draft, state)
    os.replace(draft, path)
