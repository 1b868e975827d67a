"""A fit as the config files that run it."""

import math

import numpy as np

from t4exp.config.build import scaled
from t4exp.config.compose import default_config
from t4exp.config.overrides import Config
from t4exp.config.scaling import WORLDS
from t4exp.fitting.logs.experiments import BIAS, INPUT_SCALE, NOISE_CV, NOISE_SD, TREND, UNITS
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.result import Fit
from t4exp.output.files import yaml_text
from t4exp.settings import Array, Columns
from t4exp.studies.base import Job

_LARGEST_RELATIVE_SD = 0.5  # of a parameter on a linear scale, which may be near 0


def config_files(groups: Config) -> dict[str, str | Columns]:
    """Return plant.yaml and uncertainty.yaml, from what `fitted_groups` gives."""
    worlds = {world: groups[world] for world in WORLDS}
    return {"plant.yaml": yaml_text(groups["plant"]), "uncertainty.yaml": yaml_text(worlds)}


def fitted_groups(job: Job, fit: LogFit, result: Fit, unit: str) -> Config:
    """Return the keys of `plant`, `uncertainty` and `assumed` that describe the fit."""
    plant = job.experiment.plant
    opened = fit.source.simulator.plant
    fitted = [name for name in fit.problem.names if name in opened.nominal]
    values = {name: result.value_of(name) for name in dict.fromkeys([*plant.nominal, *fitted])}
    units = {name: result.value_of(name) for name in UNITS}
    keys = job.settings["plant"] | {"name": "fitted", "unit": unit} | units
    keys |= opened.config_with(values)
    default_actuator = scaled(default_config())["actuator"]
    if job.settings["actuator"] != default_actuator or units[INPUT_SCALE] != 1:
        keys["actuator"] = job.settings["actuator"]

    drawn = [name for name in fitted if values[name]]
    if plant.uncertain is not None:
        drawn = [name for name in drawn if name in plant.uncertain]
    elif set(drawn) - set(plant.varied):
        keys["uncertain"] = list(dict.fromkeys([*plant.varied, *drawn]))

    world = _world(job, fit, result, drawn)
    assumed = world | {"sensor": world["sensor"] | {"outlier_size": 0.0}}
    return {"plant": keys, "uncertainty": world, "assumed": assumed}


def relative(fit: LogFit, result: Fit, covariance: Array) -> Array:
    """Return a covariance of the fitted names' coordinates as one of shares of their values."""
    rows = {row.name: row for row in fit.problem.coordinates.fitted}
    factors = []
    for name, variance in zip(fit.problem.names, np.diag(covariance), strict=True):
        factor = 1.0
        if not rows[name].is_logarithmic and variance:
            factor = rows[name].size / (result.value_of(name) or 1e-300)
            largest = _LARGEST_RELATIVE_SD / math.sqrt(variance)
            factor = float(np.clip(factor, -largest, largest))
        factors.append(factor)
    return covariance * np.outer(factors, factors)


def _world(job: Job, fit: LogFit, result: Fit, drawn: list[str]) -> Config:
    names = fit.problem.names
    covariance = fit.mixed.covariance + fit.mixed.spread
    bias_sd = 0.0
    for row in fit.problem.coordinates.fitted:
        if row.name == BIAS:
            bias_sd = row.size * math.sqrt(np.diag(covariance)[names.index(BIAS)])

    world = job.variant(["uncertainty=none"]).settings["uncertainty"] | {"name": "fitted"}
    world["blanked"] = bool(job.logs.blanks)
    world["sensor"] = world["sensor"] | {
        "bias": result.value_of(BIAS),
        "bias_spread": math.sqrt(3) * bias_sd,  # A uniform spread this wide has that variance.
        "noise_sd": result.value_of(NOISE_SD),
        "noise_cv": result.value_of(NOISE_CV),
    }
    del world["sensor"]["outlier_size"]  # It then follows the plant's units.
    if result.value_of(TREND):
        world["trend_per_h"] = {fit.source.main[0]: result.value_of(TREND)}
    if drawn:
        places = [names.index(name) for name in drawn]
        of_drawn = relative(fit, result, covariance)[np.ix_(places, places)]
        of_drawn += np.diag(1e-9 * np.diag(of_drawn))  # so that rounding leaves it positive
        world["fitted"] = {"names": drawn, "log_covariance": of_drawn.tolist()}
    return world
