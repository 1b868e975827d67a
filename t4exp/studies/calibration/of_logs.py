"""The outcome of a lab's log."""

import math
from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from t4exp.config.overrides import flatten
from t4exp.control.estimator import INTERVAL
from t4exp.errors import InputError
from t4exp.fitting.logs.experiments import BIAS, NOISE_CV, NOISE_SD, TREND, UNITS
from t4exp.fitting.logs.fit import LogFit, fit_logs, result_of
from t4exp.fitting.logs.holdout import Holdout, holdout_of
from t4exp.fitting.logs.sensor import root_mean_square, with_caps
from t4exp.fitting.logs.source import LogPriors, Source
from t4exp.fitting.logs.trust import doubt_of_logs
from t4exp.fitting.parameters import Choices
from t4exp.fitting.result import Effort, Fit
from t4exp.output.outcome import Block, Outcome, Table
from t4exp.plants.solvers import TrialSolver
from t4exp.settings import Columns
from t4exp.studies.base import Job
from t4exp.studies.calibration import shared
from t4exp.studies.calibration.configs import config_files, fitted_groups, relative
from t4exp.studies.calibration.export import petab_files
from t4exp.studies.calibration.log_figures import fit_figures
from t4exp.studies.parts.labels import Labels
from t4exp.wording import first_few
from t4exp.world.simulator import Simulator

_HEADLINES = ("fit_is_trusted", "fit_rmse", "holdout_rmse")
_SENSOR_KEYS = {
    BIAS: "uncertainty.sensor.bias",
    NOISE_SD: "uncertainty.sensor.noise_sd",
    NOISE_CV: "uncertainty.sensor.noise_cv",
}


class LogSettings(NamedTuple):
    """The study's keys, as the fit takes them."""

    choices: Choices
    priors: LogPriors
    effort: Effort
    holdout_share: float
    holdout_cultures: list[str]
    export_petab: bool


def source_of(job: Job, choices: Choices, priors: LogPriors) -> Source:
    """Return all cultures that have readings, with a plant that is open to the user's choices."""
    experiment = job.experiment
    plant = experiment.plant
    own_names = [*UNITS, BIAS, TREND]
    reserved = {TREND, NOISE_SD, NOISE_CV} & set(plant.fittable)
    if reserved:
        name = min(reserved)
        raise InputError(f"plant: the name {name} is reserved for the fit; rename it in the file")
    opened = plant.opened(plant.fittable)
    choices.check(list(dict.fromkeys([*opened.nominal, *plant.state_names, *own_names])))
    starts = [name for name in choices.named if name in plant.state_names]
    starts = [name for name in starts if name not in choices.hold]
    if starts and plant.start_amplitude is not None:
        raise InputError(f"plant.start_amplitude: sets the start, so {starts[0]} cannot be fitted")
    opened = plant.opened([*plant.fittable, *starts])

    solver = TrialSolver(tolerance=plant.fit_tolerance)
    fitted = plant.fitted_by_default
    if plant.parameters_are_known and plant.scales.main_parameters:
        fitted = [name for name in plant.scales.main_parameters if plant.nominal[name]]
    return Source(
        simulator=Simulator(opened, experiment.actuator, solver),
        logs={name: log for name, log in job.logs.cultures.items() if len(log.readings)},
        choices=choices,
        priors=priors,
        fitted_by_default=fitted,
        main=experiment.scales.main_parameters or list(opened.nominal),
        threads=experiment.threads,
    )


def logs_outcome(job: Job, settings: LogSettings) -> Outcome:
    """Fit the log, test the fit, and return what there is to show and to store."""
    whole = source_of(job, settings.choices, settings.priors)
    logs, caps = with_caps(whole.logs)
    whole = replace(whole, logs=logs)
    fit = fit_logs(whole.only(logs.keys() - settings.holdout_cultures), settings.effort)
    result = result_of(fit, settings.effort)
    fitted_mean = fit.mixed.predict(fit.problem, ~fit.is_outlier).mean
    holdout = holdout_of(fit, whole, settings.holdout_share)
    doubt = doubt_of_logs(fit, result, fitted_mean) or holdout.validation.doubt
    _warn_of_left_out(job, holdout, caps)

    summary = {
        "fit_is_trusted": int(doubt is None),
        "fit_rmse": root_mean_square(fit.problem.readings.residuals(fitted_mean)[~fit.is_outlier]),
        "holdout_rmse": holdout.validation.rmse,
        "nominal_holdout_rmse": holdout.nominal_rmse,
        "holdout_coverage_pct": 100 * holdout.validation.coverage,
        "cultures": len(fit.source.logs),
    }
    rows = _rows(fit, result)
    metrics = summary | shared.likelihood_metrics(result) | _parameter_metrics(fit, result, rows)
    outcome = shared.fit_outcome("The model fitted to the log", result, doubt, rows)
    outcome.metrics = metrics
    outcome.headlines = {key: summary[key] for key in _HEADLINES}

    plant = job.experiment.plant
    unit = job.logs.reading_unit or plant.unit
    outcome.blocks += [job.logs.account, _test_text(settings, summary, unit)]
    outcome.blocks += [*shared.parameter_blocks(rows), *_remarks(fit, metrics)]
    if doubt is None:
        outcome.blocks.append(
            "To use the fit, add plant=DIR/plant.yaml uncertainty=DIR/uncertainty.yaml,"
            " where DIR is the folder of these results."
        )

    outcome.files |= config_files(fitted_groups(job, fit, result, unit))
    outcome.files["log_as_read.csv"] = job.logs.as_read()
    outcome.files["predictions.csv"] = _predictions(list(logs), plant.column, holdout)
    if settings.export_petab:
        outcome.files |= petab_files(fit, result, job.warn)
    labels = Labels(plant.label, unit, job.logs.doses.unit or "a.u.")
    outcome.figures = fit_figures(outcome.title, labels, logs, holdout)
    if len(logs) > 1:
        outcome.figures["residuals.png"] = shared.residual_figure(result, "Time (h)")
    outcome.figures |= shared.search_figures(result)
    return outcome


