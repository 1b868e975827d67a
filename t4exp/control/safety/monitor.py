"""Judges readings against what the model and its prior allow.

A filter follows a sensor that fails slowly, one small innovation after the other. So readings are
judged against a witness: an ensemble that is simulated with no readings, and is what the culture
would be if the sensor were at fault. It is the prior at first. Once the inputs have had the time to
show their effect, and if the readings still fit it, the filter's ensemble takes its place.
"""

from typing import NamedTuple

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.ensemble import Ensemble
from t4exp.control.estimator import DOUBTED_SD, Belief
from t4exp.control.safety.history import History
from t4exp.settings import Array, Mask
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR

_SUDDEN_SD = 3.5  # against the filter's forecast
_FAR_SD = 3.0  # against the witness, as are the next two
_FITTING_SD = 2.0
_LEAST_SHARE_IN_REPEATS = 0.03
_LEAST_SHARE = 0.1  # of the level; no model is better than that
_SKEW_RANGE = (0.4, 2.5)
_DELAY_SD = 0.1  # of the delay, beyond what is assumed; models are worst in a steep rise
_GROWTH = 1.15
_TELLING_SHARE = 0.75  # of the level at which a fault has shown
_TELLING_SD = 4.0
_CONFIRMING = 2  # far readings in a row, on one side. One alone is an outlier.
_LASTING = 5  # suspect readings in one spell, which say as much
_AGREEING = 3  # readings in a row that must fit again


class Miss(NamedTuple):
    """How readings lie to an ensemble's forecast. Each has the shape (members, outputs)."""

    expected: Array
    residual: Array
    sd: Array
    noise_sd: Array
    size: Array  # of the forecast, which shares are of
    size_of_reading: Array

    @property
    def is_beyond_noise(self) -> Mask:
        """Which readings miss by more than the sensor's noise alone explains."""
        return self._replace(sd=self.noise_sd).is_beyond(DOUBTED_SD)

    def is_beyond(self, limit_sd: float, share: float = _LEAST_SHARE) -> Mask:
        """Return which readings miss by so many standard deviations, and by this share."""
        return np.abs(self.residual) > np.maximum(limit_sd * self.sd, share * self.size)


