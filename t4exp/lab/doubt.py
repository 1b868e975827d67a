"""Whether one culture's readings still fit the model, and what to advise while they do not."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from t4exp.control.estimator import DOUBTED_SD

_RECENT = 6  # readings, which are tested together against their forecasts
_MISFIT_PROBABILITY = 1e-3  # of innovations so large, below which the readings no longer fit
_AGREEING = 3  # readings that must fit again before the advice follows them
_LARGEST_CHANGE = 0.5  # of the forecast: more is likelier a failed sensor than a changed culture
_REMEDY = "Check the sensor and the culture, or fit the model with study=calibrate"


class Weighed(NamedTuple):
    """One reading, as the estimator has seen it."""

    time_h: float
    reading: float
    innovation: float  # normalised
    expected: float  # with no reading since the last good one
    applied: float  # the amplitude that led up to it
    advised: float  # and the advice


@dataclass
class Doubt:
    """While the readings are in doubt, `trusted_amplitude` is the advice."""

    surprise_sd: float
    trusted_amplitude: float | None = None
    outlying_replicate_h: list[float] = field(default_factory=list)
    outlying_reading_h: list[float] = field(default_factory=list)
    _recent: deque[Weighed] = field(default_factory=lambda: deque(maxlen=_RECENT))
    _since_h: float = math.inf
    _last_good_amplitude: float | None = None

    def judge(self, latest: Weighed) -> bool:
        """Begin or end the doubt. Return whether this reading is a good one."""
        self._recent.append(latest)
        if self.trusted_amplitude is not None:
            if not self._fits_again():
                return False
            self.trusted_amplitude = None

        has_begun = latest.time_h > 0
        if abs(latest.innovation) < DOUBTED_SD:
            self._last_good_amplitude = latest.applied if has_begun else None
            self._since_h = math.inf
            return True
        self._since_h = min(self._since_h, latest.time_h)
        if self._last_good_amplitude is None and has_begun:
            self._last_good_amplitude = latest.advised
        if self._is_alarming():
            self.trusted_amplitude = self._last_good_amplitude
        return False

    def left_out(self) -> list[str]:
        """Return a sentence for each kind of reading that the estimate has left out."""
        kinds = {
            "a replicate far from the others": self.outlying_replicate_h,
            "a reading far from its forecast": self.outlying_reading_h,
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
                cause = f" (the sensor may be stuck at {self._recent[-1].reading:g})"
            return (
                f"the readings no longer fit the model since hour {self._since_h:g}{cause},"
                f" so the advice holds the last trusted amplitude. {_REMEDY}"
            )
        sizes = np.minimum([abs(one.innovation) for one in self._recent], 1e3)
        if len(sizes) == 0 or chdtrc(len(sizes), np.sum(sizes**2)) > _MISFIT_PROBABILITY:
            return None
        worst_h = self._recent[int(sizes.argmax())].time_h
        return (
            f"the readings no longer fit the model: that of hour {worst_h:g}"
            f" missed its forecast by {sizes.max():.3g} standard deviations."
            f" {_REMEDY}, before you follow this advice"
        )

    def _latest(self, count: int) -> list[Weighed]:
        return list(self._recent)[-count:]

    def _fits_again(self) -> bool:
        latest = self._recent[-1]
        is_near = abs(latest.reading - latest.expected) < _LARGEST_CHANGE * abs(latest.expected)
        all_fit = all(abs(one.innovation) < DOUBTED_SD for one in self._latest(_AGREEING))
        return is_near and all_fit and not self._is_stuck()

    def _is_alarming(self) -> bool:
        """The controllers take one outlier in their stride, unless it is very far off."""
        sizes = [abs(one.innovation) for one in self._latest(2)]
        is_run = len(sizes) == 2 and max(sizes) > self.surprise_sd and min(sizes) > DOUBTED_SD
        return is_run or sizes[-1] > 2 * self.surprise_sd

    def _is_stuck(self) -> bool:
        readings = [one.reading for one in self._latest(_AGREEING)]
        return len(readings) == _AGREEING and len(set(readings)) == 1
