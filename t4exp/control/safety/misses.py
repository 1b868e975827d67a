"""How readings lie to an ensemble's forecast."""

from typing import NamedTuple

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import Belief
from t4exp.settings import Array, Mask

FAR_SD = 3.0
LEAST_SHARE = 0.1  # of the level; no model is better than that
_SKEW_RANGE = (0.4, 2.5)


class Miss(NamedTuple):
    """Each has the shape (members, outputs)."""

    expected: Array
    residual: Array
    sd: Array
    noise_sd: Array
    size: Array  # of the forecast, which shares are of
    size_of_reading: Array

    def is_beyond(self, limit_sd: float, share: float = LEAST_SHARE) -> Mask:
        """Return which readings miss by so many standard deviations, and by this share."""
        return np.abs(self.residual) > np.maximum(limit_sd * self.sd, share * self.size)

    def with_sd(self, sd: Array) -> "Miss":
        """Return the same against another standard deviation."""
        return self._replace(sd=sd)


def miss_of(ensemble: Ensemble, sample: Sample, belief: Belief) -> Miss:
    """Return that of a sample's readings, for any ensemble of this belief's cultures."""

    def size_of(levels: Array) -> Array:
        by_output = zip(belief.context.channels.of_outputs, levels.T, strict=True)
        return np.column_stack([loop.scales.size_of(own) for loop, own in by_output])

    of_scenarios = belief.filter.expected(ensemble)
    expected = of_scenarios.mean(axis=1)
    level = ensemble.output.mean(axis=1)
    noise_sd = belief.filter.noise_sd(level) / np.sqrt(sample.replicates)
    residual = sample.reading - expected
    size = size_of(level)
    size_of_reading = size_of(level + residual)
    # Cultures differ by factors, so their spread is less below the forecast than above it.
    skew = np.nan_to_num(size_of_reading / size, nan=1.0).clip(*_SKEW_RANGE)
    sd = np.sqrt(skew * of_scenarios.var(axis=1, ddof=1) + noise_sd**2)
    return Miss(expected, residual, sd, noise_sd, size, size_of_reading)
