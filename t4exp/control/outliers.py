"""The one rule for outliers, in the estimator, among replicates and in a fit.

It is Hampel's identifier (1974) on residuals: a reading is an outlier if it lies far from what was
expected, unless its neighbours lie there too. Then the expectation is wrong, and not the reading.
"""

import numpy as np

from t4exp.settings import Array, Mask

# For a standard deviation that is itself estimated from the readings, and may be too small.
LIMIT_IN_ESTIMATED_SD = 6.0
SD_PER_MEDIAN_DEVIATION = 1.4826  # of normal noise
_CONFIRMING_SHARE = 1 / 3  # of a residual, that its neighbours must show, and half of the limit


def is_outlier(residual: Array, limit: Array | float, of_neighbours: Array | float = 0.0) -> Mask:
    """Return which residuals pass the limit alone. All arguments have one unit, and broadcast.

    `of_neighbours` is the residual that is usual around each. NaN is no outlier.
    """
    size = np.abs(residual)
    confirming = np.maximum(_CONFIRMING_SHARE * size, limit / 2)
    return (size > limit) & (np.sign(residual) * of_neighbours < confirming)
