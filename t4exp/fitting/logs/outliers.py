"""The readings that a sensor seems to have got wrong."""

import numpy as np

from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, SD_PER_MEDIAN_DEVIATION, is_outlier
from t4exp.fitting.logs.noise import PRIOR_READINGS
from t4exp.fitting.readings import Readings
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask

_NEIGHBOURS = 5  # with the reading itself
_LOW_LEVEL = 0.05  # of the range
_NOISIER = 2.0  # times the others, from which on a series is judged by its own noise


def outliers_of(readings: Readings, mean: Array, yardsticks: Array, prior_sd: Array) -> Mask:
    """Return the readings far from the fit and from their neighbours too.

    `prior_sd` is that of each output's noise. The fewer readings there are, the less their own
    noise may be taken to fall short of it.
    """
    residuals = (readings.measured - mean) / yardsticks
    level = np.abs(mean) / yardsticks
    deviations = np.empty(len(readings))
    for own in readings.of_outputs:
        deviations[own] = _usual_deviations(np.abs(residuals[own]), level[own])
    for own in readings.of_series:
        of_series = np.median(np.abs(residuals[own]))
        if len(own) > _NEIGHBOURS and of_series > _NOISIER * np.median(deviations[own]):
            deviations[own] = np.maximum(deviations[own], of_series)

    counts = np.bincount(readings.outputs)
    least_sd = prior_sd * np.sqrt(PRIOR_READINGS / (PRIOR_READINGS + counts))
    # One step of a coarse sensor is no outlier, however rarely the readings take one.
    least_sd = np.maximum(least_sd, readings.rounding_sd) / readings.sizes
    sd = np.maximum(SD_PER_MEDIAN_DEVIATION * deviations, least_sd[readings.outputs])
    usual = np.hstack([_running_median(residuals[own]) for own in readings.of_series])
    return is_outlier(residuals, LIMIT_IN_ESTIMATED_SD * sd, usual) & (readings.sides == EXACT)


def _usual_deviations(sizes: Array, level: Array) -> Array:
    """The median at each level, whether the noise is constant or grows with the level."""
    # Controls may be read almost without noise, and outnumber the others.
    is_raised = level > _LOW_LEVEL
    if not is_raised.any():
        return np.full(len(sizes), np.median(sizes))
    is_high = level >= np.median(level[is_raised])
    constant = max(np.median(sizes), np.median(sizes[is_raised]))
    return np.maximum(constant, np.median(sizes[is_high] / level[is_high]) * level)


def _running_median(residuals: Array) -> Array:
    """In a series of very few, no reading is outvoted by copies of its neighbour."""
    from scipy.ndimage import median_filter

    return median_filter(residuals, _NEIGHBOURS, mode="reflect" if len(residuals) > 3 else "mirror")
