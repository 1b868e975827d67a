"""One job from start to end: check, run, write to disk, record in MLflow."""

import time
from dataclasses import dataclass, field
from pathlib import Path

from t4exp.config.build import build
from t4exp.config.compose import Config
from t4exp.config.files import GROUPS, flatten
from t4exp.errors import TrackingError
from t4exp.output.files import save
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import Record, Tracker, Tracking
from t4exp.studies.base import Job


@dataclass
class Pipeline:
    job: Job
    folder: Path
    tags: dict[str, str]
    label: str = ""  # what sets this job apart in its sweep
    started_s: float = field(default_factory=time.time)
    tracker: Tracker | None = None
    tracking_error: TrackingError | None = None
    run_id: str | None = None

    def check(self) -> None:
        self.job.check()
        tracking_of(self.job.config)

    def run(self) -> Outcome:
        """Trouble with MLflow does not stop the job: it is kept in `tracking_error`."""
        self.check()
        self._connect()
        outcome = self.job.study.run(self.job)
        written = save(outcome, self.job.config, self.folder, self.job.options.figures)
        try:
            self.run_id = self._record(outcome, self.job.config, written, Path(), self.tags)
        except TrackingError as error:
            self.tracking_error = error
        return outcome

    def record_failure(self, message: str) -> None:
        self._connect()
        if self.tracker:
            tags, params = self.tags | {"error": message}, _params(self.job.config)
            record = Record(f"failed: {self.label}", params, tags, self.started_s, "FAILED")
            self.run_id = self.tracker.log(record)

    def _connect(self) -> None:
        try:
            self.tracker = self.tracker or tracking_of(self.job.config).open()
        except TrackingError as error:
            self.tracking_error = error
            if self.job.config["study"]["name"] != "run" or len(self.job.members) > 1:
                self.job.warn(f"{error}. The job goes on, to disk only")

    def _record(
        self,
        outcome: Outcome,
        config: Config,
        written: list[Path],
        part: Path,
        tags: dict[str, str],
    ) -> str | None:
        if not self.tracker:
            return None
        run_id = self.tracker.log(
            Record(
                outcome.title + (f" [{self.label}]" if self.label else ""), _params(config), tags,
                self.started_s, metrics=outcome.metrics, series=outcome.series,
                artifacts=[self.folder / path for path in written if path.parent == part],
            )
        )  # fmt: skip
        for name, child in outcome.parts.items():
            nested = tags | {"mlflow.parentRunId": run_id}
            self._record(child, child.config or config, written, part / name, nested)
        return run_id


def tracking_of(config: Config) -> Tracking:
    return build(config, "tracking", Tracking)


def _params(config: Config) -> dict[str, object]:
    """A group's choice is logged under the group's own name, as it was typed."""
    names = {f"{group}.name": group for group in GROUPS}
    return {names.get(key, key): value for key, value in flatten(config).items()}
