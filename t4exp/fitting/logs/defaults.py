"""The parameters for a log, where the user has said nothing. docs/fitting.md lists the same.

A plant's given values may be far from the truth, or in other units than the log. So there may be
several guesses, each a table of its own.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError
from t4exp.fitting.logs.experiments import (
    BIAS,
    INPUT_SCALE,
    NOISE_CV,
    NOISE_SD,
    OUTPUT_SCALE,
    TREND,
    readings_of,
)
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Choices, Parameter, Prior

_WIDE_LOG_SD = 1.5  # of a parameter that is only a guess
_FLAT_LOG_SD = 3.0  # of a unit
_EXPONENT_LOG_SD = 0.5
_LARGEST_EXPONENT = 20.0
_BOUND_FACTOR = 1e4
_PRIOR_SIZES_OF_A_ZERO = 10.0
_TRIED_SIZES = 10.0 ** np.arange(-24, 24.5, 0.5)
_FELT_SHARE = 0.1  # of the readings' range: what one size of a parameter at 0 changes them by
_TREND_SD_PER_H = 0.01
_OTHER_UNITS = math.log(3)  # Sizes that differ by more than this factor may be in other units.


class Guess(NamedTuple):
    """A table to search from."""

    parameters: list[Parameter]
    output_span: float  # in the readings' units
    is_rough: bool  # its values are not known to within a little


def guesses_of(source: Source) -> list[Guess]:
    """Return the tables to try. The first has the plant as it was given."""
    plant = source.simulator.plant
    duration_h = max(log.times_h[-1] for log in source.logs.values())
    declared_span = plant.declared_scales().get("output_span")
    guesses = []
    for others in [{}, *plant.values_for(duration_h)]:
        others = {name: value for name, value in others.items() if _may_be_guessed(source, name)}
        guess = _guess(source, others, duration_h, readings_of(source.logs.values()).size)
        ratio = _ratio_of_sizes(source, guess.parameters)
        if declared_span and not others:
            guess = _guess(source, others, duration_h, ratio * declared_span)

        may_be_other_units = source.finds_units or abs(math.log(ratio)) > _OTHER_UNITS
        may_scale = may_be_other_units and _may_find(source, OUTPUT_SCALE)
        if plant.has_own_units or not may_scale:
            guesses.append(guess)
        if may_scale:
            scale = _row(OUTPUT_SCALE, ratio * plant.output_scale, _FLAT_LOG_SD, is_fitted=True)
            parameters = [scale if row.name == OUTPUT_SCALE else row for row in guess.parameters]
            guesses.append(guess._replace(parameters=parameters))
    return [_with_sizes_of_zeros(source, guess) for guess in guesses]


def _may_be_guessed(source: Source, name: str) -> bool:
    default = Parameter(name, 1.0, is_fitted=name in source.fitted_by_default)
    return source.choices.applied_to(default).is_fitted and bool(source.given[name])


def _may_find(source: Source, scale: str) -> bool:
    """Whether a unit is left for the fit to find. A plant from a file has its own."""
    is_declared = source.choices.fit is not None and source.simulator.plant.has_own_units
    return scale not in source.choices.named and not is_declared


def _guess(
    source: Source, others: Mapping[str, float], duration_h: float, output_span: float
) -> Guess:
    plant = source.simulator.plant
    size = readings_of(source.logs.values()).size
    are_known = plant.parameters_are_known
    parameters = [
        _row(name, start, _log_sd(source, name, others), name in source.fitted_by_default)
        for name, start in (plant.nominal | dict(others)).items()
    ]
    for index, row in enumerate(parameters):
        if row.name in plant.exponents:
            parameters[index] = replace(row, upper=_LARGEST_EXPONENT)

    bias_sd = source.priors.bias_share * output_span
    bias_prior = Prior("norm", (0, bias_sd))
    trend_sd = min(_TREND_SD_PER_H, 1 / duration_h)
    parameters += [
        _row(OUTPUT_SCALE, plant.output_scale, _FLAT_LOG_SD),
        _input_scale(source),
        Parameter(BIAS, 0.0, is_fitted=are_known, size=bias_sd, prior=bias_prior),
        Parameter(TREND, 0.0, size=trend_sd, prior=Prior("norm", (0, trend_sd))),
    ]
    parameters = [_as_chosen(source, row) for row in parameters]
    least_sd = 0.05 * source.priors.noise_share * output_span
    noise = _row(NOISE_SD, size / 5, _FLAT_LOG_SD, is_fitted=True)
    parameters += [replace(noise, lower=min(least_sd, size / 100)), Parameter(NOISE_CV, 0.0)]
    return Guess(parameters, output_span, is_rough=bool(others) or not are_known)


def _as_chosen(source: Source, row: Parameter) -> Parameter:
    if row.name == INPUT_SCALE and _may_find(source, INPUT_SCALE):
        return row
    chosen = source.choices.applied_to(row)
    if row.name not in source.choices.bounds:
        return chosen
    if not chosen.is_fitted and not chosen.lower <= row.start <= chosen.upper:
        raise InputError(f"study.bounds.{row.name}: it is held at {row.start:g}, outside of these")
    # The user's range takes the place of the prior.
    start = float(np.clip(row.start, chosen.lower, chosen.upper))
    return replace(chosen, start=start, prior=None, size=chosen.size or row.size)


def _row(name: str, start: float, log_sd: float, is_fitted: bool = False) -> Parameter:
    if start == 0:
        return Parameter(name, 0.0, lower=0.0, is_fitted=is_fitted)
    if start < 0:
        prior = Prior("norm", (start, -start * log_sd))
        return Parameter(name, start, is_fitted=is_fitted, size=-start, prior=prior)
    lower = start / _BOUND_FACTOR
    upper = start * _BOUND_FACTOR
    prior = Prior("norm", (math.log(start), log_sd), is_of_logarithm=True)
    return Parameter(name, start, lower, upper, is_fitted, is_logarithmic=True, prior=prior)


def _log_sd(source: Source, name: str, others: Collection[str]) -> float:
    plant = source.simulator.plant
    if not plant.parameters_are_known:
        return _EXPONENT_LOG_SD if name in plant.exponents else _WIDE_LOG_SD
    if name in others or name == source.main[0]:
        return _WIDE_LOG_SD
    if name not in source.fitted_by_default:
        return source.priors.log_sd
    # These few stand in for all of the plant's parameters, and share their variance.
    return source.priors.log_sd * math.sqrt(len(plant.nominal) / len(source.fitted_by_default))


def _input_scale(source: Source) -> Parameter:
    """An actuator with quite another range than the plant declares means other units."""
    plant = source.simulator.plant
    declared = plant.declared_scales()
    highest = abs(float(source.simulator.actuator.strongest_amplitude))
    is_other = abs(math.log(highest / declared.get("amplitude_max", highest))) > _OTHER_UNITS
    if not (source.finds_units and is_other and _may_find(source, INPUT_SCALE)):
        return _row(INPUT_SCALE, plant.input_scale, _WIDE_LOG_SD)
    used = max(np.nanmax(np.abs(log.amplitudes), initial=0.0) for log in source.logs.values())
    typical = declared.get("typical_amplitude", declared["amplitude_max"]) / plant.input_scale
    return _row(INPUT_SCALE, (used or highest) / typical, _WIDE_LOG_SD, is_fitted=True)


def _ratio_of_sizes(source: Source, parameters: list[Parameter]) -> float:
    """The readings' size over the model's."""
    problem = source.problem(parameters)
    mean = problem.expected_at(problem.start_values).mean
    read, expected = np.percentile(np.abs([problem.readings.measured, mean]), 80, axis=1)
    return float(read / expected) if read > 0 and expected > 0 else 1.0


def _with_sizes_of_zeros(source: Source, guess: Guess) -> Guess:
    """A parameter at 0 has no scale of its own, so find how much of it the readings would feel."""
    problem = replace(source, choices=Choices()).problem(guess.parameters)
    starts = problem.start_values
    parameters = list(guess.parameters)
    for place, row in enumerate(parameters):
        if row.start or row.name not in source.simulator.plant.nominal:
            continue
        tried = np.tile(starts, (len(_TRIED_SIZES) + 1, 1))
        tried[1:, place] = _TRIED_SIZES
        means = problem.expected(tried).mean
        changes = np.abs(means[1:] - means[0]).max(axis=1)
        felt = min(_FELT_SHARE * problem.readings.size, np.nanmax(changes, initial=0.0) / 2)
        size = float(_TRIED_SIZES[np.argmax(changes > felt)]) if felt > 0 else 1.0
        parameters[place] = replace(row, size=size)
        if row.name not in source.choices.bounds:
            prior = Prior("norm", (0.0, _PRIOR_SIZES_OF_A_ZERO * size))
            parameters[place] = replace(row, size=size, upper=_BOUND_FACTOR * size, prior=prior)
    return guess._replace(parameters=parameters)