class Monitor:
    """Follows the sensors of a batch. Masks have the shape (members, outputs).

    Readings that depart from the witness are still used, as the culture may have changed. Those of
    a sensor that has failed are not.
    """

    def __init__(self, belief: Belief, factor_max: float) -> None:
        context = belief.context
        shape = (context.size, len(context.outputs))
        self._belief = belief
        self._forecaster = belief.filter.for_trials()
        self._largest_share = 1 - 1 / factor_max
        self._renewed_every_h = context.channels.delay_span_s / SECONDS_PER_HOUR
        delays_s = np.array([loop.scales.mean_delay_s for loop in context.channels.of_outputs])
        self._delay_sd_h = _DELAY_SD * delays_s / SECONDS_PER_HOUR
        self._timing_sd = np.zeros(shape)  # of the level, if the culture is that early or late
        self.history = History(shape)
        self.witness = belief.now.copy()  # at the time of the latest result's sample
        self._renewed_h = np.zeros(context.size)
        self._has_learnt = np.zeros(context.size, bool)  # the filter, from readings since then
        self._tested_h = np.zeros(
            context.size
        )  # since which it has been tested at the present size
        self._tested_size = np.zeros(shape)
        self.is_suspect = np.zeros(shape, bool)  # by its latest reading
        self.is_distrusted = np.zeros(shape, bool)  # that reading
        self.departs = np.zeros(shape, bool)
        self.has_failed = np.zeros(shape, bool)
        self.since_h = np.zeros(shape)  # of the first reading that did not fit
        self.expected = np.zeros(shape)  # for the latest reading
        self._far_run = np.zeros(shape, int)  # with the sign of their side
        self._suspect_count = np.zeros(shape, int)  # in the present spell
        self._fault_share = np.zeros(shape)  # by which the faulty readings have missed
        self._fault_size = np.zeros(shape)  # the largest level at which they did
        self._usable_run = np.zeros(shape, int)
        self._fitting_run = np.zeros(shape, int)

    @np.errstate(all="ignore")  # With no readings to hold it, a witness may run away.
    def judge(self, sample: Sample) -> Mask:
        """Return which of this sample's readings must count as missing."""
        forecast = self._belief.move_on(sample)
        self._move_on()
        self._renew(forecast, sample)
        miss = self._miss_of(self.witness, sample)
        is_read = np.isfinite(sample.reading)
        self.history.note(sample.time_h, sample.reading, miss.noise_sd)
        had_failed = self.has_failed
        self._classify(miss, is_read)

        rows = np.flatnonzero((self.has_failed & ~had_failed).any(axis=1) & self._has_learnt)
        if len(rows):  # The estimate may have followed the fault before that showed.
            self._belief.forget(rows, self.witness.of_members(rows), self._renewed_h[rows])
        if sample.medium_changed:
            self.witness.state[:] = self._belief.context.simulator.emptied(self.witness.state)
        self._has_learnt |= (is_read & ~self.is_distrusted).any(axis=1)
        return is_read & self.is_distrusted

    def witness_now(self) -> Ensemble:
        """Return the witness at the latest sample, which a late result lags behind."""
        witness = self.witness
        for later in self._belief.since_result:
            witness = self._forecaster.predicted(witness, later)
        return witness

    def _move_on(self) -> None:
        for until in self._belief.passed:
            before = self._forecaster.drifted(self.witness, until)
            self.witness = self._forecaster.predicted(before, until)
            change = (self.witness.output - before.output).mean(axis=1)
            self._timing_sd = np.abs(change) * np.minimum(self._delay_sd_h / until.elapsed_h, 1.0)

    def _renew(self, forecast: Ensemble, sample: Sample) -> None:
        """Put the filter's forecast in the witness's place, unless a fault may have touched it."""
        own = self._miss_of(self.witness, sample)
        miss = self._miss_of(forecast, sample)
        # A sensor that is off by a factor shows only once the level has grown.
        has_grown = own.size > _GROWTH * self._tested_size
        self._tested_size = np.where(has_grown, own.size, self._tested_size)
        self._tested_h[has_grown.any(axis=1)] = forecast.time_h
        is_old = forecast.time_h - self._tested_h > self._renewed_every_h + ROUNDING_H

        # The filter's narrower forecast shows a fault best as that begins.
        has_followed = np.abs(own.residual) - np.abs(miss.residual) > _LEAST_SHARE * own.size
        is_sudden = miss.is_beyond(_SUDDEN_SD) & ~has_followed
        begins = (is_sudden | (sample.reading == self.history.latest)).any(axis=1)

        is_in_doubt = self.is_suspect | self.departs | (self.history.repeats > 0)
        is_untouched = ~(is_in_doubt & ~self.has_failed).any(axis=1)
        renews = is_untouched & (is_old | begins | self.has_failed.any(axis=1))
        rows = np.flatnonzero(renews | ~np.isfinite(own.expected).all(axis=1))
        if len(rows):
            self.witness = self.witness.with_members(rows, forecast.of_members(rows))
            self._renewed_h[rows] = forecast.time_h
            self._tested_h[rows] = forecast.time_h
            self._has_learnt[rows] = False

    def _miss_of(self, ensemble: Ensemble, sample: Sample) -> Miss:
        expected = self._forecaster.expected(ensemble)
        level = ensemble.output.mean(axis=1)
        noise_sd = self._forecaster.noise_sd(level) / np.sqrt(sample.replicates)
        residual = sample.reading - expected.mean(axis=1)
        size = self._size_of(level)
        size_of_reading = self._size_of(level + residual)
        # Cultures differ by factors, so their spread is less below the forecast than above it.
        skew = np.nan_to_num(size_of_reading / size, nan=1.0).clip(*_SKEW_RANGE)
        sd = np.sqrt(skew * expected.var(axis=1, ddof=1) + noise_sd**2)
        return Miss(expected.mean(axis=1), residual, sd, noise_sd, size, size_of_reading)

    def _size_of(self, levels: Array) -> Array:
        loops = self._belief.context.channels.of_outputs
        sizes = [loop.scales.size_of(own) for loop, own in zip(loops, levels.T, strict=True)]
        return np.column_stack(sizes)

    def _classify(self, miss: Miss, is_read: Mask) -> None:
        def if_read(new: Array, old: Array) -> Array:
            return np.where(is_read, new, old)

        is_as_before, could_tell = self._against_fault(miss)
        stays_suspect = self.is_suspect & (miss.is_beyond(_FITTING_SD) | ~could_tell)
        is_suspect = miss.is_beyond(DOUBTED_SD) | stays_suspect

        # It takes more to raise an alarm than to be careful.
        lenient = miss._replace(sd=np.hypot(miss.sd, self._timing_sd))
        is_frozen = self._is_frozen(miss)
        is_far = lenient.is_beyond(_FAR_SD) | is_frozen
        is_wrong = (is_far & self._is_too_far(miss)) | is_frozen
        side = np.where(is_far, np.sign(miss.residual), 0).astype(int)
        far_run = np.where(side * self._far_run > 0, self._far_run + side, side)
        suspect_count = is_suspect * (self._suspect_count + lenient.is_beyond(DOUBTED_SD))
        is_confirmed = np.maximum(np.abs(far_run), is_frozen * self.history.repeats) >= _CONFIRMING
        is_lasting = suspect_count >= _LASTING

        is_usable = ~is_wrong & ~is_as_before
        fits = is_usable & ~is_suspect & could_tell
        self._usable_run = if_read(is_usable * (self._usable_run + 1), self._usable_run)
        self._fitting_run = if_read(fits * (self._fitting_run + 1), self._fitting_run)
        has_failed = (is_wrong & is_confirmed) | (self.has_failed & (self._usable_run < _AGREEING))
        still_departs = self.departs & (self._fitting_run < _AGREEING)

        is_first = (is_suspect | is_far) & ~(self.is_suspect | self.is_distrusted | self.departs)
        self.since_h = np.where(is_read & is_first, self.witness.time_h, self.since_h)
        self.has_failed = if_read(has_failed, self.has_failed)
        self.departs = if_read(is_confirmed | is_lasting | has_failed | still_departs, self.departs)
        self.is_distrusted = if_read(is_wrong | has_failed, self.is_distrusted)
        self.is_suspect = if_read(is_suspect, self.is_suspect)
        self.expected = if_read(miss.expected, self.expected)
        self._far_run = if_read(far_run, self._far_run)
        self._suspect_count = if_read(suspect_count, self._suspect_count)
        self._remember_fault(miss, miss.is_beyond(DOUBTED_SD) | is_as_before)

    def _remember_fault(self, miss: Miss, shows_fault: Mask) -> None:
        """For as long as a sensor is in doubt."""
        is_in_doubt = self.departs | self.is_suspect
        share = miss.residual / miss.expected
        shows_fault = shows_fault & np.isfinite(share)
        self._fault_share = np.where(shows_fault, share, self._fault_share) * is_in_doubt
        self._fault_size = np.fmax(self._fault_size, shows_fault * miss.size) * is_in_doubt

    def _against_fault(self, miss: Miss) -> tuple[Mask, Mask]:
        """Which readings miss much as the faulty ones did, and which could show that at all.

        A witness that has long been blind fits nearly anything, and at a low level a faulty sensor
        reads much as a sound one would. Neither shows a repair.
        """
        if_faulty = self._fault_share * miss.expected
        is_nearer = np.abs(miss.residual - if_faulty) < np.abs(miss.residual)
        is_as_high = miss.size >= _TELLING_SHARE * self._fault_size
        could_tell = is_as_high | (np.abs(if_faulty) > _TELLING_SD * miss.sd)
        return is_nearer & miss.is_beyond_noise, could_tell

    def _is_too_far(self, miss: Miss) -> Mask:
        """For a culture that has changed."""
        larger_size = np.maximum(miss.size, miss.size_of_reading)
        return np.abs(miss.residual) > self._largest_share * larger_size

    def _is_frozen(self, miss: Miss) -> Mask:
        """The same reading again, though the culture has moved, or from a sensor that had noise."""
        has_moved = miss.is_beyond(DOUBTED_SD, _LEAST_SHARE_IN_REPEATS)
        is_repeat = self.history.repeats > 0
        return (is_repeat & (has_moved | self.has_failed)) | self.history.is_stuck
