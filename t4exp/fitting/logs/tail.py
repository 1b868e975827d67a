"""Finds that what a fit over decades takes for a floor of noise is a course that it misses."""

import math

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.fitting.readings import FAR_SMALLER, places_of
from t4exp.settings import Array, Indices, Mask

_POOR_FACTOR = 2.0  # by which a quarter of the least readings are missed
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
    low, excesses = _under_the_floor(fit, output)
    reaches_far_down = (readings.measured[low] < FAR_SMALLER * measured.max()).any()
    if not reaches_far_down or (measured < 0).any():  # A negative reading shows a true floor.
        return False
    misses = np.abs(np.log(readings.measured[low] / np.maximum(fit.own_mean[low], 1e-100)))
    is_missed = np.percentile(misses, 75) > math.log(_POOR_FACTOR)
    is_pair = (np.diff(low) == 1) & (np.diff(readings.series[low]) == 0)
    return bool(is_missed) and _run_smoothly(np.log(excesses), is_pair)


def _under_the_floor(fit: LogFit, output: int) -> tuple[Indices, Array]:
    """The readings above a level of the plant that is lost in noise or bias; and by how much."""
    readings = fit.problem.readings
    own = readings.of_outputs[output]
    bias = biases_in(fit.problem)[output]
    levels = np.maximum(fit.own_mean[own] - bias, 0.0)
    excesses = readings.measured[own] - levels
    is_lost = levels < max(fit.mixed.noise.sd[output], abs(bias))
    counts = is_lost & readings.is_counted[own] & (excesses > 0)
    return own[counts], excesses[counts]


def _run_smoothly(values: Array, is_pair: Mask) -> bool:
    """By von Neumann's ratio (1941), less the mean change, so that a short trend shows too."""
    changes = np.diff(values)[is_pair]
    if len(changes) < 2 or not changes.any():
        return False
    # Each stretch has its own mean, since a well may have its own background.
    stretches = [values[own] for own in places_of(np.append(0, np.cumsum(~is_pair)))]
    variance = np.concatenate([own - own.mean() for own in stretches if len(own) > 1]).var()
    autocorrelation = 1 - changes.var(ddof=1) / 2 / variance
    by_chance = _ONE_SIDED_SD / math.sqrt(len(changes))
    return bool(autocorrelation > max(_SMOOTH_AUTOCORRELATION, by_chance))
