"""What a sensor's latest readings show with no model: how often they come, and if they repeat."""

from fractions import Fraction

import numpy as np

from t4exp.settings import Array, Mask

_REMEMBERED = 8  # readings
_STUCK_AFTER_REPEATS = 3
_LEAST_REVERSALS = 3
_LEAST_STEPS = 2.5  # of the resolution
_MOST_STEPS = 1000  # of a sensor's resolution in one change, up to which it counts as coarse
_ROUNDED_DIGITS = 7
_LEAST_JITTER = 0.1  # of the assumed noise


class History:
    """Arrays have the shape (members, outputs). The latest readings lie along a further axis."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.repeats = np.zeros(shape, int)  # of the latest reading, in a row
        self._readings = np.full((*shape, _REMEMBERED), np.nan)
        self._times_h = np.full((*shape, _REMEMBERED), np.nan)
        self._was_noisy = np.zeros(shape, bool)  # before the repeats

    def note(self, time_h: float, reading: Array, noise_sd: Array) -> None:
        """Take in a sample's readings, of which any may be NaN."""
        is_read = np.isfinite(reading)
        is_repeat = reading == self.latest
        self.repeats = np.where(is_read, is_repeat * (self.repeats + 1), self.repeats)
        for latest, values in ((reading[is_read], self._readings), (time_h, self._times_h)):
            values[is_read, :-1] = values[is_read, 1:]
            values[is_read, -1] = latest
        self._was_noisy = np.where(self.repeats > 0, self._was_noisy, self._is_noisy(noise_sd))
        for at in map(tuple, np.argwhere(is_repeat & (self.repeats == 1))):
            least_change = _LEAST_JITTER * noise_sd[at]
            self._was_noisy[at] |= _is_unrounded(self._readings[at][-4:-1], least_change)

    @property
    def latest(self) -> Array:
        """The last reading, or NaN."""
        return self._readings[..., -1]

    @property
    def usual_gap_h(self) -> Array:
        """The median gap between the latest readings, or 0 if there is none."""
        gaps_h = np.diff(self._times_h)
        middle = np.isfinite(gaps_h).sum(axis=-1, keepdims=True) // 2
        return np.nan_to_num(np.take_along_axis(np.sort(gaps_h), middle, axis=-1)[..., 0])

    @property
    def longest_gap_h(self) -> Array:
        """The longest of those gaps, likewise."""
        return np.nan_to_num(np.diff(self._times_h)).max(axis=-1)

    @property
    def is_stuck(self) -> Mask:
        """Which sensors have lost their noise. A coarse or a quiet one may well repeat itself.

        So may one that gives 0 for all that is below its limit.
        """
        return self._was_noisy & (self.repeats >= _STUCK_AFTER_REPEATS) & (self.latest != 0)

    def _is_noisy(self, noise_sd: Array) -> Mask:
        """The readings zigzag to the last, by much more than the sensor's resolution may be."""
        resolution = np.diff(np.sort(self._readings)).min(axis=-1)
        least = np.maximum(_LEAST_STEPS * resolution, _LEAST_JITTER * noise_sd)
        changes = np.diff(self._readings)
        is_large = np.abs(changes) >= least[..., None]
        is_turn = changes[..., 1:] * changes[..., :-1] < 0
        reversals = (is_turn & is_large[..., 1:] & is_large[..., :-1]).sum(axis=-1)
        return (resolution > 0) & is_large[..., -1] & (reversals >= _LEAST_REVERSALS)


def _is_unrounded(readings: Array, least_change: float) -> bool:
    """Whether the last of three has all its digits, and their changes have no common measure."""
    smaller, larger = np.sort(np.abs(np.diff(readings)))
    is_round = readings[-1] == float(f"{readings[-1]:.{_ROUNDED_DIGITS}g}")
    if is_round or not (smaller > 0 and larger > least_change):
        return False
    ratio = smaller / larger
    return bool(abs(ratio - float(Fraction(ratio).limit_denominator(_MOST_STEPS))) > 1e-9)
