"""Finds where a fault begins, by the cumulative sum of Page (1954).

The residuals are those of the filter's forecast as it was when the sum left 0, with no readings
since. The filter itself would follow a small step before the sum could grow.
"""

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble, Filter
from t4exp.control.estimator import Belief
from t4exp.control.safety.misses import Miss, miss_of
from t4exp.settings import Array, Mask

_ALLOWANCE_SD = 1.5
_THRESHOLD_SD = 2.0  # So one reading must miss by 3.5, or each of two by 2.5.


class Onset:
    """`ensemble` is each member's forecast from `since_h`. A sum lasts `within_h` at most."""

    def __init__(self, belief: Belief, forecaster: Filter, within_h: float) -> None:
        self._belief = belief
        self._forecaster = forecaster
        self._within_h = within_h
        self.ensemble = belief.now.copy()
        self.since_h = np.zeros(belief.context.size)
        self._sums = np.zeros((2, belief.context.size, len(belief.context.outputs)))  # up, down

    def move_on(self, forecast: Ensemble, sample: Sample, model_sd: Array) -> tuple[Miss, Mask]:
        """Return how the readings lie to the ensemble, and for which sensors a fault seems on.

        `model_sd` is how far the model may be off beyond the ensemble's spread.
        """
        self._sums[:, forecast.time_h - self.since_h > self._within_h] = 0.0
        is_running = self._sums.any(axis=(0, 2))
        rows = np.flatnonzero(is_running)
        running = self.ensemble.of_members(rows)
        self.ensemble = forecast.copy()
        if len(rows):
            for until in self._belief.passed:
                drifted = self._forecaster.drifted(running, until)
                running = self._forecaster.predicted(drifted, until.of_members(rows))
            self.ensemble = forecast.with_members(rows, running)
        self.since_h = np.where(is_running, self.since_h, forecast.time_h)

        miss = miss_of(self.ensemble, sample, self._belief)
        normalised = miss.residual / np.hypot(miss.sd, model_sd)
        sums = np.maximum(self._sums + np.array([normalised, -normalised]) - _ALLOWANCE_SD, 0.0)
        self._sums = np.where(np.isfinite(normalised), sums, self._sums)
        is_found = (sums > _THRESHOLD_SD).any(axis=0) & miss.is_beyond(_ALLOWANCE_SD)
        self._sums[:, is_found.any(axis=1)] = 0.0
        return miss, is_found
