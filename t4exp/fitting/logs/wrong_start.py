"""Finds that the cultures had started otherwise than the plant says."""

from dataclasses import replace

import numpy as np

from t4exp.fitting.descent import descend
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.score_test import chi2_of_refit, is_clear
from t4exp.fitting.logs.spread import sets_the_start
from t4exp.settings import Array

_FACTORS = (0.4, 0.7, 1.4, 2.5)  # on a declared amplitude
_STEPS = 15
_FALL = 0.02
_LEAST_FALL_IF_KNOWN = 1.25  # of the cost; the fitted bias takes up most of a wrong start

_Start = tuple[float, ...] | None  # the amplitudes under which cultures had settled, if they had


def doubt_of_start(fit: LogFit) -> str | None:
    """Return which other plant.start_amplitude fits clearly better, or None."""
    plant = fit.source.simulator.plant
    given = None if plant.start_amplitude is None else _each_input(fit, plant.start_amplitude)
    amplitudes = _likeliest_start(fit, given)
    if amplitudes == given:
        return None
    text = f"{amplitudes[0]:g}" if amplitudes else "null"
    if amplitudes and len(amplitudes) > 1:
        pairs = zip(plant.inputs, amplitudes, strict=True)
        text = f"{{{','.join(f'{name}:{amplitude:g}' for name, amplitude in pairs)}}}"
    if given or not amplitudes:
        return f"the readings contradict plant.start_amplitude; of a few others, {text} fits best"
    how = "already running" if any(amplitudes) else "at rest, with the medium not empty,"
    return (
        f"the culture seems to have been {how} at hour 0, which the fit takes for sensor bias."
        f" If so, set plant.start_amplitude={text}"
    )


def _each_input(fit: LogFit, amplitude: Array | float) -> tuple[float, ...]:
    return tuple(np.full(len(fit.source.simulator.plant.inputs), amplitude, float).tolist())


def _likeliest_start(fit: LogFit, given: _Start) -> _Start:
    """The `given` one, unless another fits clearly better."""
    fixed = fit.within_cultures
    source = fixed.source.sample
    plant = source.simulator.plant
    hours = fit.problem.readings.times
    has_early_reading = hours.min() <= hours.max() / 8
    # The fit may have found the first level itself.
    if not has_early_reading or not fit.starts or sets_the_start(source, fit.problem).any():
        return given
    first = {_each_input(fit, np.nan_to_num(log.amplitudes[0])) for log in source.logs.values()}
    starts = [given, None, _each_input(fit, 0.0), *(first if len(first) == 1 else [])]
    if given:
        strongest = source.simulator.actuator.strongest_amplitude
        starts += [_each_input(fit, strongest / 2), _each_input(fit, strongest)]
        starts += [_each_input(fit, factor * np.array(given)) for factor in _FACTORS]

    costs = {}
    fitted = {}
    for amplitudes in dict.fromkeys(starts):
        started = plant.model_copy(update={"start_amplitude": amplitudes and np.array(amplitudes)})
        simulator = replace(source.simulator, plant=started)
        problem = replace(source, simulator=simulator).problem(fixed.problem.parameters)
        problem = problem.weighted(fit.counts_in(source))
        (descent,) = descend(problem, problem.coordinates.start[None], _STEPS, _FALL)
        costs[amplitudes] = descent.cost
        fitted[amplitudes] = problem.starting_at(problem.coordinates.values_at(descent.point))
    best = min(costs, key=lambda amplitudes: costs[amplitudes])
    if plant.parameters_are_known and not given:
        return best if costs[best] < costs[given] - _LEAST_FALL_IF_KNOWN else given
    return best if is_clear(problem, chi2_of_refit(fitted[given], fitted[best])) else given
