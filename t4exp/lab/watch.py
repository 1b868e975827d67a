"""An estimator that runs beside any controller, to forecast and to judge the readings."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Indices

_RECENT = 6  # readings, which are tested together against their forecasts
_MISFIT_PROBABILITY = 1e-3  # of misses so large, below which the readings no longer fit
_AGREEING = 3  # readings that must fit again before the advice follows them
_TRUSTED_SD = 2.5  # a reading that misses by less fits its forecast
_OUTLYING_REPLICATE_SD = 5.0
_SD_PER_MEDIAN_DEVIATION = 1.4826  # of normal noise
_LARGEST_CHANGE = 0.5  # of the forecast: more is likelier a failed sensor than a changed culture
_REMEDY = "Check the sensor and the culture, or fit the model with study=calibrate"


class Watch:
    """Follows one culture. While its readings are in doubt, `trusted_amplitude` is the advice."""

    def __init__(self, estimator: Estimator, context: Context) -> None:
        self.belief = Belief(estimator, context)
        self.trusted_amplitude: float | None = None
        self._doubted_since_h = 0.0
        self._outlying_replicate_h: list[float] = []
        self._outlying_reading_h: list[float] = []
        self._hours: list[float] = []
        self._readings: list[float] = []
        self._misses: list[float] = []  # in standard deviations
        self._blind: Belief | None = None  # as it would be with no reading since the last good one
        self._last_good_amplitude: float | None = None

    def weigh(
        self, unread: Sample, readings: Sequence[float], bounds: Sequence[int], advised: float
    ) -> Sample:
        """Take in one visit, and return its sample with one reading that stands for all its own.

        `unread` is that sample with no reading, and `advised` the advice that led up to it.
        """
        if self._blind is None:
            self._blind = self._copy_of_belief()
        self._blind.update(unread)

        sample = unread
        values = self._informative(np.array(readings), np.array(bounds))
        values = self._without_outliers(values, unread.time_h)
        if len(values):
            sample = replace(unread, reading=values.mean(keepdims=True), replicates=len(values))
        self.belief.update(sample)
        if len(values):
            self._judge(sample, advised)
            if sample.time_h > 0 and not self.belief.used[0]:
                self._outlying_reading_h.append(sample.time_h)
        return sample

    def left_out(self) -> list[str]:
        """Return a sentence for each kind of reading that the estimate has left out."""
        kinds = {
            "a replicate far from the others": self._outlying_replicate_h,
            "a reading far from its forecast": self._outlying_reading_h,
        }
        sentences = []
        for kind, hours in kinds.items():
            if hours:
                latest = ", ".join(f"{hour:g}" for hour in hours[-12:])
                sentences.append(f"the estimate leaves out {kind} at hour {latest}")
        return sentences

    def misfit(self) -> str | None:
        """Return a warning if the latest readings missed their forecasts by more than chance."""
        if self.trusted_amplitude is not None:
            cause = ""
            if self._is_stuck():
                cause = f" (the sensor may be stuck at {self._readings[-1]:g})"
            return (
                f"the readings no longer fit the model since hour {self._doubted_since_h:g}{cause},"
                f" so the advice holds the last trusted amplitude. {_REMEDY}"
            )
        misses = np.minimum(np.abs(self._misses[-_RECENT:]), 1e3)
        if len(misses) == 0 or chdtrc(len(misses), np.sum(misses**2)) > _MISFIT_PROBABILITY:
            return None
        worst_h = self._hours[-_RECENT:][misses.argmax()]
        return (
            f"the readings no longer fit the model: that of hour {worst_h:g}"
            f" missed its forecast by {misses.max():.3g} standard deviations."
            f" {_REMEDY}, before you follow this advice"
        )

    def _copy_of_belief(self) -> Belief:
        shared = (self.belief.context, self.belief.settings)
        return copy.deepcopy(self.belief, {id(part): part for part in shared})

    def _expected_reading(self) -> float:
        assert self._blind
        columns = self._blind.columns()
        return float(columns["output_estimate"][0] + columns["bias_estimate"][0])

    def _informative(self, values: Array, bounds: Indices) -> Array:
        """The exact values. With none, the bounds that the forecast lies on the wrong side of."""
        is_exact = bounds == EXACT
        if len(values) == 0 or is_exact.any():
            return values[is_exact]
        return values[bounds * (values - self._expected_reading()) > 0]

    def _without_outliers(self, values: Array, time_h: float) -> Array:
        if len(values) < 2:
            return values
        if len(values) == 2:  # The forecast decides between them.
            centre = np.median([*values, self._expected_reading()])
            spread = 0.0
        else:
            centre = np.median(values)
            spread = _SD_PER_MEDIAN_DEVIATION * np.median(np.abs(values - centre))
        limit = _OUTLYING_REPLICATE_SD * max(float(self.belief.noise_sd(centre)), spread)
        is_near = np.abs(values - centre) <= limit
        disagree = np.ptp(values) > limit * np.sqrt(2)
        if disagree and is_near.any() and not is_near.all():
            self._outlying_replicate_h.append(time_h)
            return values[is_near]
        return values

    def _judge(self, sample: Sample, advised: float) -> None:
        """Begin or end the doubt of the readings."""
        self._hours.append(sample.time_h)
        self._readings.append(float(sample.reading[0]))
        self._misses.append(float(self.belief.surprise[0]))
        if self.trusted_amplitude is not None:
            if not self._fits_again():
                return
            self.trusted_amplitude = None

        has_begun = sample.time_h > 0
        if abs(self._misses[-1]) < _TRUSTED_SD:
            self._last_good_amplitude = float(sample.last_amplitude[0]) if has_begun else None
            self._blind = None
            self._doubted_since_h = np.inf
            return
        self._doubted_since_h = min(self._doubted_since_h or np.inf, sample.time_h)
        if self._last_good_amplitude is None and has_begun:
            self._last_good_amplitude = advised
        if self._is_alarming():
            self.trusted_amplitude = self._last_good_amplitude

    def _fits_again(self) -> bool:
        expected = self._expected_reading()
        is_near = abs(self._readings[-1] - expected) < _LARGEST_CHANGE * abs(expected)
        all_fit = all(abs(miss) < _TRUSTED_SD for miss in self._misses[-_AGREEING:])
        return is_near and all_fit and not self._is_stuck()

    def _is_alarming(self) -> bool:
        """The controllers take one outlier in their stride, unless it is very far off."""
        limit = self.belief.settings.surprise_sd
        last_two = np.abs(self._misses[-2:])
        is_run = len(last_two) == 2 and last_two.max() > limit and last_two.min() > _TRUSTED_SD
        return bool(is_run or last_two[-1] > 2 * limit)

    def _is_stuck(self) -> bool:
        latest = self._readings[-_AGREEING:]
        return len(latest) == _AGREEING and len(set(latest)) == 1
