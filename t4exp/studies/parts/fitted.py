"""A fit as tables, and as the config files that run it."""

from typing import Any

import numpy as np

from t4exp.analysis.calibration.fit import INTERVAL, Fit
from t4exp.analysis.calibration.trial import BIAS, INPUT_SCALE, OUTPUT_SCALE, TREND, Trial
from t4exp.config.compose import default_config
from t4exp.config.overrides import flatten
from t4exp.output.files import yaml_text
from t4exp.output.outcome import Table
from t4exp.studies.base import Job


def _key(trial: Trial, name: str) -> str:
    added = {"#bias": "uncertainty.sensor.bias", "#trend": f"uncertainty.trend_per_h.{trial.gain}"}
    if name not in trial.simulator.plant.nominal:
        return added.get(name, f"plant.{name}")
    keys = flatten(trial.simulator.plant.config_with({name: 0.0}), "plant.")
    return next(key for key in keys if key.endswith(f".{name}"))


def _nominal(trial: Trial) -> dict[str, float]:
    plant = trial.simulator.plant
    return plant.nominal | {"output_scale": plant.output_scale, "input_scale": plant.input_scale}


def estimates(trial: Trial, fit: Fit) -> list[list[Any]]:
    """Key, nominal value, fitted value and the ends of its interval."""
    from scipy.special import chdtri

    nominal, rows = _nominal(trial), []
    reaches = dict(zip(fit.free, fit.reach * np.sqrt(np.diag(fit.covariance)), strict=True))
    for index in sorted({*fit.free, *np.flatnonzero(fit.unknowns)}):
        name = trial.names[index]
        span = fit.unknowns[index] + np.array([0, -1, 1]) * reaches.get(index, 0)
        values = (nominal[name] * np.exp(span) if name in nominal else span).tolist()
        rows.append(
            [
                _key(trial, name),
                nominal.get(name, 0),
                *(values if index in reaches else [values[0], None, None]),
            ]
        )
    noise = fit.noise
    ends = np.append(
        1, np.sqrt(noise.freedom / chdtri(noise.freedom, [0.5 - INTERVAL / 2, 0.5 + INTERVAL / 2]))
    )
    rows.append(["uncertainty.sensor.noise_sd", None, *(noise.sd * ends)])
    rows += [["uncertainty.sensor.noise_cv", None, *(noise.cv * ends)]] * bool(noise.cv)
    for index, variance in zip(fit.free, np.diag(fit.spread), strict=True):
        rows += [
            [f"spread_pct.{trial.names[index]}", None, 100 * np.sqrt(variance), None, None]
        ] * bool(variance)
    return rows


def likenesses(trial: Trial, fit: Fit) -> Table:
    """The values that were not fitted, grouped by the fitted ones that imitate them."""
    words = {"#bias": "the sensor bias", "#trend": "the trend"}
    groups: dict[str, list[str]] = {}
    for index, imitators in sorted(fit.likenesses.items()):
        likeness = " with ".join(words.get(trial.names[i], trial.names[i]) for i in imitators)
        groups.setdefault(likeness or "no change at all", []).append(trial.names[index])
    return Table(
        "", ["Not fitted", "Cannot be told from"], [[", ".join(v), k] for k, v in groups.items()]
    )


def config_files(job: Job, trial: Trial, fit: Fit, unit: str) -> dict[str, Any]:
    values = {
        name: float(x * np.exp(log))
        for (name, x), log in zip(_nominal(trial).items(), fit.unknowns, strict=False)
    }
    scales = {
        name: values.pop(name) for name in (trial.names[OUTPUT_SCALE], trial.names[INPUT_SCALE])
    }
    plant = (
        job.settings["plant"]
        | {"name": "fitted", "unit": unit}
        | scales
        | trial.simulator.plant.config_with(values)
    )
    if job.settings["actuator"] != default_config()["actuator"] or scales["input_scale"] != 1:
        plant["actuator"] = job.settings["actuator"]

    world = job.variant(["uncertainty=none"]).settings["uncertainty"] | {"name": "fitted"}
    variances = dict(zip((trial.names[i] for i in fit.free), np.diag(fit.covariance), strict=True))
    world["sensor"] = world["sensor"] | {
        "bias": float(fit.unknowns[BIAS]),
        # A uniform spread of this half-width has the variance of the estimate.
        "bias_spread": float(np.sqrt(3 * variances.get("#bias", 0.0))),
        "noise_sd": fit.noise.sd,
        "noise_cv": fit.noise.cv,
    }
    del world["sensor"]["outlier_size"]  # It then follows the plant's units.
    if fit.unknowns[TREND]:
        world["trend_per_h"] = {trial.gain: float(fit.unknowns[TREND])}
    if drawn := [place for place, index in enumerate(fit.free) if trial.names[index] in values]:
        covariance = (fit.covariance + fit.spread)[np.ix_(drawn, drawn)]
        world["fitted"] = {
            "names": [trial.names[fit.free[i]] for i in drawn],
            "log_covariance": covariance.tolist(),
        }
    assumed = world | {"sensor": world["sensor"] | {"outlier_size": 0.0}}
    return {
        "plant.yaml": yaml_text(plant),
        "uncertainty.yaml": yaml_text({"uncertainty": world, "assumed": assumed}),
    }
