"""What the readings and their residuals say of the sensor: its range, outliers and noise."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, SD_PER_MEDIAN_DEVIATION, is_outlier
from t4exp.fitting.logs.experiments import readings_of
from t4exp.fitting.readings import Readings, variance_inflation_of
from t4exp.lab.cells import ABOVE, BELOW, EXACT
from t4exp.lab.log import LabLog
from t4exp.settings import Array, Mask

_PRIOR_READINGS = 2  # as many as study.prior_noise_sd weighs
_PROPORTIONAL_SHARES = np.array([0.0, 0.2, 0.4, 0.6, 0.8, 0.9, 0.96, 0.99])  # of the variance
_LEAST_EVIDENCE = 4.0  # for any such share, in twice the logarithm of the likelihood
_REPEATS_OF_A_CAP = 3  # times those of the values next to it


@dataclass(frozen=True)
class Noise:
    """Its standard deviation has a constant part, and one in proportion to the level."""

    sd: float
    cv: float
    freedom: float  # the degrees of freedom of its estimate
    variance_inflation: float  # how many readings in a row say no more than one

    def at(self, level: Array) -> Array:
        """Return the standard deviation at each level."""
        return np.hypot(self.sd, self.cv * level)


def noise_of(readings: Readings, mean: Array, bias: float, used: float, prior_sd: float) -> Noise:
    """Return the noise around `mean`. `used` is how many parameters the readings had to settle."""
    counts = readings.is_counted
    residuals = (readings.measured - mean)[counts]
    level = mean[counts] - bias
    typical = root_mean_square(level) or 1.0
    shares = _PROPORTIONAL_SHARES[:, None]
    shapes = 1 - shares + shares * (level / typical) ** 2

    # The prior must not outweigh a very quiet sensor.
    prior_variance = min(prior_sd**2, 2 * np.mean(residuals**2) + 1e-6 * prior_sd**2)
    squares = (residuals**2 / shapes).sum(axis=1) + _PRIOR_READINGS * prior_variance
    costs = len(residuals) * np.log(squares) + np.log(shapes).sum(axis=1)
    best = int(costs.argmin()) if costs[0] - costs.min() > _LEAST_EVIDENCE else 0
    freedom = max(len(residuals) - used, 0.0) + _PRIOR_READINGS
    sd = math.sqrt(squares[best] / freedom)
    share = _PROPORTIONAL_SHARES[best]
    inflation = variance_inflation_of(residuals / np.sqrt(shapes[best]), readings.series[counts])
    return Noise(sd * math.sqrt(1 - share), sd * math.sqrt(share) / typical, freedom, inflation)


def root_mean_square(values: Array) -> float:
    """Return NaN if there are no values."""
    return float(np.sqrt(np.mean(values**2))) if len(values) else math.nan


def outliers_of(readings: Readings, mean: Array, least_sd: float) -> Mask:
    """Return the readings far from the fit and from their neighbours too."""
    from scipy.ndimage import median_filter

    residuals = readings.measured - mean
    usual = np.hstack([median_filter(residuals[own], 5, mode="mirror") for own in readings.parts])
    level = np.maximum(np.abs(mean), 0.05 * readings.size)
    sizes = np.abs(residuals)
    deviation = np.maximum(np.median(sizes), np.median(sizes / level) * level)
    limit = LIMIT_IN_ESTIMATED_SD * np.maximum(SD_PER_MEDIAN_DEVIATION * deviation, least_sd)
    return is_outlier(residuals, limit, usual) & (readings.sides == EXACT)


def with_caps(logs: Mapping[str, LabLog]) -> tuple[dict[str, LabLog], list[float]]:
    """Return the logs with bounds at the ends of the assay's range, and those ends.

    An end is a highest or lowest value that recurs as no other does.
    """
    readings = readings_of(logs.values())
    # A culture that rests at first, read by a coarse sensor, repeats its first value too.
    has_moved = [np.cumsum(log.readings != log.readings[0]) > 0 for log in logs.values()]
    is_telling = (readings.sides == EXACT) & np.concatenate(has_moved)
    distinct, counts = np.unique(readings.measured[is_telling], return_counts=True)
    capped = dict(logs)
    caps = []
    for side, inward in ((ABOVE, slice(None, None, -1)), (BELOW, slice(None))):
        if len(distinct) <= 3:
            break
        cap = float(distinct[inward][0])
        recurs = counts[inward][0] >= _REPEATS_OF_A_CAP * counts[inward][1:4].max()
        if not recurs or (side * (readings.measured - cap) > 0).any():
            continue
        caps.append(cap)
        for name, log in capped.items():
            is_at_cap = (log.readings == cap) & (log.bounds == EXACT)
            capped[name] = replace(log, bounds=np.where(is_at_cap, side, log.bounds))
    return capped, caps
