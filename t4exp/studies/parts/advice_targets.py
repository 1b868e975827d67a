"""The jobs that advise a log's cultures: one for each target, with what the blanks have changed."""

from collections import defaultdict

from t4exp.config.compose import GIVEN
from t4exp.config.overrides import literal
from t4exp.errors import InputError
from t4exp.studies.base import Job
from t4exp.wording import first_few_and_count

_MOST_NAMED = 12


def jobs_by_target(job: Job) -> list[tuple[Job, list[str]]]:
    """Return each job with its cultures. It is the one that `setpoint` would give for them."""
    groups = defaultdict(list)
    for name in job.logs.cultures:
        groups[tuple(job.logs.targets.get(name, ()))].append(name)
    jobs = []
    for steps, names in sorted(groups.items()):
        setpoint = steps[0][1] if len(steps) == 1 else steps
        jobs.append((_with(job, f"setpoint={literal(setpoint)}") if steps else job, names))
    return jobs


def without_target(job: Job) -> list[str]:
    """Return the cultures that log.targets leaves to `setpoint`, which must then be given."""
    logs = job.logs
    names = [name for name in logs.cultures if name not in logs.targets]
    if job.options.log.targets is None:
        return []
    if names and "setpoint" not in job.config.get(GIVEN, ["setpoint"]):
        raise InputError(
            f"log.targets={job.options.log.targets}: has none for"
            f" {first_few_and_count(names, _MOST_NAMED)}; add them, or give theirs in setpoint"
        )
    return names


def with_bias_once(job: Job, has_blanks: bool) -> tuple[Job, str]:
    """Return the job whose sensor does not repeat what the blanks took off, and what to say."""
    assumed = job.experiment.assumed
    sensor = assumed.sensor
    if not has_blanks or assumed.blanked or not (sensor.bias or sensor.drift_per_h):
        return job, ""
    return _with(job, "assumed.sensor.bias=0.0", "assumed.sensor.drift_per_h=0.0"), (
        f"The blanks have removed the sensor's bias, so the assumed one of {sensor.bias:.3g} is not"
        " taken off again. If that was fitted with blanks too, set assumed.blanked=true."
    )


def blanks_caution(job: Job) -> str:
    """Return the sentence that must come first if the fit had blanks, and the log has none."""
    if job.logs.blanks or not job.experiment.assumed.blanked:
        return ""
    return "The plant was fitted to readings less their blanks, but log.blanks names none here."


def _with(job: Job, *overrides: str) -> Job:
    return job.with_config(job.variant(overrides).config)
