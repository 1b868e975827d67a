"""One job from start to end: compute, write to disk, record in MLflow."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from t4exp.app.copies import Originals
from t4exp.app.helper import Helper
from t4exp.app.inputs import inputs_of
from t4exp.app.repeat import as_typed
from t4exp.config.compose import GIVEN
from t4exp.config.overrides import Config, flatten, without
from t4exp.errors import SIGNAL_STATUS, TrackingError
from t4exp.inputs import Inputs
from t4exp.output import record
from t4exp.output.command import Command
from t4exp.output.files import save
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import NoTracking, Record, Tracker, tracking_of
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

_MOST_KEYS_IN_NAME = 4
_COMMAND_FILE = "repeat.sh"


class Written(NamedTuple):
    """What has been saved. Paths are within the job's folder."""

    files: list[Path]
    thumbnails: dict[Path, bytes]  # of the whole and of each part, by its folder


def check_job(job: Job) -> None:
    """Refuse bad input, that of `tracking` too. Do this once, before the job's pipeline runs."""
    job.check()
    tracking_of(job.config)


@dataclass
class Pipeline:
    """Trouble with MLflow does not stop the job: it is kept in `tracking_error`."""

    job: Job
    folder: Path
    tags: dict[str, str]
    command: Sequence[str] = ()  # that repeats this job alone
    swept: dict[str, str] = field(default_factory=dict)
    shared_inputs: Inputs = field(default_factory=dict)  # of the whole command
    helper: Helper = field(default_factory=Helper)
    started_s: float = field(default_factory=time.time)
    tracker: Tracker | None = None
    tracking_error: TrackingError | None = None
    run_id: str | None = None

    @property
    def label(self) -> str:
        """The swept keys with this job's values."""
        return " ".join(f"{key}={value}" for key, value in self.swept.items())

    @property
    def inputs(self) -> set[Path]:
        """The files that its result must leave alone."""
        return inputs_of(self.job).union(self.shared_inputs)

    @cached_property
    def _originals(self) -> Originals:
        return Originals(self.job, self.command, self.shared_inputs)

    def compute(self) -> Outcome:
        """Run the job's study."""
        _ = self._originals  # now, as the files may be edited while the job runs
        is_quick = self.job.study_name in ("run", "advise") and len(self.job.members) == 1
        if not is_quick:  # A long job should say at once that it may not be recorded.
            self._connect()
            if self.tracking_error:
                self.job.warn(f"{self.tracking_error}. The job goes on, and tries again at its end")
                self.tracking_error = None
        return self.job.run()

    def store(self, outcome: Outcome) -> None:
        """Write the outcome's files, and record them in MLflow."""
        wait_for_records = self.begin_writing(outcome)
        self._connect()
        self.log(wait_for_records())

    def begin_writing(self, outcome: Outcome) -> Callable[[], list[Record]]:
        """Start to write the files. Return what waits for them, and gives MLflow's records."""
        job = self.job
        copies, command = self._originals.copies(self.folder)
        if copies and self.command:
            copies[_COMMAND_FILE] = command.script(self.folder.absolute()).encode()
        write = partial(
            _write, outcome, job.saved_config, self.folder, job.options.figures, self.inputs, copies
        )
        wait_for_files = self.helper.aside(write)
        return lambda: self._records(outcome, wait_for_files(), command)

    def log(self, records: list[Record], again: bool = False) -> None:
        """Record a run for the whole, which comes first, and under it one for each part."""
        self._connect()
        if not self.tracker:
            return
        whole, *parts = records
        again = again or self.job.study.drives_a_device  # Its run has been open from the start.
        try:
            run_id = self.tracker.log(replace(whole, tags=whole.tags | self.tags), again)
            tags = self.tags | {"mlflow.parentRunId": run_id}
            for part in parts:
                self.tracker.log(replace(part, tags=part.tags | tags), again)
            self.run_id = run_id
        except TrackingError as error:
            self.tracking_error = error

    def record_failure(self, message: str) -> None:
        """Record a FAILED run, whose page says why."""
        self._connect()
        if not self.tracker:
            return
        failure = Outcome("", caution=message, has_report=False)
        entry = Record(
            name=self._name("failed", flatten(self.job.config)),
            params=record.params_of(without(flatten(self.job.config), [GIVEN, "plant.presets"])),
            tags=self.tags | record.source_tags() | {"error": message},
            started_s=self.started_s,
            status="FAILED",
            note=record.note(failure, has_thumbnail=False),
            command=as_typed(self.command, bool(self.job.files_read or self.shared_inputs)),
        )
        self.run_id = self.tracker.log(entry)

    def _connect(self) -> None:
        if self.tracker or self.tracking_error:
            return
        try:
            self.tracker = tracking_of(self.job.config).open()
        except TrackingError as error:
            self.tracking_error = error

    def _records(self, outcome: Outcome, written: Written, command: Command) -> list[Record]:
        if isinstance(tracking_of(self.job.config), NoTracking):
            return []
        parts = [self._entry(part, written, name) for name, part in outcome.parts.items()]
        whole = self._entry(outcome, written, part=None)
        if outcome.record_id:
            whole = replace(whole, id=outcome.record_id, status=_status_of(outcome.exit_status))
        return [replace(entry, command=command) for entry in (whole, *parts)]

    def _entry(self, outcome: Outcome, written: Written, part: str | None) -> Record:
        folder = Path(part or "")
        params = outcome.params or {}
        thumbnail = written.thumbnails.get(folder, b"")
        files = [
            path
            for path in written.files
            if path.is_relative_to(folder) and not any(map(path.is_relative_to, outcome.parts))
        ]
        return Record(
            name=f"{part} · {outcome.title}" if part else self._name(outcome.title, params),
            params=record.params_of(params),
            tags=record.source_tags(),
            started_s=self.started_s,
            metrics=record.logged_metrics(outcome, is_part=bool(part)),
            series=outcome.series,
            artifacts=[self.folder / path for path in files],
            folder=self.folder / folder,
            note=record.note(outcome, bool(thumbnail)),
            thumbnail=thumbnail,
        )

    def _name(self, title: str, params: Config) -> str:
        """What sets the run apart comes first, since MLflow shows only the start of a name."""
        if self.swept:
            start = record.short_name(self.swept, int(self.tags["sweep_job"]))
            return f"{start} · {title} [{self.label}]"
        return f"{record.short_name(self._own_settings(record.params_of(params)))} · {title}"

    def _own_settings(self, params: dict[str, object]) -> dict[str, str]:
        """The controller and the target have columns of their own, so other keys come first."""
        config = self.job.config
        usual = {key: str(params[key]) for key in ("controller", "setpoint") if key in params}
        keys = [
            key
            for key in dict.fromkeys(config.get(GIVEN, []))
            if key in params and key not in usual and set(key.split(".")).isdisjoint(_UNNAMED)
        ]
        keys.sort(key=lambda key: key != "study")
        settings = {key: Path(str(params[key])).name for key in keys[:_MOST_KEYS_IN_NAME]}
        return settings | usual


def _status_of(exit_status: int) -> str:
    if exit_status > SIGNAL_STATUS:
        return "KILLED"
    return "FAILED" if exit_status else "FINISHED"


def _write(
    outcome: Outcome,
    config: Config,
    folder: Path,
    figures: bool | str,
    inputs: set[Path],
    copies: dict[str, bytes],
) -> Written:
    files = save(outcome, config, folder, figures, inputs, copies)
    thumbnails = {}
    if figures and "uri" in config["tracking"]:
        from t4exp.output.drawing import thumbnail

        for name, part in {"": outcome, **outcome.parts}.items():
            if part.thumbnail:
                thumbnails[Path(name)] = thumbnail(part.thumbnail)
    return Written(files, thumbnails)
