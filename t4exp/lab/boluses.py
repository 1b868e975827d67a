"""What differs when the amplitudes of real cultures are amounts, each given once."""

from dataclasses import replace

import numpy as np

from t4exp.control.base import Sample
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


def require_one_reading_a_bolus(
    controller_name: str, times_h: Array, is_read: Mask, applied: Array, window_h: float
) -> None:
    """Refuse readings of one culture that a PID would take steps for, which no bolus follows.

    It would take the ripple for an error. `applied` is what was given since the time before.
    """
    read_h = times_h[is_read]
    has_bolus = np.diff(np.cumsum(applied != 0)[is_read]) > 0  # from each reading to the next
    are_close = read_h[2:] - read_h[:-2] < _MISSED_AFTER_WINDOWS * window_h
    crowded = np.flatnonzero(are_close & ~(has_bolus[:-1] & has_bolus[1:]))
    if len(crowded):
        hours = ", ".join(f"{hour:g}" for hour in read_h[crowded[0] :][:3])
        raise InputError(
            f"controller={controller_name}: takes one reading for each bolus, but has those of"
            f" hours {hours}; keep one for each window, or choose mpc or smith, which use them all"
        )
