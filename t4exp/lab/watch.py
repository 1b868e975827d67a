"""An estimator that runs beside any controller, to forecast and to judge the readings."""

import statistics
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import Belief
from t4exp.control.outliers import LIMIT_IN_ESTIMATED_SD, SD_PER_MEDIAN_DEVIATION, is_outlier
from t4exp.lab.cells import EXACT
from t4exp.lab.doubt import Doubt, Weighed
from t4exp.settings import Array

Replicates = Sequence[tuple[float, int]]  # of one culture at one time: each value, and its bound


class Watch:
    """Follows a batch of cultures. The belief may be the controller's own."""

    def __init__(self, belief: Belief) -> None:
        self.belief = belief
        self.doubts = [Doubt(belief.settings.surprise_sd) for _ in range(belief.context.size)]
        # The cultures whose last reading was no good one, as they would be with none since.
        self._blind_rows = np.empty(0, int)
        self._blind = belief.now.of_members(self._blind_rows)

    def weigh(self, unread: Sample, readings: Sequence[Replicates], advised: Array) -> Sample:
        """Take in one visit, and return its sample with one reading for each culture's replicates.

        `unread` is that sample with no reading, and `advised` the advice that led up to it.
        """
        blind = self._blind_forecast(unread)
        expected = self.belief.filter.expected(blind).mean(axis=1).ravel().tolist()
        counted = [
            self._counted(own, level, doubt, unread.time_h)
            for own, level, doubt in zip(readings, expected, self.doubts, strict=True)
        ]
        means = np.array([sum(own) / len(own) if own else np.nan for own in counted])
        counts = np.array([len(own) or 1 for own in counted])
        replicates = int(counts[0]) if np.ptp(counts) == 0 else counts[:, None]
        sample = replace(unread, reading=means[:, None], replicates=replicates)
        self.belief.update(sample)

        is_blind = np.isin(np.arange(len(means)), self._blind_rows)
        innovations = self.belief.filter.normalised_innovation[:, 0]
        columns = (means, innovations, expected, sample.last_move[:, 0], advised)
        for row, numbers in enumerate(np.transpose(columns).tolist()):
            if counted[row]:
                is_blind[row] = not self.doubts[row].judge(Weighed(sample.time_h, *numbers))
                if sample.time_h > 0 and not self.belief.filter.used[row, 0]:
                    self.doubts[row].outlying_reading_h.append(sample.time_h)
        self._blind_rows = np.flatnonzero(is_blind)
        self._blind = blind.of_members(self._blind_rows)
        if sample.medium_changed:
            self._blind.state[:] = self.belief.context.simulator.emptied(self._blind.state)
        return sample

    def overruled(self, amplitudes: Array) -> Array:
        """Return the amplitudes, but the last trusted one for each culture that is in doubt."""
        trusted = np.array([doubt.trusted_amplitude for doubt in self.doubts], float)
        return np.where(np.isnan(trusted), amplitudes, trusted)

    def _blind_forecast(self, unread: Sample) -> Ensemble:
        rows = self._blind_rows
        forecast = self.belief.move_on(unread)
        if not len(rows):
            return forecast.copy()
        own = self.belief.filter.predicted(self._blind, unread.of_members(rows))
        return forecast.with_members(rows, own)

    def _counted(
        self, replicates: Replicates, expected: float, doubt: Doubt, time_h: float
    ) -> list[float]:
        """The exact values; with none, the bounds that the forecast lies on the wrong side of."""
        values = [value for value, bound in replicates if bound == EXACT]
        values = values or [value for value, bound in replicates if bound * (value - expected) > 0]
        if len(values) < 2:
            return values

        if len(values) == 2:  # The forecast decides between them.
            centre = statistics.median([*values, expected])
            spread = 0.0
        else:
            centre = statistics.median(values)
            deviation = statistics.median(abs(value - centre) for value in values)
            spread = SD_PER_MEDIAN_DEVIATION * deviation
        sd = max(float(self.belief.filter.noise_sd(np.array(centre))), spread)
        is_far = is_outlier(np.subtract(values, centre), LIMIT_IN_ESTIMATED_SD * sd)
        if is_far.all() or not is_far.any():
            return values
        doubt.outlying_replicate_h.append(time_h)
        return np.array(values)[~is_far].tolist()
