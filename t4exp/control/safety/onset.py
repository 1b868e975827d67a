"""Finds where a fault begins, by the cumulative sum of Page (1954).

The residuals are those of the filter's forecast as it was when the sum left 0, with no readings
since. The filter itself would follow a small step before the sum could grow.
"""

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble, Filter
from t4exp.control.estimator import Belief
from t4exp.control.safety.misses import Miss, miss_of
from t4exp.settings import Array, Indices, Mask

_ALLOWANCE_SD = 1.5
_THRESHOLD_SD = 2.0  # So one reading must miss by 3.5, or each of two by 2.5.


def timing_sd(lead: Array, lead_at_start: Array) -> Array:
    """Return how far a forecast is off if the culture is a little early or late.

    `lead` is by how much an early culture is ahead. A forecast that began from readings has taken
    in the lead at its start.
    """
    return np.minimum(np.abs(lead), np.abs(lead - lead_at_start))


class Onset:
    """`ensemble` is each member's forecast from `since_h`. A sum lasts `within_h` at most."""

    def __init__(self, belief: Belief, forecaster: Filter, within_h: float) -> None:
        shape = (belief.context.size, len(belief.context.outputs))
        self._belief = belief
        self._forecaster = forecaster
        self._within_h = within_h
        self.ensemble = belief.now.copy()
        self.since_h = np.zeros(belief.context.size)
        self.lead_at_start = np.zeros(shape)
        self._last_lead = np.zeros(shape)
        self._sums = np.zeros((2, *shape))  # up, down

    def move_on(self, forecast: Ensemble, sample: Sample, lead: Array) -> tuple[Miss, Mask]:
        """Return how the readings lie to the ensemble, and for which sensors a fault seems on."""
        self._sums[:, forecast.time_h - self.since_h > self._within_h] = 0.0
        is_running = np.asarray(self._sums.any(axis=(0, 2)))
        rows = np.flatnonzero(is_running)
        running = self.ensemble.of_members(rows)
        self.ensemble = forecast.copy()
        if len(rows):
            for until in self._belief.passed:
                drifted = self._forecaster.drifted(running, until)
                running = self._forecaster.predicted(drifted, until.of_members(rows))
            self.ensemble = forecast.with_members(rows, running)
        self.since_h = np.where(is_running, self.since_h, forecast.time_h)
        self.lead_at_start = np.where(is_running[:, None], self.lead_at_start, self._last_lead)
        self._last_lead = lead

        miss = miss_of(self.ensemble, sample, self._belief)
        normalised = miss.residual / np.hypot(miss.sd, timing_sd(lead, self.lead_at_start))
        sums = np.maximum(self._sums + np.array([normalised, -normalised]) - _ALLOWANCE_SD, 0.0)
        self._sums = np.where(np.isfinite(normalised), sums, self._sums)
        is_found = (sums > _THRESHOLD_SD).any(axis=0) & miss.is_beyond(_ALLOWANCE_SD)
        self._sums[:, is_found.any(axis=1)] = 0.0
        return miss, is_found

    def start_anew(self, rows: Indices) -> None:
        """Drop these members' sums, and so their ensembles."""
        self._sums[:, rows] = 0.0
