"""What a sensor's latest readings show with no model: how often they come, and if they repeat."""

import numpy as np

from t4exp.settings import Array, Mask

_REMEMBERED = 8  # readings
_TELLING_READINGS = 6  # Fewer say little of the resolution.
_STUCK_AFTER_ZIGZAG = 3  # repeats
_STUCK_AFTER_JUMP = 5
_RESTING_REPEATS = 2
_LEAST_REVERSALS = 3
_LEAST_STEPS = 2.5  # of the resolution
_MOST_STEPS = 5  # over which the rounding of an export does not add up to a remainder
_LEAST_REMAINDER = 0.2  # of a step
_ROUNDING = 1e-6
_LEAST_JITTER = 0.1  # of the assumed noise


class History:
    """Arrays have the shape (members, outputs). The latest readings lie along a further axis."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.repeats = np.zeros(shape, int)  # of the latest reading, in a row
        self._readings = np.full((*shape, _REMEMBERED), np.nan)
        self._times_h = np.full((*shape, _REMEMBERED), np.nan)
        self._finest = np.full(shape, np.inf)  # difference between two readings
        self._has_rested = np.zeros(shape, bool)  # ever, and then moved on
        self._stuck_at = np.full(shape, np.inf)  # so many repeats of the latest reading

    def note(self, time_h: float, reading: Array, noise_sd: Array) -> None:
        """Take in a sample's readings, of which any may be NaN."""
        is_read = np.isfinite(reading)
        is_repeat = reading == self.latest
        is_new = is_read & ~is_repeat
        gaps = np.abs(reading[..., None] - self._readings)
        self._finest = np.minimum(self._finest, np.where(gaps > 0, gaps, np.inf).min(axis=-1))
        self._has_rested |= is_new & (self.repeats >= _RESTING_REPEATS)
        self.repeats = np.where(is_read, is_repeat * (self.repeats + 1), self.repeats)
        for latest, values in ((reading[is_read], self._readings), (time_h, self._times_h)):
            values[is_read, :-1] = values[is_read, 1:]
            values[is_read, -1] = latest
        self._stuck_at = np.where(is_new, self._repeats_if_stuck(noise_sd), self._stuck_at)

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
        return (self.repeats >= self._stuck_at) & (self.latest != 0)

    def _repeats_if_stuck(self, noise_sd: Array) -> Array:
        """A sound sensor comes to rest by small steps, and not by a jump or from a zigzag."""
        jitter = _LEAST_JITTER * noise_sd
        changes = np.diff(self._readings)
        resolution = _resolution(self._finest, np.abs(changes))
        is_jump = np.abs(changes) >= _LEAST_STEPS * resolution[..., None]
        is_large = is_jump & (np.abs(changes) >= jitter[..., None])
        is_turn = changes[..., 1:] * changes[..., :-1] < 0
        reversals = (is_turn & is_large[..., 1:] & is_large[..., :-1]).sum(axis=-1)
        zigzags = is_large[..., -1] & (reversals >= _LEAST_REVERSALS)

        is_early = np.isnan(self._readings[..., -_TELLING_READINGS])
        has_crept = np.abs(changes[..., -1]) < jitter
        seems_fine = is_early & _has_fine_digits(self.latest, jitter) & ~has_crept
        has_jumped = (is_jump[..., -1] | seems_fine) & ~self._has_rested
        return np.select([zigzags, has_jumped], [_STUCK_AFTER_ZIGZAG, _STUCK_AFTER_JUMP], np.inf)


def _resolution(finest: Array, changes: Array) -> Array:
    """At most, by one step of Euclid's algorithm: a coarse sensor changes by whole steps."""
    steps = changes / finest[..., None]
    remainders = np.abs(steps - np.round(steps))
    is_between = (steps < _MOST_STEPS) & (remainders > _LEAST_REMAINDER)
    return finest * np.where(is_between, remainders, 1.0).min(axis=-1)


def _has_fine_digits(readings: Array, least_change: Array) -> Mask:
    """Which readings have digits that their noise would change every time."""
    steps = readings / 10 ** np.round(np.log10(least_change))
    return np.abs(steps - np.round(steps)) > _ROUNDING
