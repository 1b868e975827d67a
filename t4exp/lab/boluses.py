"""Tells the samples at which a bolus was due from the readings that came between two."""

from dataclasses import replace

import numpy as np

from t4exp.control.base import Sample
from t4exp.units import ROUNDING_H

_MISSED_AFTER_WINDOWS = 1.5  # since a bolus; by then the next has been left out


class Boluses:
    """Each culture's latest bolus, which is 0 if one was due and none was given."""

    def __init__(self, size: int, window_h: float) -> None:
        self._window_h = window_h
        self._amount = np.zeros((size, 1))
        self._given_h = np.full(size, -np.inf)

    def noted(self, sample: Sample) -> Sample:
        """Take in the next sample, and return it with `was_between` and `last_bolus`."""
        if sample.index == 0:
            return sample
        before_h = sample.time_h - sample.elapsed_h
        was_empty = ~sample.last_amplitude.any(axis=1)
        was_early = before_h < self._given_h + self._window_h - ROUNDING_H
        is_in_time = sample.time_h <= self._given_h + _MISSED_AFTER_WINDOWS * self._window_h
        was_between = was_empty & was_early & is_in_time
        self._amount = np.where(was_between[:, None], self._amount, sample.last_amplitude)
        self._given_h = np.where(was_between, self._given_h, before_h)
        return replace(sample, was_between=was_between, last_bolus=self._amount.copy())
