"""By how much a fit misses each culture."""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.readings import Readings
from t4exp.settings import Array, Indices

_LEAST_RESPONSE = 0.02  # of the range


class Misses(NamedTuple):
    """Two measures, each a root mean square for each culture."""

    of_range: Array  # as a share of the readings' range
    of_response: Array  # the logarithm of a factor; it also shows a dead culture at a low dose


def misses_of(fit: LogFit, mean: Array) -> Misses:
    """Return those of this mean of each reading. Outliers do not count."""
    readings = fit.pooled.problem.readings
    residuals = np.where(fit.is_outlier, 0.0, readings.residuals(mean))
    # A rounded reading that is met exactly is met by chance.
    errors = np.hypot(residuals, readings.rounding_sd[readings.outputs])
    of_range = _in_groups(errors / fit.yardsticks(readings, mean), readings.experiments)

    start, least = _starts_and_least_responses(readings, mean, residuals)[:, readings.outputs]
    measured = mean + residuals  # with the mean in the place of an outlier
    expected = _in_groups(mean - start, readings.series)
    read = _in_groups(measured - start, readings.series)
    responses = np.minimum(expected, read)[readings.series] + least
    return Misses(of_range, np.log1p(_in_groups(residuals / responses, readings.experiments)))


def _starts_and_least_responses(readings: Readings, mean: Array, residuals: Array) -> Array:
    """Of each output. A response is a move from the start, and none is taken as lost in noise."""
    found = []
    for size, step, own in zip(readings.sizes, readings.steps, readings.of_outputs, strict=True):
        firsts = mean[own][readings.times[own] == 0]
        start = np.median(firsts) if len(firsts) else 0.0
        successive_difference = np.median(np.abs(np.diff(residuals[own], prepend=0.0)))
        found.append((start, _LEAST_RESPONSE * size + 2 * successive_difference + step))
    return np.transpose(found)


def _in_groups(values: Array, groups: Indices) -> Array:
    """The root mean square in each."""
    return np.sqrt(np.bincount(groups, values**2) / np.bincount(groups))
