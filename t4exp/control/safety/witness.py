"""The ensemble that readings are judged against: each culture as it is if its sensor is at fault.

A filter follows a sensor that fails slowly, one small innovation after the other. So the witness is
simulated with no readings. It is the prior at first. Once the inputs have had the time to show
their effect, and if the readings still fit it, the filter's ensemble takes its place.
"""

from typing import NamedTuple

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import Belief
from t4exp.settings import Array, Mask
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_LEAST_SHARE = 0.1  # of the level; no model is better than that
_SUDDEN_SD = 3.5  # against the filter's forecast
_SKEW_RANGE = (0.4, 2.5)
_DELAY_SD = 0.1  # of the delay, beyond what is assumed
_GROWTH = 1.15  # of the level, which has the witness tested anew


class Miss(NamedTuple):
    """How readings lie to an ensemble's forecast. Each has the shape (members, outputs)."""

    expected: Array
    residual: Array
    sd: Array
    noise_sd: Array
    size: Array  # of the forecast, which shares are of
    size_of_reading: Array

    def is_beyond(self, limit_sd: float, share: float = _LEAST_SHARE) -> Mask:
        """Return which readings miss by so many standard deviations, and by this share."""
        return np.abs(self.residual) > np.maximum(limit_sd * self.sd, share * self.size)

    def with_sd(self, sd: Array) -> "Miss":
        """Return the same against another standard deviation."""
        return self._replace(sd=sd)


class Witness:
    """It stands at the time of the latest result's sample, as the belief's filter does.

    `timing_sd` is that of the level, if a culture is a little early or late. Models are worst in a
    steep rise.
    """

    def __init__(self, belief: Belief) -> None:
        context = belief.context
        shape = (context.size, len(context.outputs))
        self._belief = belief
        self._forecaster = belief.filter.for_trials()
        self._loops = context.channels.of_outputs
        delays_s = np.array([loop.scales.mean_delay_s for loop in self._loops])
        self._delay_sd_h = _DELAY_SD * delays_s / SECONDS_PER_HOUR
        self._testing_h = context.channels.delay_span_s / SECONDS_PER_HOUR
        self.ensemble = belief.now.copy()
        self.timing_sd = np.zeros(shape)
        self._renewed_h = np.zeros(context.size)
        self._has_learnt = np.zeros(context.size, bool)  # the filter, from readings since then
        self._tested_size = np.zeros(shape)  # the largest level so far
        self._tested_since_h = np.zeros(context.size)

    def move_on(self, sample: Sample, may_renew: Mask, is_urgent: Mask) -> Miss:
        """Return how the readings lie to it.

        Members that `may_renew` take the filter's forecast first, if their witness has been tested
        for long enough, if it `is_urgent`, or if a fault seems to begin with this reading.
        """
        forecast = self._belief.move_on(sample)
        self._simulate()
        own = self._miss_of(self.ensemble, sample)
        is_due = self._is_tested(own) | is_urgent | self._is_sudden(own, forecast, sample)
        has_run_away = ~np.isfinite(own.expected).all(axis=1)
        rows = np.flatnonzero((may_renew & is_due) | has_run_away)
        if not len(rows):
            return own
        self.ensemble = self.ensemble.with_members(rows, forecast.of_members(rows))
        self._renewed_h[rows] = forecast.time_h
        self._tested_since_h[rows] = forecast.time_h
        self._has_learnt[rows] = False
        return self._miss_of(self.ensemble, sample)

    def restore(self, members: Mask) -> None:
        """Take back what the filter has learnt from these members since their witness was new."""
        rows = np.flatnonzero(members & self._has_learnt)
        if len(rows):
            self._belief.forget(rows, self.ensemble.of_members(rows), self._renewed_h[rows])

    def note(self, shown: Sample) -> None:
        """Take in the sample that the filter is given."""
        self._has_learnt |= np.isfinite(shown.reading).any(axis=1)
        if shown.medium_changed:
            self.ensemble.state[:] = self._belief.context.simulator.emptied(self.ensemble.state)

    def now(self) -> Ensemble:
        """Return it at the latest sample, which a late result lags behind."""
        ensemble = self.ensemble
        for later in self._belief.since_result:
            ensemble = self._forecaster.predicted(ensemble, later)
        return ensemble

    def _simulate(self) -> None:
        for until in self._belief.passed:
            before = self._forecaster.drifted(self.ensemble, until)
            self.ensemble = self._forecaster.predicted(before, until)
            change = (self.ensemble.output - before.output).mean(axis=1)
            self.timing_sd = np.abs(change) * np.minimum(self._delay_sd_h / until.elapsed_h, 1.0)

    def _is_tested(self, own: Miss) -> Mask:
        """A sensor that is off by a factor shows only once the level has grown."""
        time_h = self.ensemble.time_h
        has_grown = own.size > _GROWTH * self._tested_size
        self._tested_size = np.where(has_grown, own.size, self._tested_size)
        self._tested_since_h[has_grown.any(axis=1)] = time_h
        return time_h - self._tested_since_h > self._testing_h + ROUNDING_H

    def _is_sudden(self, own: Miss, forecast: Ensemble, sample: Sample) -> Mask:
        """The filter's narrower forecast shows a fault best, unless it has followed it already."""
        miss = self._miss_of(forecast, sample)
        has_followed = np.abs(own.residual) - np.abs(miss.residual) > _LEAST_SHARE * own.size
        return np.asarray((miss.is_beyond(_SUDDEN_SD) & ~has_followed).any(axis=1))

    def _miss_of(self, ensemble: Ensemble, sample: Sample) -> Miss:
        of_scenarios = self._forecaster.expected(ensemble)
        expected = of_scenarios.mean(axis=1)
        level = ensemble.output.mean(axis=1)
        noise_sd = self._forecaster.noise_sd(level) / np.sqrt(sample.replicates)
        residual = sample.reading - expected
        size = self._size_of(level)
        size_of_reading = self._size_of(level + residual)
        # Cultures differ by factors, so their spread is less below the forecast than above it.
        skew = np.nan_to_num(size_of_reading / size, nan=1.0).clip(*_SKEW_RANGE)
        sd = np.sqrt(skew * of_scenarios.var(axis=1, ddof=1) + noise_sd**2)
        return Miss(expected, residual, sd, noise_sd, size, size_of_reading)

    def _size_of(self, levels: Array) -> Array:
        by_output = zip(self._loops, levels.T, strict=True)
        return np.column_stack([loop.scales.size_of(own) for loop, own in by_output])
