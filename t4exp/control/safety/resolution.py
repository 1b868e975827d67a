"""What the digits of readings say of their sensor's step."""

import numpy as np

from t4exp.settings import Array, Mask

_MOST_STEPS = 5  # over which the rounding of an export does not add up to a remainder
_LEAST_REMAINDER = 0.2  # of a step
_ROUNDING = 1e-6
_FURTHER_DIGITS = 6  # that are looked at, below a sensor's least step
_MOST_COUNTS = 4096  # of a converter with 12 bits
_LEAST_DIGIT_STEPS = 20  # Finer steps fit nearly any rounded readings.


def resolution_of(finest: Array, changes: Array) -> Array:
    """Return its upper bound, by one step of Euclid's algorithm on the changes."""
    steps = changes / finest[..., None]
    remainders = np.abs(steps - np.round(steps))
    is_between = (steps < _MOST_STEPS) & (remainders > _LEAST_REMAINDER)
    return finest * np.where(is_between, remainders, 1.0).min(axis=-1)


def has_fine_digits(readings: Array, least_change: Array) -> Mask:
    """Return which readings have digits that their noise would change every time."""
    steps = readings / 10 ** np.round(np.log10(least_change))
    return np.abs(steps - np.round(steps)) > _ROUNDING


def lie_on_steps(readings: Array, least_step: float) -> bool:
    """Return whether one sensor's readings differ by whole steps, but for their rounding."""
    levels = readings[np.isfinite(readings)]
    digits = 10 ** (np.round(np.log10(least_step)) - np.arange(_FURTHER_DIGITS + 1))
    is_used = has_fine_digits(levels, digits[:-1, None]).any(axis=1)
    last_digit = digits[is_used.sum()]

    heights = levels - levels.min()
    steps = heights.max() / np.arange(1, _MOST_COUNTS + 1)
    steps = steps[steps >= max(least_step, _LEAST_DIGIT_STEPS * last_digit), None]
    misses = np.abs(heights - steps * np.round(heights / steps))
    return bool((misses <= last_digit).all(axis=1).any())
