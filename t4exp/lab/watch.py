"""An estimator that runs beside any controller, to forecast and to judge the readings."""

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.lab.cells import EXACT

_RECENT = 6
_MISFIT_PROBABILITY = 1e-3
_AGREEING = 3  # readings that must fit again before the advice follows them
_TRUSTED_SD = 2.5
_WILD_REPLICATE_SD = 5.0
_LARGEST_CHANGE = 0.5  # of the forecast: more is likelier a failed sensor than a changed culture


class Watch:
    def __init__(self, estimator: Estimator, context: Context) -> None:
        self.belief = Belief(estimator, context)
        self.trusted_amplitude: float | None = None  # to hold, while the readings are in doubt
        self.doubted_since_h = 0.0
        self.left_out_h: list[float] = []  # hours with a wild replicate
        self.ignored_h: list[float] = []  # hours whose reading was too surprising to count
        self._hours: list[float] = []
        self._readings: list[float] = []
        self._misses: list[float] = []  # in standard deviations
        self._blind: Belief | None = None  # as it would be with no reading since the last good one
        self._last_good: float | None = None

    def weigh(
        self, blank: Sample, readings: Sequence[float], bounds: Sequence[int], advised: float
    ) -> Sample:
        """Take in one visit. Return it with the one reading that stands for all of its own."""
        if self._blind is None:
            self._blind = self._copy()
        self._blind.update(blank)
        sample = self._combined(blank, np.array(readings), np.array(bounds))
        self.belief.update(sample)
        if np.isfinite(sample.reading[0]):
            self._judge(sample, advised)
            if sample.time_h > 0 and not self.belief.used[0]:
                self.ignored_h.append(sample.time_h)
        return sample

    def left_out(self) -> list[str]:
        kinds = {
            "a replicate far from the others": self.left_out_h,
            "a reading far from its forecast": self.ignored_h,
        }
        return [
            f"the estimate leaves out {kind} at hour"
            f" {', '.join(f'{hour:g}' for hour in hours[-12:])}"
            for kind, hours in kinds.items()
            if hours
        ]

    def misfit(self) -> str | None:
        """A warning if the latest readings missed their forecasts by more than chance allows."""
        remedy = "Check the sensor and the culture, or fit the model with study=calibrate"
        if self.trusted_amplitude is not None:
            stuck = (
                f" (the sensor may be stuck at {self._readings[-1]:g})" if self._is_stuck() else ""
            )
            return (
                "the readings no longer fit the model since hour"
                f" {self.doubted_since_h:g}{stuck}, so"
                f" the advice holds the last trusted amplitude. {remedy}"
            )
        misses = np.minimum(np.abs(self._misses[-_RECENT:]), 1e3)
        if not len(misses) or chdtrc(len(misses), np.sum(misses**2)) > _MISFIT_PROBABILITY:
            return None
        return (
            "the readings no longer fit the model: that of hour"
            f" {self._hours[-_RECENT:][misses.argmax()]:g}"
            f" missed its forecast by {misses.max():.3g} standard deviations. {remedy}, before you"
            " follow this advice"
        )

    def _copy(self) -> Belief:
        shared = (self.belief.context, self.belief.settings)
        return copy.deepcopy(self.belief, {id(part): part for part in shared})

    def _expected(self) -> float:
        assert self._blind
        columns = self._blind.columns()
        return float(columns["output_estimate"][0] + columns["bias_estimate"][0])

    def _combined(self, blank: Sample, values: np.ndarray, bounds: np.ndarray) -> Sample:
        if not len(values):
            return blank
        # A bound says something only where the forecast lies on its wrong side.
        exact = values[bounds == EXACT]
        values = exact if len(exact) else values[bounds * (values - self._expected()) > 0]
        if len(values) > 1:
            centre = np.median(np.append(values, [self._expected()] * (len(values) == 2)))
            spread = 1.4826 * np.median(np.abs(values - centre)) * (len(values) > 2)
            limit = _WILD_REPLICATE_SD * max(float(self.belief.noise_sd(centre)), spread)
            if (
                np.ptp(values) > limit * np.sqrt(2)
                and (kept := np.abs(values - centre) <= limit).any()
                and not kept.all()
            ):
                self.left_out_h.append(blank.time_h)
                values = values[kept]
        return (
            replace(blank, reading=values.mean(keepdims=True), replicates=len(values))
            if len(values)
            else blank
        )

    def _judge(self, sample: Sample, advised: float) -> None:
        self._hours.append(sample.time_h)
        self._readings.append(float(sample.reading[0]))
        self._misses.append(float(self.belief.surprise[0]))
        misses, limit = np.array(self._misses[-_AGREEING:]), self.belief.settings.surprise_sd
        if self.trusted_amplitude is not None:
            expected = self._expected()
            is_near = abs(self._readings[-1] - expected) < _LARGEST_CHANGE * abs(expected)
            if not (is_near and (np.abs(misses) < _TRUSTED_SD).all()) or self._is_stuck():
                return
            self.trusted_amplitude = None
        if abs(misses[-1]) < _TRUSTED_SD:
            self._last_good = float(sample.last_amplitude[0]) if sample.time_h > 0 else None
            self._blind, self.doubted_since_h = None, np.inf
            return
        self.doubted_since_h = min(self.doubted_since_h or np.inf, sample.time_h)
        self._last_good = (
            advised if self._last_good is None and sample.time_h > 0 else self._last_good
        )
        # The controllers take one wild reading in their stride, unless it is very far off.
        pair = np.abs(misses[-2:])
        is_run = len(pair) == 2 and pair.max() > limit and pair.min() > _TRUSTED_SD
        if is_run or pair[-1] > 2 * limit:
            self.trusted_amplitude = self._last_good

    def _is_stuck(self) -> bool:
        return len(self._readings) >= _AGREEING and len(set(self._readings[-_AGREEING:])) == 1
