"""A command without -m: one job, shown in the terminal."""

from pathlib import Path

from omegaconf import DictConfig

from t4exp.app.inputs import hydras_files, inputs_of, protect_inputs
from t4exp.app.invocation import Invocation, job_of
from t4exp.app.pipeline import Pipeline, check_job
from t4exp.config.compose import hydra_resolver, resolve
from t4exp.errors import TrackingError
from t4exp.output import terminal
from t4exp.output.folder import clear_leftovers, refuse_replacing, writing
from t4exp.output.status import showing_progress
from t4exp.studies.base import Job

# Each run there has a new folder, so no later one would meet a killed one's leftovers.
_DEFAULT_ROOT = Path("multirun_outputs")
_USUAL_SAVING_S = 6.0  # with the wait for a server that does not answer


def prepare(invocation: Invocation, composed: DictConfig) -> None:
    """Refuse bad input before Hydra makes an output folder."""
    with hydra_resolver(composed):
        job = _checked_job(composed, composed.hydra)
        invocation.config = job.config
        if "${hydra:" not in str(composed):  # Such a value is right only once the job has begun.
            invocation.job = job
        folder = Path(composed.hydra.run.dir)
        inputs = inputs_of(job).union(invocation.inputs)
        protect_inputs(job, folder, inputs)
        refuse_replacing(hydras_files(folder, composed.hydra), inputs)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    invocation.run_folder = folder
    invocation.start_helper_if_useful()


def run(invocation: Invocation, composed: DictConfig, settings: DictConfig) -> None:
    """Run the job, print what it found, and say where its results are."""
    job = invocation.job or _checked_job(composed, settings)
    folder = Path(settings.runtime.output_dir)
    tags = {"launch": invocation.id}
    pipeline = Pipeline(
        job,
        folder,
        tags,
        invocation.command,
        shared_inputs=invocation.inputs,
        helper=invocation.helper,
    )
    outcome = pipeline.compute()
    invocation.exit_status = outcome.exit_status
    print(terminal.render(outcome.shown), flush=True)
    with showing_progress("saving", later_s=_USUAL_SAVING_S):
        pipeline.store(outcome)
    clear_leftovers(_DEFAULT_ROOT, "*/*")

    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    print(f"\nResults: {folder / 'report.html' if outcome.has_report else folder}")
    if pipeline.tracking_error:
        raise TrackingError(f"{pipeline.tracking_error}. The results are on disk, in {folder}")
    if pipeline.tracker:
        invocation.point_to_mlflow(pipeline.tracker, pipeline.run_id)


def _checked_job(composed: DictConfig, settings: DictConfig) -> Job:
    job = job_of(resolve(composed, settings), settings, Path(settings.run.dir))
    check_job(job)
    return job
