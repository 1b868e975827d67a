"""What a log's fit found, as rows, metrics and remarks."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
from scipy.special import chdtri

from t4exp.config.overrides import flatten
from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.fitting.logs.names import BIAS, NOISE_CV, NOISE_SD, TREND, UNITS, kind_of
from t4exp.fitting.logs.noise import shows_noise
from t4exp.fitting.logs.source import Source
from t4exp.fitting.result import Fit
from t4exp.output.outcome import Block, Table, rounded_text
from t4exp.settings import Array
from t4exp.studies.calibration import shared
from t4exp.studies.calibration.configs import relative
from t4exp.wording import counted

_SENSOR_KEYS = {
    BIAS: "uncertainty.sensor.bias",
    NOISE_SD: "uncertainty.sensor.noise_sd",
    NOISE_CV: "uncertainty.sensor.noise_cv",
}


def parameter_rows(fit: LogFit, result: Fit) -> list[dict[str, Any]]:
    """Return the rows of parameters.csv. The noise has its interval from the χ² distribution."""
    ends = _factors_on_noise(fit)
    rows = shared.parameter_rows(result)
    for row in rows:
        if row["name"] in ends and row["value"]:
            low, high = ends[row["name"]] * row["value"]
            row |= {"fitted": 1, "low": low, "high": high}
            row |= {"lower_bound": 0.0, "upper_bound": math.inf, "interval": "χ²"}
    return rows


def _factors_on_noise(fit: LogFit) -> dict[str, Array]:
    """For each noise value's name, the two factors that give the ends of its interval."""
    readings = fit.problem.readings
    levels = fit.own_mean - biases_in(fit.problem)[readings.outputs]
    tails = np.array([0.5 - INTERVAL / 2, 0.5 + INTERVAL / 2])
    is_telling = shows_noise(readings, fit.own_mean)
    factors = {}
    for output, own in enumerate(readings.of_outputs):
        freedoms = fit.mixed.noise.freedom_of_parts(levels[own[is_telling[own]]], output)
        for kind, freedom in zip((NOISE_SD, NOISE_CV), np.fmax(freedoms, 1.0), strict=True):
            factors[fit.source.names(kind)[output]] = np.sqrt(freedom / chdtri(freedom, tails))
    return factors


def likelihood_metrics(fit: LogFit, result: Fit) -> dict[str, float]:
    """Return them with all that the readings chose counted: units, noise and spread too."""
    noise = fit.mixed.noise
    count = len(fit.problem.coordinates) + len(_found_units(fit))
    count += len(noise.sd) + int(np.count_nonzero(noise.cv))
    if not fit.source.choices.per_culture:
        count += int(np.count_nonzero(fit.mixed.spread))
    return shared.likelihood_metrics(result, count, fit.spread.log_likelihood)


def parameter_metrics(fit: LogFit, result: Fit, rows: list[dict[str, Any]]) -> dict[str, float]:
    """Return each parameter that has changed, under its config key; and the spread."""
    metrics = {}
    for row in rows:
        key = key_of(fit.source, row["name"])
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


def key_of(source: Source, name: str) -> str:
    """Return the config key that sets a row of the table."""
    plant = source.simulator.plant
    if name == TREND:
        return f"uncertainty.trend_per_h.{source.gain}"
    if name not in plant.nominal:
        kind, dot, channel = name.partition(".")
        return _SENSOR_KEYS.get(kind, f"plant.{kind}") + dot + channel
    keys = flatten(plant.config_with({name: 0.0}), "plant.")
    return next(key for key in keys if key.endswith(f".{name}"))


def remarks(fit: LogFit, metrics: dict[str, float]) -> list[Block]:
    """Return what each stage has done, and what the intervals take for granted."""
    blocks: list[Block] = []
    if fit.is_outlier.any():
        outliers = counted(int(fit.is_outlier.sum()), "outlier")
        blocks.append(f"The fit leaves out {outliers}, marked in predictions.csv.")
    if fit.added:
        added = [" or else ".join([name, *others]) for name, others in fit.added.items()]
        blocks.append(f"Fitted too, as the readings call for it: {', '.join(added)}.")
    for name in _found_units(fit):
        blocks.append(f"For the log's units, plant.{name} is {fit.plant_values[name]:.4g}.")
    if not fit.starts:
        if len(fit.source.logs) > 1:
            blocks.append("As nothing is fitted, no spread between the cultures is scored.")
        return blocks
    if len(fit.source.logs) > 1 and fit.source.stages.spread:
        blocks.append(_spread_text(fit, metrics))
    return blocks + _collinear_blocks(fit)


def _collinear_blocks(fit: LogFit) -> list[Block]:
    groups = defaultdict(list)
    for test in fit.pooled.held:
        if test.collinear and fit.source.simulator.plant.nominal.get(test.name):
            groups[" with ".join(test.collinear)].append(test.name)
    if not groups:
        return []
    rows = [[", ".join(names), fitted] for fitted, names in groups.items()]
    return [
        "Each interval takes the held values as right. A fitted value also carries the errors of"
        " those that act like it:",
        Table("", ["Held", "Acts like"], rows),
    ]


def _found_units(fit: LogFit) -> list[str]:
    """Those that the search has set, and that were held from then on."""
    return [
        name
        for name, value in fit.plant_values.items()
        if kind_of(name) in UNITS
        and name not in fit.problem.names
        and value != fit.source.given[name]
    ]


def _spread_text(fit: LogFit, metrics: dict[str, float]) -> str:
    spreads = [
        f"{key.partition('.')[2]} {rounded_text(percent, 2)}%"
        for key, percent in metrics.items()
        if key.startswith("spread_pct.")
    ]
    has_misfit = fit.mixed.noise.shows_misfit
    text = "The readings show no spread between the cultures."
    if has_misfit:
        text = "Beside such streaks, no spread between the cultures could be found."
    if spreads:
        text = f"Between cultures, the standard deviations are: {', '.join(spreads)}."
    if spreads and fit.mixed.noise.variance_inflation.max() > 1:
        text += " As the residuals run in streaks, the true differences may lie in other values."
    if has_misfit or not fit.spread.unseen:
        return text
    return (
        f"{text} They cannot show one in {', '.join(fit.spread.unseen)}, since fewer than two"
        " cultures inform on that. uncertainty.yaml has none there, though yours may differ."
    )