def _rows(fit: LogFit, result: Fit) -> list[dict[str, Any]]:
    """The noise comes from the residuals, and its interval from the χ² distribution."""
    noise = fit.mixed.noise
    tails = [0.5 - INTERVAL / 2, 0.5 + INTERVAL / 2]
    freedom = max(noise.freedom / noise.variance_inflation, 1.0)
    low, high = np.sqrt(freedom / chdtri(freedom, tails))
    rows = shared.parameter_rows(result)
    for row in rows:
        if row["name"] in (NOISE_SD, NOISE_CV) and row["value"]:
            row |= {"fitted": 1, "low": low * row["value"], "high": high * row["value"]}
            row |= {"lower_bound": 0.0, "upper_bound": math.inf, "interval": "χ²"}
    return rows


def _parameter_metrics(fit: LogFit, result: Fit, rows: list[dict[str, Any]]) -> dict[str, float]:
    """Each parameter that has changed, under its config key; and the spread between cultures."""
    metrics = {}
    for row in rows:
        key = _key_of(fit.source, row["name"])
        if row["culture"]:
            if key not in metrics:
                metrics[key] = result.value_of(row["name"])
        elif row["fitted"]:
            metrics |= {key: row["value"], f"{key}_low": row["low"], f"{key}_high": row["high"]}
        elif row["value"] != np.nan_to_num(row["start"]):
            metrics[key] = row["value"]
    variances = np.diag(relative(fit, result, fit.mixed.spread))
    for name, variance in zip(fit.problem.names, variances, strict=True):
        if variance:
            metrics[f"spread_pct.{name}"] = 100 * math.sqrt(variance)
    return metrics


def _key_of(source: Source, name: str) -> str:
    plant = source.simulator.plant
    if name == TREND:
        return f"uncertainty.trend_per_h.{source.main[0]}"
    if name not in plant.nominal:
        return _SENSOR_KEYS.get(name, f"plant.{name}")
    keys = flatten(plant.config_with({name: 0.0}), "plant.")
    return next(key for key in keys if key.endswith(f".{name}"))


def _test_text(settings: LogSettings, summary: dict[str, float], unit: str) -> str:
    test = (
        f"Fitted to the first {1 - settings.holdout_share:.0%} of the log alone,"
        " the model predicts the rest"
    )
    if settings.holdout_cultures:
        cultures = ", ".join(settings.holdout_cultures)
        test = f"From their amplitudes and first readings, the model predicts {cultures}"
    return (
        f"The fit leaves an RMSE of {summary['fit_rmse']:.3g} {unit.rstrip('.')}. {test} with an"
        f" RMSE of {summary['holdout_rmse']:.4g}, against {summary['nominal_holdout_rmse']:.4g} for"
        f" the nominal model. Its {INTERVAL:.0%} intervals cover"
        f" {summary['holdout_coverage_pct']:.0f}% of those readings."
    )


def _remarks(fit: LogFit, metrics: dict[str, float]) -> list[Block]:
    blocks: list[Block] = []
    if fit.added:
        blocks.append(f"Fitted too, as the readings call for it: {', '.join(fit.added)}.")
    for name in UNITS:
        if f"plant.{name}" in metrics and name not in fit.problem.names:
            blocks.append(f"For the log's units, plant.{name} is {metrics[f'plant.{name}']:.4g}.")
    spreads = [
        f"{key.partition('.')[2]} {percent:.2g}%"
        for key, percent in metrics.items()
        if key.startswith("spread_pct.")
    ]
    if spreads:
        blocks.append(f"Between cultures, the standard deviations are: {', '.join(spreads)}.")

    groups = defaultdict(list)
    for test in fit.held:
        if test.collinear and fit.source.simulator.plant.nominal.get(test.name):
            groups[" with ".join(test.collinear)].append(test.name)
    if groups:
        blocks.append(
            "Each interval takes the held values as right. A fitted value also carries the errors"
            " of those that act like it:"
        )
        rows = [[", ".join(names), fitted] for fitted, names in groups.items()]
        blocks.append(Table("", ["Held", "Acts like"], rows))
    return blocks


def _predictions(cultures: list[str], column: str, holdout: Holdout) -> Columns:
    readings = holdout.readings
    mean, half_width, _, _ = holdout.prediction
    columns = {"culture": np.array(cultures)[readings.series]} if len(cultures) > 1 else {}
    return columns | {
        "time_h": readings.times,
        column: readings.measured,
        "predicted": mean,
        "low": mean - half_width,
        "high": mean + half_width,
        "held_out": holdout.is_held_out.astype(int),
        "bound": readings.sides,
        "left_out": holdout.is_outlier.astype(int),
    }


def _warn_of_left_out(job: Job, holdout: Holdout, caps: list[float]) -> None:
    for cap in caps:
        job.warn(
            f"the readings stop at {cap:g} again and again, so those are taken as bounds at the end"
            " of the assay's range"
        )
    if holdout.is_outlier.any():
        hours = first_few((f"{hour:g}" for hour in holdout.readings.times[holdout.is_outlier]), 12)
        job.warn(f"the fit and its scores leave out the outliers of hours {hours}")
