"""A fit as the config files that run it."""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from t4exp.config.build import scaled
from t4exp.config.compose import GIVEN, default_config
from t4exp.config.overrides import Config, flatten
from t4exp.config.scaling import WORLDS
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.names import BIAS, INPUT_SCALE, NOISE_CV, NOISE_SD, OUTPUT_SCALE, TREND
from t4exp.fitting.result import Fit
from t4exp.output.files import yaml_text
from t4exp.settings import Array, Columns
from t4exp.studies.base import Job

_LARGEST_RELATIVE_SD = 0.5  # of a parameter on a linear scale, which may be near 0


def config_files(groups: Config) -> dict[str, str | Columns]:
    """Return plant.yaml and uncertainty.yaml, from what `fitted_groups` gives."""
    worlds = {world: groups[world] for world in WORLDS}
    return {"plant.yaml": yaml_text(groups["plant"]), "uncertainty.yaml": yaml_text(worlds)}


def fitted_groups(job: Job, fit: LogFit, result: Fit) -> Config:
    """Return the keys of `plant`, `uncertainty` and `assumed` that describe the fit."""
    plant = job.experiment.plant
    opened = fit.source.simulator.plant
    fitted = [name for name in fit.problem.names if name in opened.nominal]
    of_other_fit = [name for name in fit.source.choices.values if name in opened.nominal]
    values = {name: result.value_of(name) for name in (*plant.nominal, *fitted, *of_other_fit)}
    keys = job.settings["plant"] | {"name": "fitted"} | opened.config_with(values)
    if len(plant.outputs) == 1:
        keys["unit"] = job.logs.reading_unit or plant.unit
    input_scales = list(map(result.value_of, fit.source.names(INPUT_SCALE)))
    keys[INPUT_SCALE] = _by_name(plant.inputs, input_scales)
    output_scales = map(result.value_of, fit.source.names(OUTPUT_SCALE))
    keys[OUTPUT_SCALE] = _by_output(fit, output_scales, plant.output_scale)
    default_actuator = scaled(default_config())["actuator"]
    if job.settings["actuator"] != default_actuator or set(input_scales) != {1}:
        keys["actuator"] = job.settings["actuator"]

    drawn = [name for name in fitted if values[name]]
    if plant.uncertain is not None:
        drawn = [name for name in drawn if name in plant.uncertain]
    elif set(drawn) - set(plant.varied):
        keys["uncertain"] = list(dict.fromkeys([*plant.varied, *drawn]))

    world = _world(job, fit, result, drawn)
    assumed = world | {"sensor": world["sensor"] | {"outlier_size": 0.0}}
    return {"plant": keys, "uncertainty": world, "assumed": assumed}


def with_fitted(job: Job, groups: Config) -> Job:
    """Return the job with the plant and the world that `fitted_groups` gives."""
    config = copy.deepcopy(job.config)
    config["plant"] = {key: value for key, value in groups["plant"].items() if key != "actuator"}
    config["actuator"] = job.settings["actuator"]
    config["uncertainty"] = config["assumed"] = groups["assumed"]
    fitted = {group: config[group] for group in ("plant", "actuator", *WORLDS)}
    config[GIVEN] = [*config.get(GIVEN, flatten(config)), *flatten(fitted)]
    return job.with_config(config)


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


def _by_output(fit: LogFit, of_read: Iterable[float], of_others: Array | float = 0.0) -> Any:
    """A key's value, from one for each output that was read."""
    outputs = fit.source.simulator.plant.outputs
    values = np.full(len(outputs), of_others)
    values[fit.source.read] = list(of_read)
    return _by_name(outputs, values.tolist())


def _by_name(channels: Sequence[str], values: list[float]) -> Any:
    return dict(zip(channels, values, strict=True)) if len(channels) > 1 else values[0]


def _world(job: Job, fit: LogFit, result: Fit, drawn: list[str]) -> Config:
    names = fit.problem.names
    covariance = fit.mixed.covariance + fit.mixed.spread
    sizes = {row.name: row.size for row in fit.problem.coordinates.fitted}
    sds = dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True))
    bias_sds = [sizes[name] * sds[name] if name in sds else 0.0 for name in fit.source.names(BIAS)]

    world = job.variant(["uncertainty=none"]).settings["uncertainty"] | {"name": "fitted"}
    world["blanked"] = bool(job.logs.blanks)
    unread = {"noise_sd": job.experiment.assumed.sensor.noise_sd}
    world["sensor"] = world["sensor"] | {
        key: _by_output(fit, map(result.value_of, fit.source.names(kind)), unread.get(key, 0.0))
        for key, kind in (("bias", BIAS), ("noise_sd", NOISE_SD), ("noise_cv", NOISE_CV))
    }
    # A uniform spread this wide has that variance.
    world["sensor"]["bias_spread"] = _by_output(fit, [math.sqrt(3) * sd for sd in bias_sds])
    del world["sensor"]["outlier_size"]  # It then follows the plant's units.
    if result.value_of(TREND):
        world["trend_per_h"] = {fit.source.gain: result.value_of(TREND)}
    if drawn:
        places = [names.index(name) for name in drawn]
        of_drawn = relative(fit, result, covariance)[np.ix_(places, places)]
        of_drawn += np.diag(1e-9 * np.diag(of_drawn))  # so that rounding leaves it positive
        world["fitted"] = {"names": drawn, "log_covariance": of_drawn.tolist()}
    return world
