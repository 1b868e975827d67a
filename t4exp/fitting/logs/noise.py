"""Each output's noise, from the residuals of a fit."""

import math
from typing import NamedTuple

import numpy as np

from t4exp.fitting.readings import Readings, root_mean_square, variance_inflation_of
from t4exp.settings import Array, Indices, Mask

PRIOR_READINGS = 2  # as many as study.prior_noise_sd weighs
_CONSTANT_SHARES = [1.0, 0.8, 0.6, 0.4, 0.2, 0.1, 0.04, 0.01]  # of the variance at a typical level
_EXACT_MISS = 0.01  # of a step
_MISFIT_INFLATION = 2.0
_LEAST_EVIDENCE = 4.0  # for any other than the first, in twice the logarithm of the likelihood


class Noise(NamedTuple):
    """Its standard deviation has a constant part, and one in proportion to the level.

    Each array has an entry for each output.
    """

    sd: Array
    cv: Array
    freedom: Array  # the degrees of freedom of its estimate
    variance_inflation: Array  # how many readings in a row say no more than one

    @property
    def shows_misfit(self) -> bool:
        """Whether the residuals run in such streaks that the model must lack something."""
        return bool(self.variance_inflation.max() > _MISFIT_INFLATION)

    def at(self, levels: Array, outputs: Indices) -> Array:
        """Return the standard deviation at levels of these outputs."""
        return np.hypot(self.sd[outputs], self.cv[outputs] * levels)

    def freedom_of_parts(self, levels: Array, output: int) -> Array:
        """Return what the readings at these levels settle of `sd` and of `cv`, as freedom.

        Each part can stand in for the other, so by Fisher's information it has less than all.
        """
        freedom = self.freedom[output] / self.variance_inflation[output]
        if not self.cv[output]:
            return np.full(2, freedom)
        constant_shares = (self.sd[output] / self.at(levels, np.array(output))) ** 2
        shares = np.array([constant_shares, 1 - constant_shares])
        information = shares @ shares.T / len(levels)
        return freedom * np.linalg.det(information) / np.diag(information)[::-1]


def noise_of(readings: Readings, mean: Array, bias: Array, used: float, prior_sd: Array) -> Noise:
    """Return the noise around `mean`. `used` is how many parameters the readings had to settle.

    `bias` and `prior_sd` have an entry for each output.
    """
    is_telling = shows_noise(readings, mean)
    found = []
    for output, own in enumerate(readings.of_outputs):
        own = own[is_telling[own]]
        own_used = used * len(own) / max(readings.is_counted.sum(), 1)
        level = mean[own] - bias[output]
        measured = readings.measured[own] - bias[output]
        sd, *rest = _of_output(measured, level, readings.series[own], own_used, prior_sd[output])
        # Residuals may hide it: a control always rounds to 0, and a few plateaus fit exactly.
        if not is_met_exactly(readings.measured[own], mean[own], used, readings.steps[output]):
            sd = max(sd, readings.rounding_sd[output])
        found.append((sd, *rest))
    return Noise(*np.transpose(found))


def shows_noise(readings: Readings, mean: Array) -> Mask:
    """Return the readings that count for it. An expected 0 says nothing of other low levels."""
    is_idle = (readings.measured == 0) & (np.abs(mean) < readings.gaps / 2)
    return readings.is_counted & ~is_idle


def is_met_exactly(measured: Array, mean: Array, used: float, step: float) -> bool:
    """Return whether the mean meets more levels than `used` values could, as in a simulated log."""
    has_enough_levels = np.count_nonzero(np.unique(measured)) > used + 1
    miss = root_mean_square(measured - mean)
    return bool(has_enough_levels and miss < _EXACT_MISS * step)


def _of_output(
    measured: Array, level: Array, series: Indices, used: float, prior_sd: float
) -> tuple[float, float, float, float]:
    if not len(measured):  # Each reading is only a bound.
        return prior_sd, 0.0, PRIOR_READINGS, 1.0
    residuals = measured - level
    typical = root_mean_square(level) or 1.0
    shares = _constant_shares(measured / typical, level / typical)[:, None]
    shapes = shares + (1 - shares) * (level / typical) ** 2

    # The prior must not outweigh a very quiet sensor.
    prior_variance = min(prior_sd**2, 2 * np.mean(residuals**2) + 1e-6 * prior_sd**2)
    squares = (residuals**2 / shapes).sum(axis=1) + PRIOR_READINGS * prior_variance
    costs = len(residuals) * np.log(squares) + np.log(shapes).sum(axis=1)
    best = int(costs.argmin()) if costs[0] - costs.min() > _LEAST_EVIDENCE else 0
    freedom = max(len(residuals) - used, 0.0) + PRIOR_READINGS
    sd = math.sqrt(squares[best] / freedom)
    share = shares[best, 0]
    inflation = variance_inflation_of(residuals / np.sqrt(shapes[best]), series)
    return sd * math.sqrt(share), sd * math.sqrt(1 - share) / typical, freedom, inflation


def _constant_shares(measured: Array, level: Array) -> Array:
    """Those to try. They go on by decades, to below the least level that is not just 0."""
    sizes = np.maximum(np.abs(measured), np.abs(level))[(measured != 0) & (level != 0)]
    least_share = max(sizes.min(initial=1.0), 1e-100) ** 2
    if least_share > _CONSTANT_SHARES[-1]:
        return np.array(_CONSTANT_SHARES)
    return np.append(_CONSTANT_SHARES, 10.0 ** -np.arange(3, 3 - math.log10(least_share)))


def yardsticks(readings: Readings, mean: Array, knees: Array) -> Array:
    """Return the size against which each residual is judged: the range of its output's readings.

    Where those span decades, a small level is its own measure, down to that output's `knees`.
    """
    sizes = readings.sizes[readings.outputs]
    of_level = np.fmin(np.fmax(sizes, np.abs(mean)), 3 * np.hypot(mean, knees[readings.outputs]))
    return np.where(readings.spans_decades[readings.outputs], of_level, sizes)


def knees_of(sd: Array, cv: Array) -> Array:
    """Return the level at which the two parts of the noise are equal; infinity if one is 0."""
    with np.errstate(divide="ignore"):
        return sd / cv
