"""The outcome of a lab's log."""

from typing import NamedTuple

import numpy as np

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.causes import doubt_of_logs
from t4exp.fitting.logs.fit import LogFit, fit_logs, result_of
from t4exp.fitting.logs.holdout import Holdout, holdout_of, split_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.logs.validation import doubt_of_holdout
from t4exp.fitting.result import Effort
from t4exp.output.outcome import Block, Outcome, Table, cell_text
from t4exp.progress import stage
from t4exp.settings import Array, Columns, Mask, of_channel
from t4exp.studies.base import Job
from t4exp.studies.calibration import log_values, shared
from t4exp.studies.calibration.configs import config_files, fitted_groups
from t4exp.studies.calibration.export import petab_files
from t4exp.studies.calibration.log_figures import fit_figures
from t4exp.studies.calibration.log_warnings import warn_of_choices
from t4exp.studies.parts.labels import Labels

_HEADLINES = ("fit_is_trusted", "fit_rmse", "holdout_rmse")


class LogSettings(NamedTuple):
    """The study's keys that are not in its Source."""

    effort: Effort
    holdout_share: float
    holdout_cultures: list[str]
    export_petab: bool


class _Score(NamedTuple):
    """One way to predict some readings."""

    metric: str
    meaning: str
    rmse: Array  # of each output


def logs_outcome(job: Job, whole: Source, settings: LogSettings) -> Outcome:
    """Fit the log, test the fit, and return what there is to show and to store."""
    is_held_out, held_out_name = split_of(whole, settings.holdout_cultures, settings.holdout_share)
    with stage("hold-out"):
        tested = fit_logs(whole.keeping(~is_held_out), settings.effort)
        holdout = holdout_of(tested, whole, is_held_out)
    fit = tested if settings.holdout_cultures else fit_logs(whole, settings.effort)
    result = result_of(fit, settings.effort)
    is_fitted = whole.readings_in(fit.source.logs)
    is_outlier = holdout.is_outlier.copy()
    is_outlier[is_fitted] = fit.is_outlier
    holdout = holdout._replace(is_outlier=is_outlier)
    doubt = doubt_of_logs(fit, result, doubt_of_holdout(tested, holdout, list(whole.logs)))
    plant_mean = holdout.of_plant.mean
    if fit is not tested:
        plant_mean = fit.as_plant(fit.problem).start_mean
    if settings.effort.profiles == "all" and fit.spread.linear.has_effects:
        job.warn("study.profiles=all: with a spread between cultures, all intervals are linear")
    warn_of_choices(job, whole, fit, holdout)

    names = list(fit.problem.output_names)
    scores = _scores(fit, tested, holdout, plant_mean, is_fitted, held_out_name)
    rows = log_values.parameter_rows(fit, result)
    outcome = shared.fit_outcome("The model fitted to the log", result, doubt, rows)
    metrics = _summary(fit, holdout, scores, doubt) | log_values.likelihood_metrics(fit, result)
    outcome.metrics = metrics | log_values.parameter_metrics(fit, result, rows)
    outcome.headlines = {key: metrics[key] for key in _HEADLINES}

    plant = job.experiment.plant
    units = [of_channel(plant.unit, index) for index in whole.read]
    if len(plant.outputs) == 1:
        units = [job.logs.reading_unit or plant.unit]
    outcome.blocks += [job.logs.account, *_score_blocks(scores, names, units, metrics)]
    outcome.blocks += [*shared.parameter_blocks(rows), *log_values.remarks(fit, outcome.metrics)]
    if doubt is None:
        outcome.blocks.append(
            "To use the fit, add plant=DIR/plant.yaml uncertainty=DIR/uncertainty.yaml,"
            " where DIR is the folder of these results."
        )

    outcome.files |= config_files(fitted_groups(job, fit, result))
    outcome.files["log_as_read.csv"] = job.logs.as_read()
    outcome.files["predictions.csv"] = _predictions(whole, fit, holdout, plant_mean)
    if settings.export_petab:
        outcome.files |= petab_files(fit, result, job.warn)
    labels = [
        Labels(name, unit, job.logs.doses.unit or "a.u.")
        for name, unit in zip(names, units, strict=True)
    ]
    outcome.figures = fit_figures(outcome.title, labels, whole, holdout)
    if len(whole.readings.of_series) > 1:
        outcome.figures["residuals.png"] = shared.residual_figure(result, "Time (h)")
    outcome.figures |= shared.search_figures(result)
    return outcome


