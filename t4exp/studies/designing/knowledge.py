"""What is known before an experiment: from the plant and its priors, or from an earlier log."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError, SolverError
from t4exp.fitting.design.information import Information
from t4exp.fitting.design.plan import Plan
from t4exp.fitting.logs.defaults import table_as_given
from t4exp.fitting.logs.fixed_fit import with_sensor
from t4exp.fitting.logs.mixed_model import prior_of
from t4exp.fitting.logs.names import NOISES
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Parameter
from t4exp.settings import Array, Indices
from t4exp.simulation.experiment import Experiment
from t4exp.studies.base import Job
from t4exp.studies.calibrate import Calibrate
from t4exp.studies.calibration.configs import with_fitted
from t4exp.studies.calibration.quick_fit import quick_fit
from t4exp.studies.calibration.source import source_with

_LEAST_LEVEL = 0.01  # of the range; noise in proportion to the level shrinks no further


class Knowledge(NamedTuple):
    """The information has no draws yet."""

    experiment: Experiment  # whose members are the plants that the truth may be
    information: Information
    ranges: Array  # of each output's readings
    noise: Array  # (2, outputs): the constant part, and that in proportion to the level
    account: str
    caution: str = ""


def from_priors(job: Job, calibrate: Calibrate, plan: Plan) -> Knowledge:
    """Return what the fit would take as known, with the sensor of the job's world."""
    experiment = job.experiment
    read = list(range(plan.outputs))
    logs = {"": plan.log_of(plan.rest)}
    source = source_with(job, logs, read, calibrate.choices, calibrate.priors, calibrate.stages)
    source = _with_likely_readings(source, plan)

    sensors = (experiment.uncertainty.sensor, experiment.assumed.sensor)
    true, assumed = (
        np.array([np.full(plan.outputs, part) for part in (sensor.noise_sd, sensor.noise_cv)])
        for sensor in sensors
    )
    noise = np.where(true.any(axis=0), true, assumed)
    if not noise.any(axis=0).all():
        raise InputError("uncertainty.sensor.noise_sd=0: a design needs the noise of every output")
    ranges = source.readings.sizes
    sd, cv = noise
    problem = source.problem(table_as_given(source))
    problem = with_sensor(source, problem, np.maximum(sd, _LEAST_LEVEL * cv * ranges), cv)
    known, _ = prior_of(problem)
    information = Information(source, problem.parameters, plan, np.empty(0), known, 0 * known)
    account = "Only the fit's priors are taken as known; data= would add an earlier log."
    if not true.any(axis=0).all():
        account += " As `uncertainty` has no noise, that of `assumed` is taken."
    return Knowledge(experiment, information, ranges, noise, account)


def from_data(job: Job, calibrate: Calibrate, plan: Plan) -> Knowledge:
    """Return what a fit to the job's log leaves known, with the sensor that it shows."""
    source = calibrate.checked_source(job)
    if len(source.read) < plan.outputs:
        raise InputError(
            f"data={job.options.data}: has no readings of some of plant.output, whose noise is"
            " then unknown; list only those that it has"
        )
    fit, groups, doubt = quick_fit(job, source)
    fitted = with_fitted(job, groups)

    # New readings will run in streaks as the old ones do, and say as much less.
    sd, cv, _, inflation = fit.mixed.noise
    noise = np.sqrt(inflation) * np.array([sd, cv])
    table = with_sensor(fit.source, fit.problem, *noise).parameters
    known = np.linalg.inv(fit.mixed.covariance)
    information = Information(fit.source, table, plan, np.empty(0), known, fit.mixed.spread)
    account = (
        f"{job.logs.account} The plant was fitted to that log first, and the intervals are those of"
        " a fit to both experiments."
    )
    if inflation.max() > 1:
        account += " Its residuals run in streaks, so the noise is taken as that much wider."
    caution = f"The fit behind this design is not trusted: {doubt}." if doubt else ""
    return Knowledge(fitted.experiment, information, source.readings.sizes, noise, account, caution)


def drawn_values(knowledge: Knowledge, members: Indices) -> Array:
    """Return the table's values in these members of the world: (members, parameters)."""
    cultures = knowledge.experiment.cultures(members)
    nominal = knowledge.experiment.plant.nominal
    columns = [
        cultures[row.name] if row.name in nominal else np.full(len(members), row.start)
        for row in knowledge.information.table
    ]
    return np.transpose(columns)


def _with_likely_readings(source: Source, plan: Plan) -> Source:
    """The priors are stated against the readings' range, so simulate some."""
    schedules = (plan.rest, plan.staircase(), plan.step())
    logs = {str(number): plan.log_of(schedule) for number, schedule in enumerate(schedules)}
    noise = {name: 1.0 for kind in NOISES for name in source.names(kind)}
    table = [Parameter(name, value) for name, value in (source.given | noise).items()]
    means = replace(source, logs=logs).problem(table).start_mean.reshape(len(logs), -1)
    logs = {
        name: replace(log, readings=mean)
        for (name, log), mean in zip(logs.items(), means, strict=True)
        if np.isfinite(mean).all()
    }
    if not logs:
        raise SolverError("the plant cannot be simulated until horizon_h, with or without input")
    return replace(source, logs=logs)
