"""One use of the command: what was typed, and what its jobs share."""

import shlex
import sys
import uuid
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from omegaconf import DictConfig

from t4exp.app.cluster import Lost
from t4exp.app.helper import Helper
from t4exp.config.compose import user_folders
from t4exp.config.overrides import Config
from t4exp.inputs import Inputs
from t4exp.output.command import INPUTS
from t4exp.output.tracking import Tracker, tracking_of
from t4exp.studies.base import Job


@dataclass
class Invocation:
    """Hydra builds the callbacks and calls the task, so this is all that they have in common."""

    program: list[str] = field(default_factory=list)  # python run.py, or t4exp
    arguments: list[str] = field(default_factory=list)  # as they were typed, with no password
    id: str = field(default_factory=lambda: uuid.uuid4().hex)  # the tag `launch` of its runs
    helper: Helper = field(default_factory=Helper)
    config: Config | None = None  # of a single run, or what a sweep's jobs share
    job: Job | None = None  # of a single run, once it has been checked
    inputs: Inputs = field(default_factory=dict)  # the files that it has read so far
    exit_status: int = 0  # that a single run has asked for
    run_folder: Path | None = None
    sweep_folder: Path | None = None
    lost: dict[int, Lost] = field(default_factory=dict)  # a sweep's jobs that died, by number
    patches: ExitStack = field(default_factory=ExitStack)  # to libraries, until Hydra has ended

    @property
    def command(self) -> list[str]:
        """The words of the whole command."""
        return [*self.program, *self.arguments]

    def start_helper_if_useful(self) -> None:
        """Start the second process for jobs so quick that drawing is most of their time."""
        config = self.config
        if not config or not config["figures"]:
            return
        if config["study"]["name"] == "run" and config["population"] == 1:
            self.helper.start()

    def point_to_mlflow(self, tracker: Tracker, run_id: str | None) -> None:
        """Print where a run can be seen."""
        if tracker.uri.startswith("http"):
            print(f"MLflow:  run {run_id}, at {tracker.link(tracker.uri)}")
            return
        tracking_keys = [text for text in self.arguments if text.startswith("tracking.")]
        ui_command = shlex.join([*self.program, "ui", *tracking_keys])
        print(f"MLflow:  run {run_id}; see it with: {ui_command}")

    def end_open_runs(self, status: str) -> None:
        """End the MLflow runs that a killed worker, a signal or a failing server left open."""
        may_have_runs = self.sweep_folder or "mlflow" in sys.modules
        if not self.config or not may_have_runs:
            return
        with suppress(Exception):  # It must not hide why the command ended.
            tracker = tracking_of(self.config).open()
            if tracker:
                tracker.end_running(self.id, status)


def job_of(
    config: Config, settings: DictConfig, folder: Path | None = None, number: int | None = None
) -> Job:
    """Return a config's job, which may import from the folders of Hydra's --config-dir."""
    for code_dir in map(Path, config["code_dirs"]):
        # The copy of a module must come before the original, which may lie beside run.py.
        if INPUTS in code_dir.parts and str(code_dir.absolute()) not in sys.path:
            sys.path.insert(0, str(code_dir.absolute()))
    folders = user_folders(settings)
    for own in folders:
        beside = [own, *(str(Path(own, group)) for group in ("controller", "device"))]
        config["code_dirs"] = list(dict.fromkeys([*config["code_dirs"], *beside]))
    return Job(config, folders, number=number, folder=folder)
