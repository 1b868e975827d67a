"""The bridge from Hydra to the pipeline, for single runs and for sweeps."""

import shlex
import sys
import uuid
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from t4exp.config.arguments import hydra_arguments
from t4exp.config.compose import HYDRA_VERSION, Config, hydra_errors, resolve
from t4exp.config.files import CONF_DIR, GROUPS
from t4exp.errors import T4expError, TrackingError
from t4exp.output import terminal
from t4exp.output.files import hide_passwords
from t4exp.pipeline import Pipeline, tracking_of
from t4exp.studies.base import Job
from t4exp.sweep import SUMMARY, run_job, summarise_sweep

_LAUNCH_FILE = ".launch"


@dataclass
class _Launch:
    """One invocation of the command. Hydra builds the callback, so they meet in this object."""

    id: str = field(default_factory=lambda: uuid.uuid4().hex)
    sweep_folder: Path | None = None
    config: Config | None = None


_launch = _Launch()


class _Refused(BaseException):
    """Carries an error past Hydra, which would turn it into a warning or add lines of its own."""


class Preflight(Callback):
    def on_run_start(self, config: DictConfig, **_: Any) -> None:
        """Refuse bad input before Hydra makes an output folder."""
        try:
            _launch.config = resolve(config, config.hydra.runtime.choices)
            Pipeline(_job(_launch.config, config.hydra), Path(), {}).check()
            Path(config.hydra.run.dir).mkdir(parents=True, exist_ok=True)
        except Exception as error:
            raise _Refused from error

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        _launch.sweep_folder = folder = Path(config.hydra.sweep.dir)
        with suppress(Exception):  # The jobs report what is wrong with it.
            _launch.config = resolve(config, config.hydra.runtime.choices)
        try:
            folder.mkdir(parents=True, exist_ok=True)
            swept = _swept_keys(config.hydra)
            (folder / _LAUNCH_FILE).write_text("\n".join([_launch.id, *swept]), encoding="utf-8")
        except Exception as error:
            raise _Refused from error


def launch(arguments: list[str]) -> int:
    """Run what the command line asks for, and return the exit status."""
    try:
        with hydra_errors(arguments):
            sys.argv[1:] = hydra_arguments(arguments)
            try:
                hydra.main(str(CONF_DIR), "config", HYDRA_VERSION)(_task)()
            except _Refused as refused:
                raise refused.__cause__ or refused from None
    except T4expError:
        raise
    except BaseException as error:
        if not isinstance(error, SystemExit):
            _end_running()
            _show_summary()
            if folder := _launch.sweep_folder:
                print(f"To resume, repeat the command with hydra.sweep.dir={folder}")
        raise
    return int(_show_summary() > 0)


def _task(composed: DictConfig) -> None:
    settings: Any = HydraConfig.get()
    config = resolve(composed, settings.runtime.choices)
    folder = Path(settings.runtime.output_dir)
    if settings.mode != RunMode.MULTIRUN:
        try:
            _run_alone(Pipeline(_job(config, settings), folder, {"launch": _launch.id}))
        except (T4expError, OSError) as error:
            raise _Refused from error
        return

    sweep_folder = Path(settings.runtime.cwd) / settings.sweep.dir
    launch_id, *keys = (sweep_folder / _LAUNCH_FILE).read_text(encoding="utf-8").split("\n")
    typed = dict(text.lstrip("+").partition("=")[::2] for text in settings.overrides.task)
    swept = {key: str(config[key]["name"]) if key in GROUPS else typed[key] for key in keys}
    if settings.launcher._target_.endswith("LocalLauncher"):  # It starts every job at once.
        config["threads"] = config["threads"] or 1
    label = " ".join(f"{key}={value}" for key, value in swept.items())
    tags = {"launch": launch_id, "sweep": settings.sweep.dir, "sweep_job": str(settings.job.num)}
    pipeline = Pipeline(_job(config, settings, quiet=True), folder, tags, label)
    run_job(pipeline, settings.job.num, swept)


def _run_alone(pipeline: Pipeline) -> None:
    outcome = pipeline.run()
    print(terminal.render([outcome.title, *outcome.blocks]))
    folder, tracker = pipeline.folder, pipeline.tracker
    folder = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    print(f"\nResults: {folder / 'report.html' if outcome.has_report else folder}")
    if pipeline.tracking_error:
        raise TrackingError(f"{pipeline.tracking_error}. The results are on disk, in {folder}")
    if tracker and tracker.uri.startswith("http"):
        print(f"MLflow:  run {pipeline.run_id}, at {tracker.link(tracker.uri)}")
    elif tracker:
        command = "python run.py" if sys.argv[0].endswith("run.py") else "t4exp"
        chosen = [hide_passwords(text) for text in sys.argv[1:] if text.startswith("tracking.")]
        print(
            f"MLflow:  run {pipeline.run_id}; see it with: {command} {shlex.join(['ui', *chosen])}"
        )


def _job(config: Config, settings: Any, quiet: bool = False) -> Job:
    sources = settings.runtime.config_sources
    folders = [s.path for s in sources if s.schema == "file" and Path(s.path) != CONF_DIR]
    if folders:
        beside = [path for folder in folders for path in (folder, str(Path(folder) / "controller"))]
        config["code_dirs"] = list(dict.fromkeys([*config["code_dirs"], *beside]))
    return Job(config, folders, quiet)


def _swept_keys(settings: Any) -> list[str]:
    listed = [f"{key}={value}" for key, value in (settings.sweeper.get("params") or {}).items()]
    overrides = OverridesParser.create().parse_overrides([*listed, *settings.overrides.task])
    return list(dict.fromkeys(o.key_or_group for o in overrides if o.is_sweep_override()))


def _show_summary() -> int:
    if not _launch.sweep_folder:
        return 0
    tables, failures = summarise_sweep(_launch.sweep_folder, _launch.id)
    if tables:
        print(f"\n{terminal.render(tables)}\n\nSummary: {_launch.sweep_folder / SUMMARY}")
    if failures:
        print(f"Error: {failures} of {len(tables[0].rows)} jobs did not finish", file=sys.stderr)
    return failures


def _end_running() -> None:
    """A worker that is killed, or a signal at the wrong instant, can leave a run open."""
    if _launch.config and (_launch.sweep_folder or "mlflow" in sys.modules):
        with suppress(Exception):  # It must not hide why the launch ended.
            if tracker := tracking_of(_launch.config).open():
                tracker.end_running(_launch.id)
