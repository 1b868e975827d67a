"""Finds that what a fit over decades takes for a floor of noise is a course that it misses."""

import math

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.settings import Array, Indices, Mask

_POOR_FACTOR = 2.0  # by which a quarter of the least readings are missed
_FAR_SMALLER = 1e-3  # than the largest reading
_SMOOTH_AUTOCORRELATION = 0.5
_ONE_SIDED_SD = 1.65


def doubt_of_tail(fit: LogFit) -> str | None:
    """Return that it misses an output's least readings, if those are no noise; or None."""
    for output in range(len(fit.problem.output_names)):
        if _misses_a_tail(fit, output):
            return (
                f"it misses the least readings{fit.problem.which(output)} by more than a factor of"
                f" {_POOR_FACTOR:g}, and they run too smoothly to be noise. The likely cause is a"
                " slow tail or regrowth that this plant cannot make"
            )
    return None


def _misses_a_tail(fit: LogFit, output: int) -> bool:
    readings = fit.problem.readings
    measured = readings.measured[readings.of_outputs[output]]
    low = _under_the_floor(fit, output)
    spans_decades = (readings.measured[low] < _FAR_SMALLER * measured.max()).any()
    if not spans_decades or (measured < 0).any():  # A negative reading shows a true floor.
        return False
    logarithms = np.log(readings.measured[low])
    is_pair = (np.diff(low) == 1) & (np.diff(readings.series[low]) == 0)
    misses = np.abs(logarithms - np.log(np.maximum(fit.own_mean[low], 1e-300)))
    is_missed = np.percentile(misses, 75) > math.log(_POOR_FACTOR)
    return bool(is_missed) and _run_smoothly(logarithms, is_pair)


def _under_the_floor(fit: LogFit, output: int) -> Indices:
    """The positive readings at which the plant's level is lost in the sensor's noise or bias."""
    readings = fit.problem.readings
    own = readings.of_outputs[output]
    bias = biases_in(fit.problem)[output]
    is_lost = fit.own_mean[own] - bias < max(fit.mixed.noise.sd[output], abs(bias))
    return own[is_lost & readings.is_counted[own] & (readings.measured[own] > 0)]


def _run_smoothly(values: Array, is_pair: Mask) -> bool:
    """By von Neumann's ratio (1941), less the mean change, so that a short trend shows too."""
    changes = np.diff(values)[is_pair]
    if len(changes) < 2 or not changes.any():
        return False
    autocorrelation = 1 - changes.var(ddof=1) / 2 / values.var()
    by_chance = _ONE_SIDED_SD / math.sqrt(len(changes))
    return bool(autocorrelation > max(_SMOOTH_AUTOCORRELATION, by_chance))
