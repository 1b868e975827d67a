"""What a sensor's latest readings show with no model: how often they come, and if they repeat."""

import numpy as np

from t4exp.control.safety.resolution import has_fine_digits, lie_on_steps, resolution_of
from t4exp.settings import Array, Mask

_REMEMBERED = 8  # readings
_TELLING_READINGS = 6  # Fewer say little of the resolution.
_TRAVEL_SD = 6  # Noise alone does not take readings so far.
_STUCK_AFTER_ZIGZAG = 3  # repeats
_STUCK_AFTER_JUMP = 5
_RESTING_REPEATS = 2
_LEAST_REVERSALS = 3
_LEAST_STEPS = 2.5  # of the resolution
_LEAP_STEPS = 10  # of the resolution. One small change after such a leap is no slow approach.
_LEAST_JITTER = 0.1  # of the assumed noise


class History:
    """Arrays have the shape (members, outputs). The latest readings lie along a further axis."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.repeats = np.zeros(shape, int)  # of the latest reading, in a row
        self._readings = np.full((*shape, _REMEMBERED), np.nan)
        self._times_h = np.full((*shape, _REMEMBERED), np.nan)
        self._finest = np.full(shape, np.inf)  # difference between two readings
        self._has_rested = np.zeros(shape, bool)  # ever, and then moved on
        self._has_zigzagged = np.zeros(shape, bool)  # to where it last came to rest
        self._has_jumped = np.zeros(shape, bool)  # likewise

    def note(self, time_h: float, reading: Array, noise_sd: Array) -> None:
        """Take in a sample's readings, of which any may be NaN."""
        is_read = np.isfinite(reading)
        is_repeat = reading == self.latest
        is_new = is_read & ~is_repeat
        comes_to_rest = is_repeat & (self.repeats == 0)
        has_zigzagged, has_jumped = self._approach(comes_to_rest, noise_sd)
        self._has_zigzagged = np.where(comes_to_rest, has_zigzagged, self._has_zigzagged)
        self._has_jumped = np.where(comes_to_rest, has_jumped, self._has_jumped)
        gaps = np.abs(reading[..., None] - self._readings)
        self._finest = np.minimum(self._finest, np.where(gaps > 0, gaps, np.inf).min(axis=-1))
        self._has_rested |= is_new & (self.repeats >= _RESTING_REPEATS)
        self.repeats = np.where(is_read, is_repeat * (self.repeats + 1), self.repeats)
        for latest, values in ((reading[is_read], self._readings), (time_h, self._times_h)):
            values[is_read, :-1] = values[is_read, 1:]
            values[is_read, -1] = latest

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

    def is_stuck(self, is_driven: Mask) -> Mask:
        """Which sensors have lost their noise. A coarse or a quiet one may well repeat itself.

        So may one that gives 0 for all that is below its limit. A jump is weak evidence, which
        counts only where inputs drive the level, since a level at rest may well stand still.
        """
        after_zigzag = self._has_zigzagged & (self.repeats >= _STUCK_AFTER_ZIGZAG)
        after_jump = self._has_jumped & ~self._has_rested & (self.repeats >= _STUCK_AFTER_JUMP)
        return (after_zigzag | (after_jump & is_driven)) & (self.latest != 0)

    def _approach(self, comes_to_rest: Mask, noise_sd: Array) -> tuple[Mask, Mask]:
        """A sound sensor comes to rest by small steps, and not in a zigzag or by a jump."""
        jitter = _LEAST_JITTER * noise_sd
        changes = np.diff(self._readings)
        resolution = resolution_of(self._finest, np.abs(changes))
        is_jump = np.abs(changes) >= _LEAST_STEPS * resolution[..., None]
        is_large = is_jump & (np.abs(changes) >= jitter[..., None])
        is_turn = changes[..., 1:] * changes[..., :-1] < 0
        reversals = (is_turn & is_large[..., 1:] & is_large[..., :-1]).sum(axis=-1)
        has_zigzagged = is_large[..., -1] & (reversals >= _LEAST_REVERSALS)

        is_early = np.isnan(self._readings[..., -_TELLING_READINGS])
        has_crept = np.abs(changes[..., -1]) < jitter
        has_travelled = np.abs(np.nansum(changes, axis=-1)) > _TRAVEL_SD * noise_sd
        is_fine = has_fine_digits(self.latest, jitter)
        is_fine &= ~self._may_be_coarse(is_fine & has_travelled & comes_to_rest, jitter)
        seems_noisy = is_fine | (reversals > 0)
        was_leap = np.abs(changes[..., -2]) >= _LEAP_STEPS * resolution
        is_abrupt = (is_jump[..., -1] & seems_noisy) | (was_leap & (reversals > 0))
        stops_short = (is_early | has_travelled) & is_fine & ~has_crept
        return has_zigzagged, is_abrupt | stops_short

    def _may_be_coarse(self, asked: Mask, jitter: Array) -> Mask:
        """A sensor with an odd step has fine digits too, and may rest as soon as it arrives."""
        may_be_coarse = np.zeros_like(asked)
        for sensor in zip(*np.nonzero(asked), strict=True):
            may_be_coarse[sensor] = lie_on_steps(self._readings[sensor], jitter[sensor])
        return may_be_coarse
