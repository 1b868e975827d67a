"""Records finished results in MLflow.

A run is created only once its results are on disk, so an interrupted job leaves none behind. Only a
live run has one from its start.
"""

import hashlib
import json
import logging
import math
import os
import re
import shlex
import tempfile
import time
import uuid
from abc import abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import ConfigDict, Field, model_validator

from t4exp.config.build import build
from t4exp.config.compose import GIVEN
from t4exp.config.overrides import Config
from t4exp.errors import TrackingError
from t4exp.output import store
from t4exp.output.command import INPUTS, Command
from t4exp.output.contact import Contact
from t4exp.output.files import hide_passwords, versions
from t4exp.settings import Columns, KeyValueError, Settings

_MAX_TEXT = 6000  # characters of a parameter or a tag, as MLflow allows
_MAX_NAME = 250
_DIGEST_CHARACTERS = 8
# MLflow would split a larger batch into requests that could only be repeated all together.
_TEXTS_AT_ONCE = 100
_METRICS_AT_ONCE = 800
_SYNCHRONOUS = True  # Under MLFLOW_ENABLE_ASYNC_LOGGING, a refusal would go unseen.
_RECORD_TAG = "t4exp.record"
_MOST_LOOKS = 3  # for a run whose creation failed; each uses up a request that a server may ration
DEFAULT_EXPERIMENT = "t4exp"
# The columns that the printed link shows. MLflow does not document this format; a test watches it.
_VIEW_KEY = "t4exp"
_VIEW_TAG = f"mlflow.sharedViewState.{_VIEW_KEY}"
VIEW_METRICS = ("iae", "true_iae", "overshoot_pct", "settling_time_h", "time_in_band_pct")
# MLflow's own widths would push some of them off a screen of 1,440 pixels.
_WIDTHS_PX = {
    "params.`controller`": 105,
    "params.`setpoint`": 70,
    **{f"metrics.`{name}`": max(70, 7 * len(name) + 8) for name in VIEW_METRICS},
}
VIEW = json.dumps(
    {
        "selectedColumns": list(_WIDTHS_PX),
        "columnOrder": ["attributes.`Run Name`", *_WIDTHS_PX],
        "columnWidths": {"runDateAndNestInfo": 100, **_WIDTHS_PX},
    }
)
THUMBNAIL = "thumbnail.png"
_UNITS_PER_HOUR = {"hour": 1, "minute": 60, "second": 3600, "millisecond": 3_600_000}


@dataclass(frozen=True)
class Record:
    """All that one MLflow run holds."""

    name: str
    params: dict[str, object]
    tags: dict[str, str]
    started_s: float
    status: str = "FINISHED"
    metrics: dict[str, float] = field(default_factory=dict)
    series: Columns = field(default_factory=dict)
    artifacts: list[Path] = field(default_factory=list)
    folder: Path | None = None  # within which the artifacts keep their paths
    note: str = ""  # Markdown, for the top of the run's page; {run_id} and {command} are filled in
    command: Command = field(default_factory=Command)
    thumbnail: bytes = b""
    # With these two, a second attempt finds the run of the first, and repeats no metric.
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    ended_s: float = field(default_factory=time.time)


class Point(NamedTuple):
    """One value of a metric, of a run that goes on."""

    name: str
    value: float
    time_s: float
    step: int


class Tracking(Settings):
    """Where results are recorded, beside their folder."""

    @abstractmethod
    def open(self) -> "Tracker | None":
        """Connect, or raise a TrackingError within seconds."""


class NoTracking(Tracking):
    """tracking=none."""

    def open(self) -> None:
        return None


class MlflowTracking(Tracking):
    """tracking=mlflow: a store or a server, and an experiment in it."""

    model_config = ConfigDict(coerce_numbers_to_str=True)

    uri: str | None
    experiment: Annotated[str, Field(min_length=1, max_length=250)] | None

    @model_validator(mode="after")
    def _check(self) -> Self:
        uri = store.tracking_uri(self.uri)
        if not re.match(r"databricks|(?!file:)[a-z0-9+]+://", uri):
            allowed = "must be like sqlite:///path/mlflow.db or http://host:5000"
            raise KeyValueError("uri", hide_passwords(uri), allowed)
        return self

    def open(self) -> "Tracker":
        return Tracker(store.tracking_uri(self.uri), self.experiment)


