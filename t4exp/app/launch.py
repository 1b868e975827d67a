"""The bridge from Hydra to the pipeline, for single runs and for sweeps."""

import os
import shlex
import sys
import time
import uuid
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from t4exp.app.helper import Helper
from t4exp.app.pipeline import Pipeline, tracking_of
from t4exp.app.sweep import read_json, run_job
from t4exp.app.sweep_plan import (
    SweepPlan,
    composing_once,
    refuse_shared_folders,
    runs_in_this_process,
)
from t4exp.app.sweep_report import SUMMARY, sweep_outcome
from t4exp.config.arguments import hydra_arguments
from t4exp.config.compose import (
    HYDRA_VERSION,
    Config,
    hydra_errors,
    hydra_resolver,
    resolve,
    user_folders,
)
from t4exp.config.files import CONF_DIR, GROUPS
from t4exp.errors import T4expError, TrackingError
from t4exp.output import record, terminal
from t4exp.output.files import hide_passwords, save, write_json
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import Record, Tracker
from t4exp.studies.base import Job

_LAUNCH_FILE = ".launch"
_SECRET_URI = "T4EXP_TRACKING_URI"


@dataclass
class _Launch:
    """One invocation of the command."""

    command: list[str]  # as it was typed, with no password
    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    sweep_folder: Path | None = None
    config: Config | None = None
    helper: Helper = field(default_factory=Helper)
    job: Job | None = None  # of a single run, once it has been checked


_LAUNCH: ContextVar[_Launch] = ContextVar("launch")  # Hydra builds the callback, so they meet here.


class _Refused(BaseException):
    """Carries an error past Hydra, which would turn it into a warning or add lines of its own."""


