"""Descent of the PID gains on the window cost."""

from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import GAINS, Memory
from t4exp.settings import Array, Mask, NonNegative, Positive, Settings, Share, require_order


class GainRange(Settings):
    min: NonNegative
    max: Positive
    step_size: NonNegative
    step_max: NonNegative
    difference_min: Positive

    @model_validator(mode="after")
    def _check(self) -> Self:
        require_order(self, "min", "max")
        return self


class GainAdapter(Settings):
    kp: GainRange
    ki: GainRange
    kd: GainRange
    difference_share: Share
    smoothing: Share
    flip_kp_factor: Share
    flip_integral_factor: Share

    def descend(self, memory: Memory, active: Mask, cost_of: Callable[[Array], Array]) -> None:
        """Log the cost at the current gains, and step the gains of the active members."""
        gains, low, high = memory.gains, self.each("min"), self.each("max")
        difference = np.maximum(self.difference_share * gains, self.each("difference_min"))
        above, below = np.minimum(gains + difference, high), np.maximum(gains - difference, low)

        # Trial 0 has the current gains; then each gain is raised in turn, then each lowered.
        trials = np.repeat(gains[:, None], 7, axis=1)
        trials[range(3), range(1, 4)], trials[range(3), range(4, 7)] = above, below
        costs = cost_of(trials)
        memory.cost, memory.gradient = costs[0], (costs[1:4] - costs[4:]) / (above - below)

        direction = memory.gradient / np.maximum(1, np.sqrt((memory.gradient**2).sum(axis=0)))
        largest = self.each("step_max")
        step = np.clip(-self.each("step_size") * direction, -largest, largest)
        smoothed = gains + self.smoothing * (np.clip(gains + step, low, high) - gains)
        memory.gains = np.where(active, smoothed, gains)

    def guard_sign_flip(self, memory: Memory, flipped: Mask) -> None:
        kp, ki, kd = memory.gains
        calmer = np.maximum(self.flip_kp_factor * kp, self.kp.min)
        memory.gains = np.array([np.where(flipped, calmer, kp), ki, kd])
        memory.integral = memory.integral * np.where(flipped, self.flip_integral_factor, 1.0)

    def each(self, setting: str) -> Array:
        """One setting of the three gains, in the shape of Memory.gains."""
        values = (np.atleast_1d(getattr(getattr(self, gain), setting)) for gain in GAINS)
        return np.array(np.broadcast_arrays(*values))
