"""A command with -m: plan the sweep, run each of its jobs, and report on them all."""

import sys
import time
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from omegaconf import DictConfig

from t4exp.app import cluster
from t4exp.app.invocation import Invocation, job_of
from t4exp.app.pipeline import Pipeline
from t4exp.app.repeat import as_typed
from t4exp.app.sweep_folders import protected_inputs, refuse_shared_folders
from t4exp.app.sweep_job import JobState, run_or_keep
from t4exp.app.sweep_plan import SweepPlan, runs_in_this_process
from t4exp.app.sweep_report import SUMMARY, jobs_of, sweep_outcome
from t4exp.config.compose import hydra_resolver, resolve
from t4exp.config.files import GROUPS
from t4exp.config.overrides import bare_key_of, value_of
from t4exp.output import record, terminal
from t4exp.output.files import read_json, save, write_json
from t4exp.output.folder import clear_leftovers, writing
from t4exp.output.outcome import Outcome
from t4exp.output.tracking import Record, tracking_of

_PLAN_FILE = ".launch"  # Jobs in other processes learn of the sweep from it.


def prepare(invocation: Invocation, composed: DictConfig) -> None:
    """Make the sweep's folder and write its plan there, before the first job."""
    settings = composed.hydra
    with suppress(Exception), hydra_resolver(composed):  # The jobs report what is wrong with it.
        invocation.config = resolve(composed, settings)
    refuse_shared_folders(settings)
    inputs = protected_inputs(settings, invocation.config, invocation.inputs)
    invocation.inputs |= inputs
    plan = SweepPlan.of(invocation.id, invocation.command, settings, inputs)

    folder = Path(settings.sweep.dir)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    write_json(folder / _PLAN_FILE, asdict(plan))
    invocation.sweep_folder = folder
    if runs_in_this_process(settings):
        invocation.start_helper_if_useful()
    if cluster.uses_submitit(settings):
        invocation.patches.enter_context(cluster.awaiting_every_job(invocation.lost))


def run_job(invocation: Invocation, composed: DictConfig, settings: DictConfig) -> None:
    """Run the job that Hydra has composed, in whichever process its launcher chose."""
    terminal.outlast_the_terminal()
    if cluster.uses_submitit(settings):
        cluster.end_at_once_when_stopped()
    config = resolve(composed, settings)
    plan = SweepPlan(**read_json(Path(settings.sweep.dir, _PLAN_FILE)))
    typed = {bare_key_of(text): value_of(text) for text in settings.overrides.task}
    swept = plan.swept_values(settings.overrides.task)
    swept |= {key: str(config[key]["name"]) for key in swept if key in GROUPS}
    if settings.launcher._target_.endswith("LocalLauncher"):  # It starts every job at once.
        config["threads"] = config["threads"] or 1

    pipeline = Pipeline(
        job=job_of(config, settings, Path(settings.runtime.output_dir), settings.job.num),
        folder=Path(settings.runtime.output_dir),
        tags={
            "launch": plan.launch,
            "sweep": settings.sweep.dir,
            "sweep_job": str(settings.job.num),
        },
        command=plan.command_of(typed),
        swept=swept,
        shared_inputs=plan.shared_inputs,
        helper=invocation.helper,
    )
    run_or_keep(pipeline, settings.job.num)


def report(invocation: Invocation, is_whole: bool) -> int:
    """Show and save the report, if a sweep has run any job, and return the exit status.

    A sweep that was cut short is not whole. It gets no figures and no MLflow run, so that it ends
    at once.
    """
    folder = invocation.sweep_folder
    if not folder:
        return 0
    jobs = jobs_of(folder, invocation.id, _lost_states(invocation, folder))
    if not jobs:
        return 0
    for job in jobs:
        if job.folder:
            clear_leftovers(job.folder)
    outcome = sweep_outcome(jobs)
    print(f"\n{terminal.render(outcome.shown)}", flush=True)
    figures = is_whole and (invocation.config or {}).get("figures", True)
    files = [folder / path for path in save(outcome, None, folder, figures, invocation.inputs)]
    print(f"\nReport:  {folder / 'report.html'}\nSummary: {folder / SUMMARY}")

    failures = outcome.metrics["jobs_not_finished"]
    if failures:
        print(f"Error: {failures} of {len(jobs)} jobs did not finish", file=sys.stderr)
    if failures or not is_whole:
        print(f"To resume, repeat the command with hydra.sweep.dir={folder}")
    if is_whole and failures < len(jobs):
        _record(invocation, outcome, files)
    if is_whole and failures:
        invocation.end_open_runs("FAILED")
    return 1 if failures else max(job.state.exit_status for job in jobs)


def _lost_states(invocation: Invocation, folder: Path) -> list[JobState]:
    if not invocation.lost:
        return []
    plan = SweepPlan(**read_json(folder / _PLAN_FILE))
    return [
        JobState(number, plan.swept_values(lost.overrides), "", invocation.id, error=lost.reason)
        for number, lost in invocation.lost.items()
    ]


def _record(invocation: Invocation, outcome: Outcome, files: list[Path]) -> None:
    tracker = tracking_of(invocation.config).open() if invocation.config else None
    if not tracker:
        return
    tags = {"launch": invocation.id, "sweep": str(invocation.sweep_folder), "sweep_report": "true"}
    entry = Record(
        name=f"sweep report · {outcome.title}",
        params={},
        metrics=outcome.metrics,
        tags=tags | record.source_tags(),
        started_s=time.time(),
        artifacts=files,
        note=record.note(outcome, has_thumbnail=False),
        command=as_typed(invocation.command, has_inputs=bool(invocation.inputs)),
    )
    invocation.point_to_mlflow(tracker, tracker.log(entry))