class Tracker:
    """An open connection to one experiment."""

    def __init__(self, uri: str, experiment: str | None) -> None:
        os.environ.update(store.QUIET_ENVIRONMENT)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        self.uri = store.absolute_uri(uri)
        self.path = store.local_path(uri)
        self._contact = Contact(self.uri)
        self._ask = self._contact.ask
        with self._contact.talking(), self._lock():
            if self.path:
                store.prepare(self.path)
            elif store.is_database(uri):
                store.probe_database(uri)
            self._client = mlflow.MlflowClient(self.uri)
            self.experiment_id = self._open_experiment(experiment)

    def log(self, record: Record, again: bool = False) -> str:
        """Store one run, and return its id. `again` completes that of an earlier attempt."""
        with self._contact.talking():
            run_id, may_have_twins = self._run_for(record, again)
            try:
                # It counts as failed until it is whole, since an outage could leave it RUNNING.
                self._end(run_id, "FAILED")
            except BaseException:
                with suppress(Exception):
                    self._client.set_terminated(run_id, "FAILED")
                raise
            self._log_values(run_id, record)
            self._log_files(run_id, record)
            self._end(run_id, record.status)
            if may_have_twins:
                self._delete_twins(run_id, record)
        return run_id

    def begin(self, record: Record) -> str:
        """Open the run of a job that goes on, or open it again. Return its id."""
        with self._contact.talking():
            run_id, _ = self._run_for(record, again=True)
            self._ask(self._client.update_run, run_id, "RUNNING")
            self._log_values(run_id, record)
        return run_id

    def add(self, run_id: str, points: Sequence[Point]) -> None:
        """Add to the charts of such a run."""
        from mlflow.entities import Metric

        metrics = [
            Metric(_key(name), float(value), int(1000 * time_s), step)
            for name, value, time_s, step in points
        ]
        with self._contact.talking():
            self._ask(self._client.log_batch, run_id, metrics, (), (), _SYNCHRONOUS)

    def _run_for(self, record: Record, again: bool) -> tuple[str, bool]:
        """The run's id, and whether its creation was asked for more than once.

        A gateway may report a fault although the server behind it has created the run.
        """
        attempts = int(again)

        def find_or_create() -> str:
            nonlocal attempts
            earlier = self._runs_of(record) if 0 < attempts <= _MOST_LOOKS else []
            attempts += 1
            if earlier:
                return earlier[0]
            run = self._client.create_run(
                self.experiment_id,
                start_time=int(1000 * record.started_s),
                tags=_tags_of(record),
                run_name=_text(record.name)[:_MAX_NAME],
            )
            return str(run.info.run_id)

        run_id = self._ask(find_or_create)
        return run_id, attempts > 1

    def _runs_of(self, record: Record) -> list[str]:
        return self._search(f"tags.`{_RECORD_TAG}` = '{record.id}'")

    def _search(self, query: str) -> list[str]:
        return [run.info.run_id for run in self._client.search_runs([self.experiment_id], query)]

    def _delete_twins(self, run_id: str, record: Record) -> None:
        """A request that was given up may have been carried out late."""
        for twin in set(self._ask(self._runs_of, record)) - {run_id}:
            self._end(twin, "FAILED")
            self._ask(self._client.delete_run, twin)

    def _end(self, run_id: str, status: str) -> None:
        self._ask(self._client.set_terminated, run_id, status)

    def _lock(self) -> AbstractContextManager[object]:
        return store.lock(self.path) if self.path else nullcontext()

    def _log_values(self, run_id: str, record: Record) -> None:
        from mlflow.entities import Metric, Param, RunTag

        ended_ms = int(1000 * record.ended_s)
        metrics = [
            Metric(_key(name), _number(value), ended_ms, 0)
            for name, value in record.metrics.items()
        ]
        unit, steps = chart_steps(record.series)
        for name, values in _charts(record.series, unit).items():
            for step, value in zip(steps, values, strict=False):
                metrics.append(Metric(_key(name), _number(value), ended_ms, step))
        texts = {_key(name): _text(value) for name, value in record.params.items()}
        params = [Param(key, text) for key, text in texts.items()]
        tags = [RunTag(*tag) for tag in _tags_of(record).items()]  # A later attempt's are new.
        if record.note:
            tags.append(RunTag("mlflow.note.content", self._note(run_id, record)))

        batches = zip_longest(
            _pieces(metrics, _METRICS_AT_ONCE),
            _pieces(params, _TEXTS_AT_ONCE),
            _pieces(tags, _TEXTS_AT_ONCE),
            fillvalue=(),
        )
        for batch in batches:
            self._ask(self._client.log_batch, run_id, *batch, _SYNCHRONOUS)

    def _note(self, run_id: str, record: Record) -> str:
        owner = record.tags.get("mlflow.parentRunId", run_id)  # A study keeps its parts' inputs.
        command = record.command.markdown(self._command_text(owner, record.command))
        if record.note.startswith("|"):  # Even in code, that sign would end a table's cell.
            command = command.replace("|", r"\|")
        note = record.note.replace("{run_id}", run_id)
        if len(note) + len(command) > _MAX_TEXT:  # A part of a command would repeat something else.
            command = "The command is too long for this page."
        return _text(note.replace("{command}", command))

    def _command_text(self, run_id: str, command: Command) -> str:
        """It reads the run's own copies, since a later job may replace those in its folder."""
        from mlflow.utils.file_utils import local_file_uri_to_path
        from mlflow.utils.uri import is_local_uri

        if not command.reads_copies:
            return command.text()
        artifacts = self._ask(self._client.get_run, run_id).info.artifact_uri
        if is_local_uri(artifacts, is_tracking_or_registry_uri=False):
            return command.text(Path(local_file_uri_to_path(artifacts)))
        folder = Path("mlartifacts", "downloads", run_id)
        download = [
            "MLFLOW_DISABLE_TELEMETRY=true",
            f"MLFLOW_TRACKING_URI={shlex.quote(hide_passwords(self.uri))}",
        ]
        download.append(f"mlflow artifacts download -r {run_id} -a {INPUTS} -d {folder}")
        return f"{' '.join(download)} && {command.text(folder)}"

    def _log_files(self, run_id: str, record: Record) -> None:
        for path in record.artifacts:
            within = path.parent.relative_to(record.folder or path.parent)
            subfolder = within.as_posix() if within.parts else None
            self._ask(self._client.log_artifact, run_id, str(path), subfolder)
        if record.thumbnail:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, THUMBNAIL)
                path.write_bytes(record.thumbnail)
                self._ask(self._client.log_artifact, run_id, str(path))

    def end_running(self, job_tag: str, status: str) -> None:
        """End the runs of this launch that were cut off just as they were created."""
        with self._contact.talking():
            query = f"attributes.status = 'RUNNING' and tags.launch = '{job_tag}'"
            for run_id in self._ask(self._search, query):
                self._end(run_id, status)

    def link(self, server: str) -> str:
        """Return the address of the table of runs.

        MLflow's first page is an empty one about GenAI.
        """
        query = f"workflowType=machine_learning&viewStateShareKey={_VIEW_KEY}"
        page = f"#/experiments/{self.experiment_id}/runs?{query}"
        return f"{hide_passwords(server).rstrip('/')}/{page}"

    def _open_experiment(self, name: str | None) -> str:
        """A name in the config comes before the environment, whose name and id must agree."""
        from mlflow.exceptions import MlflowException

        number = os.environ.get("MLFLOW_EXPERIMENT_ID")
        environments_name = os.environ.get("MLFLOW_EXPERIMENT_NAME")
        name = name or environments_name
        if number and name in (None, environments_name):
            setting = f"MLFLOW_EXPERIMENT_ID={number}"
            experiment = self._numbered(number)
            if name and name != experiment.name:
                raise TrackingError(
                    f"{setting}: is the experiment {experiment.name},"
                    f" but MLFLOW_EXPERIMENT_NAME is {name}; unset one of them"
                )
        else:
            experiment = self._named(name or DEFAULT_EXPERIMENT)
            setting = f"tracking.experiment={experiment.name}"

        if experiment.lifecycle_stage == "deleted":
            raise TrackingError(
                f"{setting}: this experiment was deleted; choose another, or restore it with:"
                f" MLFLOW_TRACKING_URI={shlex.quote(hide_passwords(self.uri))}"
                f" mlflow experiments restore -x {experiment.experiment_id}"
            )
        if experiment.tags.get(_VIEW_TAG) != VIEW:
            with suppress(MlflowException):  # The link works without it, and a user may not edit.
                self._client.set_experiment_tag(experiment.experiment_id, _VIEW_TAG, VIEW)
        return str(experiment.experiment_id)

    def _numbered(self, number: str) -> Any:
        from mlflow.exceptions import MlflowException

        try:
            return self._ask(self._client.get_experiment, number)
        except MlflowException as error:
            if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
                raise
            raise TrackingError(
                f"MLFLOW_EXPERIMENT_ID={number}: {hide_passwords(self.uri)} has no such experiment"
            ) from error

    def _named(self, name: str) -> Any:
        from mlflow.exceptions import MlflowException

        experiment = self._ask(self._client.get_experiment_by_name, name)
        if experiment:
            return experiment
        try:
            return self._ask(self._client.get_experiment, self._create(name))
        except MlflowException:  # Another job may have just created it, or an earlier attempt.
            experiment = self._ask(self._client.get_experiment_by_name, name)
            if experiment is None:
                raise
            return experiment

    def _create(self, name: str) -> str:
        tags = {"mlflow.experimentKind": "custom_model_development", _VIEW_TAG: VIEW}
        artifact_root = None
        if self.path:
            tags[store.BESIDE_STORE_TAG] = "true"
            artifact_root = store.artifact_root(self.path)
        return str(self._ask(self._client.create_experiment, name, artifact_root, tags))


