"""One job from start to end: run, show, write to disk, record in MLflow."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from t4exp.app.helper import Helper
from t4exp.config.build import build
from t4exp.config.compose import GIVEN, Config
from t4exp.config.files import GROUPS, flatten
from t4exp.errors import TrackingError
from t4exp.output import record
from t4exp.output.files import save
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import Record, Tracker, Tracking
from t4exp.studies.base import Job

# These change no result, so they do not tell runs apart.
_UNNAMED = (
    "tracking",
    "hydra",
    "figures",
    "threads",
    "code_dirs",
    "save_states",
    "log",
    "_target_",
    "name",
)


@dataclass
class Pipeline:
    job: Job
    folder: Path
    tags: dict[str, str]
    command: str = ""  # that repeats this job alone
    swept: dict[str, str] = field(default_factory=dict)
    helper: Helper = field(default_factory=Helper)
    started_s: float = field(default_factory=time.time)
    tracker: Tracker | None = None
    tracking_error: TrackingError | None = None
    run_id: str | None = None

    @property
    def label(self) -> str:
        return " ".join(f"{key}={value}" for key, value in self.swept.items())

    def check(self) -> None:
        self.job.check()
        tracking_of(self.job.config)

    def run(self, show: Callable[[Outcome], None] = lambda _: None) -> Outcome:
        """Trouble with MLflow does not stop the job: it is kept in `tracking_error`."""
        return self.begin(show)()

    def begin(self, show: Callable[[Outcome], None] = lambda _: None) -> Callable[[], Outcome]:
        """Compute and show. What it returns waits for the files, and records them."""
        self.check()
        if self.job.config["study"]["name"] not in ("run", "advise") or len(self.job.members) > 1:
            self._connect()  # A long job should say at once that it will not be recorded.
            if self.tracking_error:
                self.job.warn(f"{self.tracking_error}. The job goes on, to disk only")
        show(outcome := self.job.run())
        config, figures, kept = self.job.settings, self.job.options.figures, self.job.kept_files
        saved = self.helper.aside(partial(_saved, outcome, config, self.folder, figures, kept))

        def end() -> Outcome:
            self._connect()
            try:
                self.run_id = self._record(outcome, config, *saved(), Path(), self.tags)
            except TrackingError as error:
                self.tracking_error = error
            return outcome

        return end

    def record_failure(self, message: str) -> None:
        self._connect()
        if self.tracker:
            tags = self.tags | record.source_tags() | {"error": message}
            params = params_of(self.job.config)
            name = self._name("failed")
            note = record.note(Outcome("", caution=message, has_report=False), self.command, False)
            self.run_id = self.tracker.log(
                Record(name, params, tags, self.started_s, "FAILED", note=note)
            )

    def _connect(self) -> None:
        try:
            if not (self.tracker or self.tracking_error):
                self.tracker = tracking_of(self.job.config).open()
        except TrackingError as error:
            self.tracking_error = error

    def _name(self, title: str) -> str:
        if self.swept:
            return (
                f"{record.short_name(self.swept, int(self.tags['sweep_job']))} · {title}"
                f" [{self.label}]"
            )
        config, flat = self.job.config, params_of(self.job.config)
        given = [
            key
            for key in config.get(GIVEN, [])
            if key in flat and not set(key.split(".")) & set(_UNNAMED)
        ]
        usual = {"controller": config["controller"]["name"], "setpoint": str(config["setpoint"])}
        # The controller and the target have columns of their own, so what else was set comes first.
        others = {key: Path(str(flat[key])).name for key in given if key not in usual}
        others = dict(sorted(others.items(), key=lambda item: item[0] != "study")[:4])
        shown = others | (usual if self.job.study.runs_the_loop else {})
        return f"{record.short_name(shown)} · {title}"

    def _record(
        self,
        outcome: Outcome,
        config: Config,
        written: list[Path],
        images: dict[Path, bytes],
        part: Path,
        tags: dict[str, str],
    ) -> str | None:
        if not self.tracker:
            return None
        image, is_part = images.get(part, b""), bool(part.parts)
        entry = Record(
            name=f"{part} · {outcome.title}" if is_part else self._name(outcome.title),
            params=params_of(config),
            tags=tags | record.source_tags(),
            started_s=self.started_s,
            metrics=record.logged_metrics(outcome, is_part),
            series=outcome.series,
            artifacts=[self.folder / path for path in written if path.parent == part],
            note=record.note(outcome, self.command, bool(image)),
            thumbnail=image,
        )
        run_id = self.tracker.log(entry)
        for name, child in outcome.parts.items():
            nested = tags | {"mlflow.parentRunId": run_id}
            self._record(child, child.config or config, written, images, part / name, nested)
        return run_id


def _saved(
    outcome: Outcome, config: Config, folder: Path, figures: bool | str, kept: set[Path]
) -> tuple[list[Path], dict[Path, bytes]]:
    """The files written, and the thumbnails of the whole and of its parts."""
    written = save(outcome, config, folder, figures, kept)
    if not (figures and "uri" in config["tracking"]):
        return written, {}
    from t4exp.output.drawing import thumbnail

    parts = {"": outcome, **outcome.parts}
    return written, {Path(name): thumbnail(x.thumbnail) for name, x in parts.items() if x.thumbnail}


def tracking_of(config: Config) -> Tracking:
    return build(config, "tracking", Tracking)


def params_of(config: Config) -> dict[str, object]:
    """A group's choice is logged under the group's own name, as it was typed."""
    names = {f"{group}.name": group for group in GROUPS}
    return {names.get(key, key): value for key, value in flatten(config).items() if key != GIVEN}
