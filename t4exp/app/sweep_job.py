"""One job of a sweep: its state on disk, and resuming it."""

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Self

from t4exp import __version__
from t4exp.app.inputs import inputs_of, protect_inputs
from t4exp.app.pipeline import Pipeline, check_job
from t4exp.errors import InputError, T4expError, one_line
from t4exp.output.files import hide_passwords, read_json, write_json
from t4exp.studies.base import Job

STATE = "job.json"

Digests = dict[str, str | None]  # by path; None for a file that cannot be read


@dataclass
class JobState:
    """What job.json holds."""

    job: int
    swept: dict[str, str]
    fingerprint: str  # of the config and the version
    launch: str
    status: str = "UNFINISHED"
    error: str = "interrupted, or its process died"
    mlflow_run_id: str | None = None
    output_name: str = ""  # of the plant, for the report
    output_unit: str = ""
    sources: Digests = field(default_factory=dict)  # the files on which the result rests

    @classmethod
    def read(cls, folder: Path) -> Self | None:
        """Return the state of the job in a folder, or None if it has none."""
        stored = read_json(folder / STATE)
        known = {entry.name for entry in fields(cls)}
        try:
            return cls(**{key: value for key, value in stored.items() if key in known})
        except TypeError:
            return None

    def write(self, folder: Path) -> None:
        """Store it in the job's folder."""
        write_json(folder / STATE, asdict(self))


def run_or_keep(pipeline: Pipeline, number: int) -> None:
    """Run one job unless its folder already holds its result. No failure reaches the other jobs."""
    state = JobState(number, pipeline.swept, _fingerprint(pipeline.job), pipeline.tags["launch"])
    earlier = JobState.read(pipeline.folder)
    if earlier and earlier.launch == state.launch and earlier.job != number:
        raise InputError(
            f"hydra.sweep.subdir: gives jobs {earlier.job} and {number} the same folder"
        )
    if (
        earlier
        and earlier.fingerprint == state.fingerprint
        and _is_current(earlier, pipeline.folder)
    ):
        replace(earlier, job=number, swept=state.swept, launch=state.launch).write(pipeline.folder)
        print(f"Job {number} ({pipeline.label}) had already finished, and is kept.", flush=True)
        return

    state.write(pipeline.folder)
    try:
        check_job(pipeline.job)
        protect_inputs(pipeline.job, pipeline.folder, pipeline.inputs)
        state.output_name = pipeline.job.experiment.plant.label
        state.output_unit = pipeline.job.experiment.plant.unit
        before = _sources(pipeline.job)  # now, as the files may be edited while the job runs
        finish_storing = pipeline.begin_storing(pipeline.compute())
        state.sources = _sources(pipeline.job) | before
        ending = partial(_finish, pipeline, state, finish_storing)
    except Exception as problem:
        ending = partial(_fail, pipeline, state, problem)
    pipeline.helper.later(ending, pipeline.started_s)


def _finish(pipeline: Pipeline, state: JobState, finish_storing: Callable[[], None]) -> None:
    try:
        finish_storing()
    except Exception as problem:
        _fail(pipeline, state, problem)
    else:
        _conclude(pipeline, state, error=str(pipeline.tracking_error or ""))


def _fail(pipeline: Pipeline, state: JobState, problem: Exception) -> None:
    error = one_line(problem)
    if not isinstance(problem, T4expError):
        error = f"{type(problem).__name__}: {error}"
    error = hide_passwords(error)
    (pipeline.folder / "metrics.json").unlink(missing_ok=True)  # of an earlier job
    with suppress(T4expError):  # The summary reports the first error.
        pipeline.record_failure(error)
    _conclude(pipeline, state, error)


def _conclude(pipeline: Pipeline, state: JobState, error: str) -> None:
    state.status = "FAILED" if error else "FINISHED"
    state.error = error
    state.mlflow_run_id = pipeline.run_id
    state.write(pipeline.folder)
    print(f"Job {state.job} ({pipeline.label}): {state.status}", flush=True)


def _is_current(state: JobState, folder: Path) -> bool:
    """Has the job finished, with none of its files changed since?"""
    if state.status != "FINISHED" or not (folder / "metrics.json").exists():
        return False
    return all(_digest(Path(name)) == digest for name, digest in state.sources.items())


def _fingerprint(job: Job) -> str:
    config = job.config | {"threads": None, "version": __version__}
    return hashlib.sha256(json.dumps(config, sort_keys=True, default=str).encode()).hexdigest()


def _sources(job: Job) -> Digests:
    """The files on which the result rests, beside its config."""
    return {str(path): _digest(path) for path in sorted(inputs_of(job))}


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