def tracking_of(config: Config) -> Tracking:
    """Return where this configuration's results are recorded."""
    is_default = config["tracking"].get("experiment") == DEFAULT_EXPERIMENT
    if is_default and "tracking.experiment" not in config.get(GIVEN, []):
        unnamed = config["tracking"] | {"experiment": None}  # so that the environment may choose
        config = config | {"tracking": unnamed}
    return build(config, "tracking", Tracking)


def chart_steps(series: Columns) -> tuple[str, Sequence[int]]:
    """Return a unit, and each sample's time in it. MLflow's charts take whole numbers only."""
    if "time_h" not in series:
        return "sample", range(max(map(len, series.values()), default=0))
    for unit, per_hour in _UNITS_PER_HOUR.items():
        times = per_hour * series["time_h"]
        if np.allclose(times, times.round(), rtol=0, atol=1e-4):
            return unit, times.round().astype(int).tolist()
    return unit, times.round().astype(int).tolist()


def _charts(series: Columns, unit: str) -> Columns:
    """MLflow sorts its charts by name, so the true output has a section before the others."""
    outputs = [name for name in series if name.endswith("_true")]
    first = {f"output by {unit}/{name}": series[name] for name in outputs}
    return first | {f"window/{name}": values for name, values in series.items()}


def _tags_of(record: Record) -> dict[str, str]:
    tags = record.tags | {f"version.{name}": number for name, number in versions().items()}
    tags[_RECORD_TAG] = record.id
    return {name: _text(value) for name, value in tags.items()}


def _pieces(items: list[Any], size: int) -> list[list[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _key(name: str) -> str:
    """One character that MLflow refuses would lose the whole batch.

    A name that has to change ends in a digest of itself, so that no two become one key.
    """
    allowed = re.sub(r"[^\w./ -]|\.\.+|//+|^[./]|[./]$|/\./", "_", name)
    if allowed == name and len(name) <= _MAX_NAME:
        return name
    digest = hashlib.sha256(name.encode(errors="replace")).hexdigest()[:_DIGEST_CHARACTERS]
    return f"{allowed[: _MAX_NAME - _DIGEST_CHARACTERS - 1]}-{digest}"


def _text(value: object) -> str:
    return hide_passwords(str(value))[:_MAX_TEXT]


def _number(value: float) -> float:
    return float(value) if math.isfinite(value) else math.nan
