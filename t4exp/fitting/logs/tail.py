"""Finds that what a fit over decades takes for a floor of noise is a course that it misses."""

import math

import numpy as np
from scipy.special import stdtrit

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.settings import Array, Indices

_POOR_FACTOR = 2.0  # by which a quarter of the least readings are missed
_STEADY_FALL = 0.5  # of the standard deviation of the changes from one reading to the next
_CHANCE = 0.025


def doubt_of_tail(fit: LogFit) -> str | None:
    """Return by how much it misses an output's least readings, if those are no noise; or None."""
    readings = fit.problem.readings
    for output, own in enumerate(readings.of_outputs):
        if not readings.spans_decades[output] or (readings.measured[own] <= 0).any():
            continue
        low = _under_the_floor(fit, output)
        logarithms = np.log(readings.measured[low])
        is_pair = (np.diff(low) == 1) & (np.diff(readings.series[low]) == 0)
        if not _fall_steadily(np.diff(logarithms)[is_pair]):
            continue
        misses = np.abs(logarithms - np.log(np.maximum(fit.own_mean[low], 1e-300)))
        if np.percentile(misses, 75) > math.log(_POOR_FACTOR):
            return (
                f"it misses the least readings{fit.problem.which(output)} by more than a factor of"
                f" {_POOR_FACTOR:g}, and they fall too steadily to be noise. The likely cause is a"
                " slow tail that this plant cannot make"
            )
    return None


def _under_the_floor(fit: LogFit, output: int) -> Indices:
    """The readings at which the plant's own level is lost in the sensor's noise or bias."""
    readings = fit.problem.readings
    own = readings.of_outputs[output]
    bias = biases_in(fit.problem)[output]
    is_lost = fit.own_mean[own] - bias < max(fit.mixed.noise.sd[output], abs(bias))
    return own[is_lost & readings.is_counted[own]]


def _fall_steadily(changes: Array) -> bool:
    """By Student's test, which shows that even in a few."""
    if len(changes) < 2:
        return False
    by_chance = stdtrit(len(changes) - 1, 1 - _CHANCE) / math.sqrt(len(changes))
    return bool(-changes.mean() > max(_STEADY_FALL, by_chance) * changes.std(ddof=1))
