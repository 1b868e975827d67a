"""Records finished results in MLflow.

A run is created only once its results are on disk, so an interrupted job leaves none behind.
"""

import hashlib
import json
import logging
import math
import os
import re
import tempfile
import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Self

from pydantic import ConfigDict, Field, model_validator

from t4exp.errors import TrackingError, one_line
from t4exp.output import store
from t4exp.output.files import hide_passwords, versions
from t4exp.settings import Columns, KeyValueError, Settings

# MLflow's own limits would wait on a dead server for many minutes.
_FIRST_CONTACT = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "4", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}
_LATER_CONTACT = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "20", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "1"}
_MAX_TEXT = 6000  # characters of a parameter or a tag, as MLflow allows
_MAX_NAME = 250
_DIGEST_CHARACTERS = 8
_CLOSING_PAUSES_S = (0.5, 1, 2, 4)
_NO_ANSWER = re.compile("Max retries exceeded|timed out|timeout|Connection (aborted|refused)")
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
_VIEW = json.dumps(
    {
        "selectedColumns": list(_WIDTHS_PX),
        "columnOrder": ["attributes.`Run Name`", *_WIDTHS_PX],
        "columnWidths": {"runDateAndNestInfo": 100, **_WIDTHS_PX},
    }
)
THUMBNAIL = "thumbnail.png"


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
    note: str = ""  # Markdown, for the top of the run's page; {run_id} stands for its id
    thumbnail: bytes = b""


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
    experiment: Annotated[str, Field(min_length=1, max_length=250)]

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

    def __init__(self, uri: str, experiment: str) -> None:
        os.environ.update(store.QUIET_ENVIRONMENT)
        import mlflow

        logging.getLogger("mlflow").setLevel(logging.ERROR)
        self.uri = store.absolute_uri(uri)
        self.path = store.local_path(uri)
        with self._contact(_FIRST_CONTACT), self._lock():
            if self.path:
                store.prepare(self.path)
            elif store.is_database(uri):
                store.probe_database(uri)
            self._client = mlflow.MlflowClient(self.uri)
            self.experiment_id = self._find_or_create(experiment)

    def log(self, record: Record) -> str:
        """Store one run, and return its id."""
        tags = record.tags | {f"version.{name}": number for name, number in versions().items()}
        with self._contact(_LATER_CONTACT):
            run = self._client.create_run(
                self.experiment_id,
                start_time=int(1000 * record.started_s),
                tags={name: _text(value) for name, value in tags.items()},
                run_name=_text(record.name)[:_MAX_NAME],
            )
            run_id: str = run.info.run_id
            status = "FAILED"
            try:
                self._log_values(run_id, record)
                self._log_files(run_id, record)
                status = record.status
            finally:
                self._close(run_id, status)
        return run_id

    def _lock(self) -> AbstractContextManager[object]:
        return store.lock(self.path) if self.path else nullcontext()

    def _log_values(self, run_id: str, record: Record) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now_ms = int(1000 * time.time())
        metrics = [
            Metric(_key(name), _number(value), now_ms, 0) for name, value in record.metrics.items()
        ]
        for name, values in record.series.items():
            key = _key(f"window/{name}")
            for step, value in enumerate(values):
                metrics.append(Metric(key, _number(value), now_ms, step))
        texts = {_key(name): _text(value) for name, value in record.params.items()}
        params = [Param(key, text) for key, text in texts.items()]
        tags = []
        if record.note:
            note = _text(record.note.replace("{run_id}", run_id))
            tags.append(RunTag("mlflow.note.content", note))
        self._client.log_batch(run_id, metrics, params, tags)

    def _log_files(self, run_id: str, record: Record) -> None:
        for path in record.artifacts:
            self._client.log_artifact(run_id, str(path))
        if record.thumbnail:
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, THUMBNAIL)
                path.write_bytes(record.thumbnail)
                self._client.log_artifact(run_id, str(path))

    def _close(self, run_id: str, status: str) -> None:
        """A server that has just failed may answer again in a moment."""
        deadline = time.monotonic() + 2 * sum(_CLOSING_PAUSES_S)
        for pause_s in _CLOSING_PAUSES_S:
            with suppress(Exception):
                return self._client.set_terminated(run_id, status)
            if time.monotonic() > deadline:
                break
            time.sleep(pause_s)
        return self._client.set_terminated(run_id, status)

    def end_running(self, job_tag: str, status: str) -> None:
        """End the runs of this launch that were cut off while they were being stored."""
        with self._contact(_FIRST_CONTACT):
            query = f"attributes.status = 'RUNNING' and tags.launch = '{job_tag}'"
            for run in self._client.search_runs([self.experiment_id], query):
                self._client.set_terminated(run.info.run_id, status)

    def link(self, server: str) -> str:
        """Return the address of the table of runs.

        MLflow's first page is an empty one about GenAI.
        """
        query = f"workflowType=machine_learning&viewStateShareKey={_VIEW_KEY}"
        page = f"#/experiments/{self.experiment_id}/runs?{query}"
        return f"{hide_passwords(server).rstrip('/')}/{page}"

    def _find_or_create(self, name: str) -> str:
        from mlflow.exceptions import MlflowException

        experiment = self._client.get_experiment_by_name(name)
        if experiment is None:
            try:
                return self._create(name)
            except MlflowException:  # Another job may have just created it.
                experiment = self._client.get_experiment_by_name(name)
                if experiment is None:
                    raise
        if experiment.lifecycle_stage == "deleted":
            raise TrackingError(
                f"tracking.experiment={name}: this experiment was deleted; choose another name,"
                f" or restore it with: mlflow experiments restore -x {experiment.experiment_id}"
            )
        if experiment.tags.get(_VIEW_TAG) != _VIEW:
            with suppress(MlflowException):  # The link works without it, and a user may not edit.
                self._client.set_experiment_tag(experiment.experiment_id, _VIEW_TAG, _VIEW)
        return str(experiment.experiment_id)

    def _create(self, name: str) -> str:
        tags = {"mlflow.experimentKind": "custom_model_development", _VIEW_TAG: _VIEW}
        artifact_root = None
        if self.path:
            tags[store.BESIDE_STORE_TAG] = "true"
            artifact_root = store.artifact_root(self.path)
        return str(self._client.create_experiment(name, artifact_root, tags))

    @contextmanager
    def _contact(self, patience: dict[str, str]) -> Iterator[None]:
        """Talk to MLflow with these time limits, and turn what goes wrong into a TrackingError."""
        ours = {name: value for name, value in patience.items() if name not in os.environ}
        ours["MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT"] = "true"
        os.environ.update(ours)
        try:
            yield
        except TrackingError:
            raise
        except Exception as error:
            reason = hide_passwords(one_line(error))
            if not self.path and _NO_ANSWER.search(reason):
                reason = "the server does not answer"
            uri = hide_passwords(self.uri)
            raise TrackingError(f"tracking.uri={uri}: {reason[:300]}") from error
        finally:
            for name in ours:
                del os.environ[name]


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
