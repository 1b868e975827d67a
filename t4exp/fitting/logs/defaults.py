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
from t4exp.fitting.logs.names import (
    BIAS,
    INPUT_SCALE,
    NOISE_CV,
    NOISE_SD,
    OUTPUT_SCALE,
    TREND,
    UNITS,
    kind_of,
)
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Choices, Parameter, Prior
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

_WIDE_LOG_SD = 1.5  # of a parameter that is only a guess
_FLAT_LOG_SD = 3.0  # of a unit
_EXPONENT_LOG_SD = 0.5
_LARGEST_EXPONENT = 20.0
_BOUND_FACTOR = 1e4
_TRIED_SIZES = 10.0 ** np.arange(-24, 24.5, 0.5)
_FELT_SHARE = 0.1  # of the readings' range: what one size of a parameter at 0 changes them by
_ABSURD_PEAKS = 100.0  # times the most that a state reaches
_PEAK_TIMES = 20
_FIRST_CV = 0.3  # of readings that span decades
_TREND_SD_PER_H = 0.01
_OTHER_UNITS = math.log(3)  # Sizes that differ by more than this factor may be in other units.


class Guess(NamedTuple):
    """A table to search from."""

    parameters: list[Parameter]
    output_spans: Array  # in the readings' units
    is_rough: bool  # its values are not known to within a little


def guesses_of(source: Source) -> list[Guess]:
    """Return the tables to try. The first has the plant as it was given."""
    plant = source.simulator.plant
    declared_span = plant.declared_scales().get("output_span") if plant.is_one_loop else None
    guesses = []
    for others in [{}, *plant.values_for(_duration_h(source))]:
        others = {name: value for name, value in others.items() if _may_be_guessed(source, name)}
        guess = _guess(source, others, source.readings.sizes)
        ratios = _ratios_of_sizes(source, guess.parameters)
        if declared_span and not others:
            guess = _guess(source, others, ratios * declared_span)

        scales = {
            name: _row(name, ratio * source.given[name], _FLAT_LOG_SD, is_fitted=True)
            for name, ratio in zip(source.names(OUTPUT_SCALE), ratios, strict=True)
            if _may_find(source, name) and (source.finds_units or abs(np.log(ratio)) > _OTHER_UNITS)
        }
        if plant.has_own_units or not scales:
            guesses.append(guess)
        if scales:
            parameters = [scales.get(row.name, row) for row in guess.parameters]
            guesses.append(guess._replace(parameters=parameters))
    return [_with_sizes_of_zeros(source, guess) for guess in guesses]


def table_as_given(source: Source) -> list[Parameter]:
    """Return the table for a plant whose values and units are as given."""
    return [
        replace(row, start=source.given[row.name], is_fitted=False)
        if kind_of(row.name) in UNITS and row.name not in source.choices.named
        else row
        for row in guesses_of(source)[0].parameters
    ]


def _duration_h(source: Source) -> float:
    return max(log.times_h[-1] for log in source.logs.values())


def _may_be_guessed(source: Source, name: str) -> bool:
    default = Parameter(name, 1.0, is_fitted=name in source.fitted_by_default)
    return source.choices.applied_to(default).is_fitted and bool(source.given[name])


def _may_find(source: Source, scale: str) -> bool:
    """Whether a unit is left for the fit to find. A plant from a file has its own."""
    is_declared = source.choices.fit is not None and source.simulator.plant.has_own_units
    return scale not in source.choices.named and not is_declared


def _guess(source: Source, others: Mapping[str, float], output_spans: Array) -> Guess:
    plant = source.simulator.plant
    given = source.given | dict(others)
    are_known = plant.parameters_are_known
    parameters = [
        _row(name, given[name], _log_sd(source, name, others), name in source.fitted_by_default)
        for name in plant.nominal
    ]
    for index, row in enumerate(parameters):
        if row.name in plant.exponents:
            parameters[index] = replace(row, upper=_LARGEST_EXPONENT)

    parameters += [_row(name, given[name], _FLAT_LOG_SD) for name in source.names(OUTPUT_SCALE)]
    parameters += [_input_scale(source, name) for name in source.names(INPUT_SCALE)]
    parameters += [_bias(source, output, span) for output, span in enumerate(output_spans)]
    trend = _signed_row(TREND, given[TREND], min(_TREND_SD_PER_H, 1 / _duration_h(source)))
    parameters.append(trend if source.gain else replace(trend, prior=None))
    parameters = [_as_chosen(source, row) for row in parameters]
    for output, span in enumerate(output_spans):
        parameters += _noise_rows(source, output, span)
    return Guess(parameters, output_spans, is_rough=bool(others) or not are_known)


def _bias(source: Source, output: int, span: float) -> Parameter:
    """One that is only freed once the readings call for it may be a background of any size."""
    name = source.names(BIAS)[output]
    are_known = source.simulator.plant.parameters_are_known
    row = _signed_row(name, source.given[name], source.priors.bias_share * span, are_known)
    if source.choices.applied_to(row).is_fitted:
        return row
    readings = source.readings
    largest = np.percentile(np.abs(readings.measured[readings.of_outputs[output]]), 95)
    return _signed_row(name, row.start, max(float(largest), row.size))


