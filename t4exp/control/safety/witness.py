"""The ensemble that readings are judged against: each culture as it is if its sensor is at fault.

A filter follows a sensor that fails slowly, one small innovation after the other. So the witness is
simulated with no readings. It is the prior at first. Once the inputs have had the time to show
their effect, and if the readings still fit it, the filter's ensemble takes its place.
"""

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import Belief
from t4exp.control.safety.misses import FAR_SD, LEAST_SHARE, Miss, miss_of
from t4exp.control.safety.onset import Onset, timing_sd
from t4exp.settings import Array, Mask
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_DELAY_SD = 0.1  # of the delay, beyond what is assumed
_NARROWER = 0.9  # times its own spread, which a forecast must have to be worth taking
_WIDENING = 1.3  # of a forecast that was picked for having missed
_FURTHEST_SD = 2.5  # where the furthest scenario is taken to lie
_MOST_AVERAGED = 4  # readings
_CLIPPED_SD = 4.0
_GROWTH = 1.15  # of the level, which has the witness tested anew


class Witness:
    """It stands at the time of the latest result's sample, as the belief's filter does."""

    def __init__(self, belief: Belief) -> None:
        context = belief.context
        shape = (context.size, len(context.outputs))
        self._belief = belief
        self._forecaster = belief.filter.for_trials()
        delays_s = np.array([loop.scales.mean_delay_s for loop in context.channels.of_outputs])
        self._delay_sd_h = _DELAY_SD * delays_s / SECONDS_PER_HOUR
        self._testing_h = context.channels.delay_span_s / SECONDS_PER_HOUR
        self._onset = Onset(belief, self._forecaster, self._testing_h)
        self.ensemble = belief.now.copy()
        self._lead = np.zeros(shape)  # of a culture that is a little early
        self._lead_at_start = np.zeros(shape)
        self._renewed_h = np.zeros(context.size)
        self._has_learnt = np.zeros(context.size, bool)  # the filter, from readings since then
        self._is_from_onset = np.zeros(context.size, bool)
        self._count = np.zeros(shape, int)  # of the readings in the mean residual
        self._mean_residual = np.zeros(shape)
        self._tested_size = np.zeros(shape)  # the largest level so far
        self._tested_since_h = np.zeros(context.size)

    def move_on(self, sample: Sample, may_have_misled: Mask, is_urgent: Mask) -> Miss:
        """Return how the readings lie to it, after any renewal.

        None takes place where a sensor `may_have_misled` the filter.
        """
        forecast = self._belief.move_on(sample)
        is_first_move = self.ensemble.time_h == 0 and forecast.time_h > 0
        if is_first_move:  # A reading at hour 0 has shown the sensor's bias.
            is_urgent = np.ones_like(is_urgent)
        self._simulate()
        may_renew = np.asarray(~may_have_misled.any(axis=1))
        self._renew_where_due(forecast, sample, may_renew, is_urgent)
        miss = miss_of(self.ensemble, sample, self._belief)
        self._add_to_mean(miss)
        return miss

    def averaged(self, miss: Miss) -> Miss:
        """Return the miss of the latest few readings together, which has less of their noise."""
        variance = miss.sd**2 - miss.noise_sd**2 * (1 - 1 / self._count)
        return miss._replace(residual=self._mean_residual, sd=np.sqrt(variance))

    def lenient(self, miss: Miss) -> Miss:
        """Return a miss with the doubt that the model deserves before an alarm is raised.

        Models are worst in a steep rise, where a culture may be a little early or late.
        """
        widening = np.where(self._is_from_onset, _WIDENING, 1.0)[:, None]
        of_timing = timing_sd(self._lead, self._lead_at_start)
        sd = np.maximum(widening * miss.sd, self._sd_of_tail(miss))
        return miss.with_sd(np.hypot(sd, of_timing))

    def restore(self, has_misled: Mask) -> None:
        """Take back what the filter has learnt since the witness was new, for these sensors."""
        rows = np.flatnonzero(has_misled.any(axis=1) & self._has_learnt)
        if len(rows):
            self._onset.start_anew(rows)
            self._belief.forget(rows, self.ensemble.of_members(rows), self._renewed_h[rows])

    def note(self, shown: Sample) -> None:
        """Take in the sample that the filter is given."""
        self._has_learnt |= np.isfinite(shown.reading).any(axis=1)
        if shown.medium_changed:
            for own in (self.ensemble, self._onset.ensemble):
                own.state[:] = self._belief.context.simulator.emptied(own.state)

    def now(self) -> Ensemble:
        """Return it at the latest sample, which a late result lags behind."""
        ensemble = self.ensemble
        for later in self._belief.since_result:
            ensemble = self._forecaster.predicted(ensemble, later)
        return ensemble

    def _sd_of_tail(self, miss: Miss) -> Array:
        """A plant that saturates has a long tail of weak cultures, which the spread hides."""
        apart = self._belief.filter.expected(self.ensemble) - miss.expected[:, None]
        furthest = (np.sign(miss.residual)[:, None] * apart).max(axis=1)
        return np.hypot(furthest / _FURTHEST_SD, miss.noise_sd)

    def _renew_where_due(
        self, forecast: Ensemble, sample: Sample, may_renew: Mask, is_urgent: Mask
    ) -> None:
        """From the filter's present forecast, or from the one where a fault seems to begin."""
        own = miss_of(self.ensemble, sample, self._belief)
        since_onset, is_found = self._onset.move_on(forecast, sample, self._lead)
        now_h = np.full(len(may_renew), forecast.time_h)
        is_calm = self._onset.since_h == now_h
        is_due = is_calm & (self._is_tested(since_onset.size) | is_urgent.any(axis=1))
        has_run_away = ~np.isfinite(own.expected).all(axis=1)
        self._renew((may_renew & is_due) | has_run_away, forecast, now_h)

        has_followed = np.abs(own.residual) - np.abs(since_onset.residual) > LEAST_SHARE * own.size
        shows_more = has_followed & self.lenient(own).is_beyond(FAR_SD)
        is_narrower = since_onset.sd < _NARROWER * own.sd
        begins = may_renew & (is_found & is_narrower & ~shows_more).any(axis=1)
        self._renew(begins, self._onset.ensemble, self._onset.since_h)
        self._is_from_onset |= begins

    def _add_to_mean(self, miss: Miss) -> None:
        """An outlier is clipped, so that it does not stay in the mean for long."""
        is_read = np.isfinite(miss.residual)
        self._count = np.minimum(self._count + is_read, _MOST_AVERAGED)
        residual = miss.residual.clip(-_CLIPPED_SD * miss.sd, _CLIPPED_SD * miss.sd)
        step = (residual - self._mean_residual) / self._count
        self._mean_residual = np.where(is_read, self._mean_residual + step, self._mean_residual)

    def _renew(self, members: Mask, ensemble: Ensemble, since_h: Array) -> None:
        rows = np.flatnonzero(members)
        if len(rows):
            self.ensemble = self.ensemble.with_members(rows, ensemble.of_members(rows))
            self._renewed_h[rows] = since_h[rows]
            self._tested_since_h[rows] = ensemble.time_h
            self._is_from_onset[rows] = False
            self._lead_at_start[rows] = self._onset.lead_at_start[rows]
            self._count[rows] = 0
            self._has_learnt[rows] = since_h[rows] < ensemble.time_h

    def _simulate(self) -> None:
        for until in self._belief.passed:
            before = self._forecaster.drifted(self.ensemble, until)
            self.ensemble = self._forecaster.predicted(before, until)
            change = (self.ensemble.output - before.output).mean(axis=1)
            self._lead = change * np.minimum(self._delay_sd_h / until.elapsed_h, 1.0)

    def _is_tested(self, size: Array) -> Mask:
        """A sensor that is off by a factor shows only once the level has grown.

        The size is not the witness's own, as that of an unstable plant grows by itself.
        """
        time_h = self.ensemble.time_h
        has_grown = size > _GROWTH * self._tested_size
        self._tested_size = np.where(has_grown, size, self._tested_size)
        self._tested_since_h[has_grown.any(axis=1)] = time_h
        return time_h - self._tested_since_h > self._testing_h + ROUNDING_H