def _scores(
    fit: LogFit,
    tested: LogFit,
    holdout: Holdout,
    plant_mean: Array,
    is_fitted: Mask,
    held_out_name: str,
) -> list[_Score]:
    readings = holdout.readings
    counts = is_fitted & ~holdout.is_outlier
    test = f"a plant fitted without {held_out_name}, on those"
    if fit is tested or not tested.starts:
        test = f"that plant on {held_out_name}, from the amplitudes alone"

    def held_out_score(metric: str, meaning: str, mean: Array) -> _Score:
        return _Score(metric, meaning, readings.rmse(mean, holdout.is_tested))

    scores = [
        _Score("fit_rmse", "the fitted plant, on its readings", readings.rmse(plant_mean, counts)),
        held_out_score("holdout_rmse", test, holdout.of_plant.mean),
        held_out_score(
            "nominal_holdout_rmse", "the plant as given, on those", holdout.nominal_mean
        ),
    ]
    if fit.mixed.spread.any() or fit.source.choices.per_culture:
        own_mean = plant_mean.copy()
        own_mean[is_fitted] = fit.own_mean
        meaning = "each culture with values of its own, on its readings"
        scores.append(_Score("own_fit_rmse", meaning, readings.rmse(own_mean, counts)))
    if fit is not tested and (tested.mixed.spread.any() or fit.source.choices.per_culture):
        meaning = "each culture with its own values from that fit, on the held-out ones"
        scores.append(held_out_score("own_holdout_rmse", meaning, holdout.of_cultures.mean))
    return scores


def _summary(
    fit: LogFit, holdout: Holdout, scores: list[_Score], doubt: str | None
) -> dict[str, float]:
    """With several outputs, a plain metric is that of the worst."""
    readings = holdout.readings
    is_inside = np.abs(readings.residuals(holdout.of_plant.mean)) <= holdout.of_plant.half_width
    tested = [own[holdout.is_tested[own]] for own in readings.of_outputs]
    coverages = np.array([100 * is_inside[own].mean() if len(own) else np.nan for own in tested])
    metrics: dict[str, float] = {"fit_is_trusted": int(doubt is None)}
    metrics |= {score.metric: np.fmax.reduce(score.rmse) for score in scores}
    metrics |= {"holdout_coverage_pct": np.fmin.reduce(coverages), "cultures": len(fit.source.logs)}
    if len(fit.source.simulator.plant.outputs) == 1:
        return metrics
    by_output = {score.metric: score.rmse for score in scores} | {"holdout_coverage_pct": coverages}
    return metrics | shared.by_output(fit.problem.output_names, by_output)


def _score_blocks(
    scores: list[_Score], names: list[str], units: list[str], metrics: dict[str, float]
) -> list[Block]:
    sizes = [
        f"{cell_text(rmse)} {unit.rstrip('.')}{f' in {name}' if len(names) > 1 else ''}"
        for name, unit, rmse in zip(names, units, scores[0].rmse, strict=True)
    ]
    headline = (
        f"The plant of plant.yaml, with any bias and trend of uncertainty.yaml, misses the readings"
        f" that it was fitted to by an RMSE of {' and '.join(sizes)}."
    )
    header = ["RMSE of", *(f"{name} ({unit})" for name, unit in zip(names, units, strict=True))]
    rows = [[score.meaning, *score.rmse.tolist(), score.metric] for score in scores]
    coverage = (
        f"The {INTERVAL:.0%} intervals cover {metrics['holdout_coverage_pct']:.0f}% of the held-out"
        f" readings{', on the output where they cover least' if len(names) > 1 else ''}."
    )
    return [headline, Table("", [*header, "Metric"], rows), coverage]


def _predictions(whole: Source, fit: LogFit, holdout: Holdout, plant_mean: Array) -> Columns:
    readings = holdout.readings
    plant = whole.simulator.plant
    mean, half_width, _, _ = holdout.of_plant
    columns = {}
    if len(whole.logs) > 1:
        columns["culture"] = np.array(list(whole.logs))[readings.experiments]
    if len(plant.outputs) > 1:
        columns["channel"] = np.array(fit.problem.output_names)[readings.outputs]
    return columns | {
        "time_h": readings.times,
        plant.column: readings.measured,
        "predicted": mean,
        "low": mean - half_width,
        "high": mean + half_width,
        "held_out": holdout.is_held_out.astype(int),
        "bound": readings.sides,
        "left_out": holdout.is_outlier.astype(int),
        "fitted": plant_mean,
    }
