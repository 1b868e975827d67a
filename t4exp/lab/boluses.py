"""What differs when the amplitudes of real cultures are amounts, each given once."""

from dataclasses import replace

import numpy as np

from t4exp.control.base import Sample
from t4exp.control.pid import DUE_AFTER_WINDOWS
from t4exp.errors import InputError
from t4exp.settings import Array, Mask
from t4exp.units import ROUNDING_H

_MISSED_AFTER_WINDOWS = 1.5  # since a bolus; by then the next has been left out


class Boluses:
    """Each culture's latest bolus."""

    def __init__(self, size: int, window_h: float) -> None:
        self._lasts_h = _MISSED_AFTER_WINDOWS * window_h + ROUNDING_H
        self._amount = np.zeros((size, 1))
        self._given_h = np.zeros((size, 1))

    def noted(self, sample: Sample) -> Sample:
        """Take in the next sample, and return it with its `last_bolus`."""
        is_given = sample.last_amplitude != 0
        self._amount = np.where(is_given, sample.last_amplitude, self._amount)
        self._given_h = np.where(is_given, sample.time_h - sample.elapsed_h, self._given_h)
        is_recent = sample.time_h - self._given_h <= self._lasts_h
        return replace(sample, last_bolus=np.where(is_recent, self._amount, 0.0))


def require_due_readings(
    controller_name: str, times_h: Array, is_read: Mask, applied: Array, window_h: float
) -> None:
    """Refuse a reading soon after a bolus, whose ripple a PID would take for an error.

    The arrays are of one culture's visits, and `applied` is what was given at the visit before.
    """
    given_h = np.where(applied[1:] != 0, times_h[:-1], -np.inf)
    latest_h = np.maximum.accumulate(given_h)
    is_early = is_read[1:] & (times_h[1:] - latest_h < DUE_AFTER_WINDOWS * window_h - ROUNDING_H)
    if is_early.any():
        first = is_early.argmax()
        raise InputError(
            f"controller={controller_name}: takes readings only where a bolus is due, but that of"
            f" hour {times_h[1:][first]:g} comes soon after the bolus of hour {latest_h[first]:g};"
            " leave it out, shorten actuator.window_min, or choose mpc or smith, which use it"
        )
