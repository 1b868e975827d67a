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
from t4exp.app import unlogged
from t4exp.app.inputs import inputs_of, protect_inputs
from t4exp.app.pipeline import Pipeline, check_job
from t4exp.config.compose import GIVEN
from t4exp.config.overrides import Config, group_of
from t4exp.errors import InputError, T4expError, one_line
from t4exp.output.files import hide_passwords, read_json, write_json
from t4exp.output.tracking import Record
from t4exp.studies.base import Job
from t4exp.studies.parts.labels import Labels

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
    caution: str = ""  # of its outcome
    exit_status: int = 0  # likewise
    output_name: str = ""  # of the plant, for the report
    output_unit: str = ""
    units: dict[str, str] = field(default_factory=dict)  # of several outputs, along their axis
    sources: Digests = field(default_factory=dict)  # the files on which the result rests
    computed: str = ""  # once its files are written: the fingerprint, but for `tracking`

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
    fingerprint = _fingerprint(pipeline.job.config)
    state = JobState(number, pipeline.swept, fingerprint, pipeline.tags["launch"])
    earlier = JobState.read(pipeline.folder)
    if earlier and earlier.launch == state.launch and earlier.job != number:
        raise InputError(
            f"hydra.sweep.subdir: gives jobs {earlier.job} and {number} the same folder"
        )
    if earlier and _resumed(pipeline, earlier, state):
        return

    state.write(pipeline.folder)
    unlogged.forget(pipeline.folder)
    try:
        check_job(pipeline.job)
        protect_inputs(pipeline.job, pipeline.folder, pipeline.inputs)
        experiment = pipeline.job.experiment
        labels = Labels.of(experiment)
        state.output_name = labels.name
        state.output_unit = labels.unit
        if labels.is_joint:
            state.units = {own.plant.outputs[0]: own.plant.unit for own in experiment.of_outputs}
        before = _sources(pipeline.job)  # now, as the files may be edited while the job runs
        outcome = pipeline.compute()
        state.caution = outcome.caution
        state.exit_status = outcome.exit_status
        wait_for_records = pipeline.begin_writing(outcome)
        state.sources = _sources(pipeline.job) | before
        ending = partial(_finish, pipeline, state, wait_for_records)
    except Exception as problem:
        ending = partial(_fail, pipeline, state, problem)
    pipeline.helper.later(ending, pipeline.started_s)


def _resumed(pipeline: Pipeline, earlier: JobState, state: JobState) -> bool:
    """Take over an earlier result if it still holds, and log it if that is yet to be done."""
    folder = pipeline.folder
    is_kept = earlier.status == "FINISHED" and earlier.fingerprint == state.fingerprint
    is_computed = earlier.computed == _fingerprint_of_result(pipeline.job)
    records = unlogged.read(folder) if is_computed and not is_kept else []
    if not (is_kept or records) or not _is_current(earlier, folder):
        return False

    state = replace(
        earlier,
        job=state.job,
        swept=state.swept,
        launch=state.launch,
        fingerprint=state.fingerprint,
    )
    if is_kept:
        state.write(folder)
        print(f"Job {state.job} ({pipeline.label}) had already finished, and is kept.", flush=True)
        return True
    print(f"Job {state.job} ({pipeline.label}) had been computed, and is logged now.", flush=True)
    state = replace(state, status=JobState.status, error=JobState.error)
    state.write(folder)
    _log(pipeline, state, records, again=True)
    return True


def _finish(
    pipeline: Pipeline, state: JobState, wait_for_records: Callable[[], list[Record]]
) -> None:
    try:
        records = wait_for_records()
        if records:
            unlogged.write(pipeline.folder, records)
            state.computed = _fingerprint_of_result(pipeline.job)
            state.write(pipeline.folder)
    except Exception as problem:
        _fail(pipeline, state, problem)
    else:
        _log(pipeline, state, records, again=False)


def _log(pipeline: Pipeline, state: JobState, records: list[Record], again: bool) -> None:
    try:
        pipeline.log(records, again)
        error = str(pipeline.tracking_error or "")
    except Exception as problem:
        error = _described(problem)
    if error:
        _conclude(pipeline, state, f"{error}. The result is on disk, and resuming will log it")
    else:
        _conclude(pipeline, state, error="")
        unlogged.forget(pipeline.folder)


def _fail(pipeline: Pipeline, state: JobState, problem: Exception) -> None:
    error = _described(problem)
    (pipeline.folder / "metrics.json").unlink(missing_ok=True)  # of an earlier job
    with suppress(T4expError):  # The summary reports the first error.
        pipeline.record_failure(error)
    _conclude(pipeline, state, error)


def _described(problem: Exception) -> str:
    text = hide_passwords(one_line(problem))
    return text if isinstance(problem, T4expError) else f"{type(problem).__name__}: {text}"


def _conclude(pipeline: Pipeline, state: JobState, error: str) -> None:
    state.status = "FAILED" if error else "FINISHED"
    state.error = error
    state.mlflow_run_id = pipeline.run_id
    state.write(pipeline.folder)
    print(f"Job {state.job} ({pipeline.label}): {state.status}", flush=True)


def _is_current(state: JobState, folder: Path) -> bool:
    """Is the result there, with none of its sources changed since?"""
    if not (folder / "metrics.json").exists():
        return False
    return all(_digest(Path(name)) == digest for name, digest in state.sources.items())


def _fingerprint(config: Config) -> str:
    config = config | {"threads": None, "version": __version__}
    return hashlib.sha256(json.dumps(config, sort_keys=True, default=str).encode()).hexdigest()


def _fingerprint_of_result(job: Job) -> str:
    """The remedy for a failed logging may be another store, or another experiment."""
    given = [key for key in job.config[GIVEN] if group_of(key) != "tracking"]
    return _fingerprint(job.config | {"tracking": None, GIVEN: given})


def _sources(job: Job) -> Digests:
    """The files on which the result rests, beside its config."""
    return {str(path): _digest(path) for path in sorted(inputs_of(job))}


def _digest(path: Path) -> str | None:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return None
