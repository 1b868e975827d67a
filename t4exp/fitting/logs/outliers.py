"""The readings that a sensor seems to have got wrong."""

import numpy as np

from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, SD_PER_MEDIAN_DEVIATION, is_outlier
from t4exp.fitting.logs.noise import PRIOR_READINGS
from t4exp.fitting.readings import Readings
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask


def outliers_of(readings: Readings, mean: Array, yardsticks: Array, prior_sd: Array) -> Mask:
    """Return the readings far from the fit and from their neighbours too.

    `prior_sd` is that of each output's noise. The fewer readings there are, the less their own
    noise may be taken to fall short of it.
    """
    from scipy.ndimage import median_filter

    residuals = (readings.measured - mean) / yardsticks
    level = np.maximum(np.abs(mean) / yardsticks, 0.05)
    usual = np.hstack(
        [median_filter(residuals[own], 5, mode="mirror") for own in readings.of_series]
    )
    counts = np.bincount(readings.outputs)
    least_sd = prior_sd * np.sqrt(PRIOR_READINGS / (PRIOR_READINGS + counts))
    sd = (least_sd / readings.sizes)[readings.outputs]
    for own in readings.of_outputs:
        sizes = np.abs(residuals[own])
        is_high = level[own] >= np.median(level[own])
        share = np.median((sizes / level[own])[is_high]) if is_high.any() else np.nan
        deviation = np.maximum(np.median(sizes), share * level[own])
        sd[own] = np.maximum(sd[own], SD_PER_MEDIAN_DEVIATION * deviation)
    return is_outlier(residuals, LIMIT_IN_ESTIMATED_SD * sd, usual) & (readings.sides == EXACT)