@contextmanager
def _past_hydra(*kinds: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kinds as error:
        raise _Refused from error


class Preflight(Callback):
    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        """Refuse bad input before Hydra makes an output folder."""
        launch = _LAUNCH.get()
        with _past_hydra(Exception), hydra_resolver(config):
            launch.config = resolve(config, config.hydra)
            job = _job(launch.config, config.hydra)
            Pipeline(job, Path(), {}).check()
            launch.job = None if "${hydra:" in str(config) else job
            Path(config.hydra.run.dir).mkdir(parents=True, exist_ok=True)
        _start_helper(launch)

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        launch = _LAUNCH.get()
        with suppress(Exception), hydra_resolver(config):  # The jobs report what is wrong with it.
            launch.config = resolve(config, config.hydra)
        with _past_hydra(Exception):
            refuse_shared_folders(config.hydra)
            launch.sweep_folder = folder = Path(config.hydra.sweep.dir)
            folder.mkdir(parents=True, exist_ok=True)
            write_json(
                folder / _LAUNCH_FILE, vars(SweepPlan.of(launch.id, launch.command, config.hydra))
            )
        if runs_in_this_process(config.hydra):
            _start_helper(launch)


def _start_helper(launch: _Launch) -> None:
    config = launch.config
    if (
        config
        and config["figures"]
        and config["study"]["name"] == "run"
        and config["population"] == 1
    ):
        launch.helper.start()


def launch(arguments: list[str]) -> int:
    """Run what the command line asks for, and return the exit status."""
    program = ["python", "run.py"] if sys.argv[0].endswith("run.py") else ["t4exp"]
    _LAUNCH.set(this := _Launch([*program, *map(hide_passwords, arguments)]))
    sys.modules["t4exp.launch"] = sys.modules[__name__]  # for copies of release 0.1's config.yaml
    try:
        with hydra_errors(arguments), composing_once():
            sys.argv[1:] = hydra_arguments([*map(_kept_from_hydra, arguments)])
            try:
                hydra.main(str(CONF_DIR), "config", HYDRA_VERSION)(_task)()
            except _Refused as refused:
                raise refused.__cause__ or refused from None
            finally:
                this.helper.finish()
    except T4expError:
        raise
    except BaseException as error:
        if not isinstance(error, SystemExit):
            _end_running(this, "KILLED")
            _end_sweep(this, is_whole=False)
            if this.sweep_folder:
                print(f"To resume, repeat the command with hydra.sweep.dir={this.sweep_folder}")
        raise
    return _end_sweep(this, is_whole=True)


def _kept_from_hydra(argument: str) -> str:
    """Hydra prints its overrides and saves them, so a password goes by the environment."""
    key, _, uri = argument.partition("=")
    if key.lstrip("+") != "tracking.uri" or hide_passwords(uri) == uri:
        return argument
    os.environ[_SECRET_URI] = uri.strip("'\"").replace(r"\=", "=")
    return f"{key}=${{oc.env:{_SECRET_URI}}}"


def _task(composed: DictConfig) -> None:
    settings: Any = HydraConfig.get()
    folder = Path(settings.runtime.output_dir)
    # Under hydra.job.chdir too, paths count from where the command was typed.
    with chdir(settings.runtime.cwd), _past_hydra(T4expError, OSError):
        if settings.mode != RunMode.MULTIRUN:
            this = _LAUNCH.get()
            job = this.job or _job(resolve(composed, settings), settings)
            tags, command = {"launch": this.id}, shlex.join(this.command)
            _run_alone(this, Pipeline(job, folder, tags, command, helper=this.helper))
            return
        config = resolve(composed, settings)
        plan = SweepPlan(**read_json(Path(settings.sweep.dir, _LAUNCH_FILE)))
        typed = dict(text.lstrip("+").partition("=")[::2] for text in settings.overrides.task)
        swept = {
            key: str(config[key]["name"]) if key in GROUPS else hide_passwords(typed[key])
            for key in plan.keys
        }
        if settings.launcher._target_.endswith("LocalLauncher"):  # It starts every job at once.
            config["threads"] = config["threads"] or 1
        tags = {
            "launch": plan.launch,
            "sweep": settings.sweep.dir,
            "sweep_job": str(settings.job.num),
        }
        job, command = _job(config, settings, quiet=True), plan.command_of(typed)
        helper = _LAUNCH.get(_Launch([])).helper  # Another launcher's workers have no launch.
        run_job(Pipeline(job, folder, tags, command, swept, helper), settings.job.num)


def _run_alone(this: _Launch, pipeline: Pipeline) -> None:
    outcome = pipeline.run(show=lambda found: print(terminal.render(found.shown), flush=True))
    folder = pipeline.folder
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    print(f"\nResults: {folder / 'report.html' if outcome.has_report else folder}")
    if pipeline.tracking_error:
        raise TrackingError(f"{pipeline.tracking_error}. The results are on disk, in {folder}")
    _point_to_mlflow(this, pipeline.tracker, pipeline.run_id)


def _point_to_mlflow(this: _Launch, tracker: Tracker | None, run_id: str | None) -> None:
    if tracker and tracker.uri.startswith("http"):
        print(f"MLflow:  run {run_id}, at {tracker.link(tracker.uri)}")
    elif tracker:
        program = this.command[: 2 if this.command[0] == "python" else 1]
        chosen = [text for text in this.command if text.startswith("tracking.")]
        print(f"MLflow:  run {run_id}; see it with: {shlex.join([*program, 'ui', *chosen])}")


def _job(config: Config, settings: Any, quiet: bool = False) -> Job:
    if folders := user_folders(settings):
        beside = [path for folder in folders for path in (folder, str(Path(folder) / "controller"))]
        config["code_dirs"] = list(dict.fromkeys([*config["code_dirs"], *beside]))
    return Job(config, folders, quiet)


def _end_sweep(this: _Launch, is_whole: bool) -> int:
    """Show and save the sweep's report, and return the exit status."""
    if not this.sweep_folder or not (outcome := sweep_outcome(this.sweep_folder, this.id)):
        return 0
    print(f"\n{terminal.render(outcome.shown)}", flush=True)
    figures = is_whole and (this.config or {}).get("figures", True)
    written = [this.sweep_folder / path for path in save(outcome, None, this.sweep_folder, figures)]
    print(f"\nReport:  {this.sweep_folder / 'report.html'}\nSummary: {this.sweep_folder / SUMMARY}")
    failures, jobs = outcome.metrics["jobs_not_finished"], outcome.metrics["jobs"]
    if failures:
        print(f"Error: {failures} of {jobs} jobs did not finish", file=sys.stderr)
    if is_whole and this.config and failures < jobs:
        _record_sweep(this, this.config, outcome, written)
    if is_whole and failures:
        _end_running(this, "FAILED")
    return int(failures > 0)


def _record_sweep(this: _Launch, config: Config, outcome: Outcome, written: list[Path]) -> None:
    if tracker := tracking_of(config).open():
        tags = {
            "launch": this.id,
            "sweep": str(this.sweep_folder),
            "sweep_report": "true",
        } | record.source_tags()
        note = record.note(outcome, shlex.join(this.command), has_thumbnail=False)
        entry = Record(
            f"sweep report · {outcome.title}", {}, tags, time.time(), artifacts=written, note=note
        )
        _point_to_mlflow(this, tracker, tracker.log(entry))


def _end_running(this: _Launch, status: str) -> None:
    """A worker that is killed, a signal or a failing server can leave a run open."""
    if this.config and (this.sweep_folder or "mlflow" in sys.modules):
        with suppress(Exception):  # It must not hide why the launch ended.
            if tracker := tracking_of(this.config).open():
                tracker.end_running(this.id, status)