def _noise_rows(source: Source, output: int, span: float) -> list[Parameter]:
    """The noise with which the search begins."""
    readings = source.readings
    size = readings.sizes[output]
    sd = _row(source.names(NOISE_SD)[output], size / 5, _FLAT_LOG_SD, is_fitted=True)
    cv = Parameter(source.names(NOISE_CV)[output], 0.0)
    if not readings.spans_decades[output]:
        return [replace(sd, lower=min(0.05 * source.priors.noise_share * span, size / 100)), cv]
    sizes = np.abs(readings.measured[readings.of_outputs[output]])
    least = sizes[sizes > 0].min()
    sd = replace(sd, start=least, lower=least / 100, upper=max(size, sizes.max()), prior=None)
    return [sd, replace(cv, start=_FIRST_CV)]


def _signed_row(name: str, start: float, sd: float, is_fitted: bool = False) -> Parameter:
    return Parameter(name, start, is_fitted=is_fitted, size=sd, prior=Prior("norm", (0, sd)))


def _as_chosen(source: Source, row: Parameter) -> Parameter:
    if row.name == INPUT_SCALE and source.finds_units and _may_find(source, INPUT_SCALE):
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
    if name in others or name == source.gain:
        return _WIDE_LOG_SD
    if name not in source.fitted_by_default:
        return source.priors.log_sd
    # These few stand in for all of the plant's parameters, and share their variance.
    return source.priors.log_sd * math.sqrt(len(plant.nominal) / len(source.fitted_by_default))


def _input_scale(source: Source, name: str) -> Parameter:
    """An actuator with quite another range than the plant declares means other units."""
    as_given = _row(name, source.given[name], _WIDE_LOG_SD)
    if not source.finds_units or not _may_find(source, name):
        return as_given
    plant = source.simulator.plant
    declared = plant.declared_scales()
    highest = abs(float(source.simulator.actuator.strongest_amplitude))
    if abs(math.log(highest / declared.get("amplitude_max", highest))) <= _OTHER_UNITS:
        return as_given
    used = max(np.nanmax(np.abs(log.amplitudes), initial=0.0) for log in source.logs.values())
    typical = declared.get("typical_amplitude", declared["amplitude_max"]) / plant.input_scale
    return _row(name, (used or highest) / typical, _WIDE_LOG_SD, is_fitted=True)


def _ratios_of_sizes(source: Source, parameters: list[Parameter]) -> Array:
    """The readings' size over the model's, for each output."""
    readings = source.readings
    sizes = np.abs([readings.measured, source.problem(parameters).start_mean])
    ratios = np.ones(len(source.read))
    for output, own in enumerate(readings.of_outputs):
        # What is small beside the largest readings says nothing of their unit.
        percentile = 100 if readings.spans_decades[output] else 80
        read, expected = np.percentile(sizes[:, own], percentile, axis=1)
        if read > 0 and expected > 0:
            ratios[output] = read / expected
    return ratios


def _with_sizes_of_zeros(source: Source, guess: Guess) -> Guess:
    """A parameter at 0 has no scale of its own, so find how much of it the readings would feel."""
    problem = replace(source, choices=Choices()).problem(guess.parameters)
    starts = problem.start_values
    ranges = source.readings.sizes[source.readings.outputs]
    peaks = _peaks_of_states(source)
    parameters = list(guess.parameters)
    for place, row in enumerate(parameters):
        if row.start or row.name not in source.simulator.plant.nominal:
            continue
        tried = np.tile(starts, (len(_TRIED_SIZES) + 1, 1))
        tried[1:, place] = _TRIED_SIZES
        means = problem.expected(tried).mean
        changes = (np.abs(means[1:] - means[0]) / ranges).max(axis=1)
        felt = min(_FELT_SHARE, np.nanmax(changes, initial=0.0) / 2)
        size = float(_TRIED_SIZES[np.argmax(changes > felt)]) if felt > 0 else 1.0
        parameters[place] = replace(row, size=size)
        # A start that shows only where it is absurd gets no prior, and so is never added.
        is_absurd = size > _ABSURD_PEAKS * (peaks.get(row.name) or math.inf) and not row.is_fitted
        if row.name not in source.choices.bounds and not is_absurd:
            prior = Prior("norm", (0.0, _BOUND_FACTOR * size))
            parameters[place] = replace(row, size=size, upper=_BOUND_FACTOR * size, prior=prior)
    return guess._replace(parameters=parameters)


def _peaks_of_states(source: Source) -> dict[str, float]:
    """Of those that start at 0, in the given plant under the log's strongest amplitudes."""
    simulator = source.simulator
    plant = simulator.plant
    names = [name for name in plant.state_names if source.given.get(name) == 0]
    if not names:
        return {}
    given = np.nan_to_num(np.vstack([log.amplitudes for log in source.logs.values()]))
    amplitudes = np.unique(given[[*given.argmin(axis=0), *given.argmax(axis=0)]], axis=0)
    cultures = plant.cultures(len(amplitudes))
    state = plant.initial_state(cultures)
    step_s = np.array([SECONDS_PER_HOUR * _duration_h(source) / _PEAK_TIMES])
    peaks = dict.fromkeys(names, 0.0)
    for now_s in step_s * np.arange(_PEAK_TIMES):
        state, _ = simulator.advance(cultures, state, amplitudes, now_s, step_s)
        levels = plant.named_states(cultures, state, now_s + step_s, amplitudes)
        peaks = {name: np.fmax.reduce(abs(levels[name]), initial=peaks[name]) for name in names}
    return peaks
