"""Descent of the PID gains on the window cost: the first half of the paper's Algorithm 4."""

from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import model_validator

from t4exp.control.memory import Memory
from t4exp.settings import Array, Mask, NonNegative, Positive, Settings, Share, require_order


class GainRange(Settings):
    """How one gain may move: its bounds, its α and Δφ_max, and the least ε of its difference."""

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
    """Moves the gains φ = (Kp, Ki, Kd) down the gradient of the window cost J."""

    kp: GainRange
    ki: GainRange
    kd: GainRange
    difference_share: Share
    least_norm: Positive
    smoothing: Share
    flip_kp_factor: Share
    flip_integral_factor: Share

    def descend(self, memory: Memory, active: Mask, cost_of: Callable[[Array], Array]) -> None:
        """Log the cost at the current gains, and step the gains of the active members.

        `cost_of` maps trial gains (3, trials, members) to their costs (trials, members).
        """
        gains = memory.gains
        memory.cost, memory.gradient = self._cost_and_gradient(gains, cost_of)

        # Normalise the gradient safely, and take a bounded step against it.
        norm = np.sqrt((memory.gradient**2).sum(axis=0))
        direction = memory.gradient / np.maximum(self.least_norm, norm)
        largest_step = self.each("step_max")
        step = np.clip(-self.each("step_size") * direction, -largest_step, largest_step)

        # Project onto the bounds, and smooth.
        projected = np.clip(gains + step, self.each("min"), self.each("max"))
        smoothed = gains + self.smoothing * (projected - gains)
        memory.gains = np.where(active, smoothed, gains)

    def guard_sign_flip(self, memory: Memory, flipped: Mask) -> None:
        """Cut Kp and the integral of the members whose error has changed its sign."""
        kp, ki, kd = memory.gains
        calmer_kp = np.maximum(self.flip_kp_factor * kp, self.kp.min)
        memory.gains = np.array([np.where(flipped, calmer_kp, kp), ki, kd])
        memory.integral = memory.integral * np.where(flipped, self.flip_integral_factor, 1.0)

    def each(self, setting: str) -> Array:
        """Return one setting of the three gains, with the shape (3, 1) or (3, members)."""
        ranges = (self.kp, self.ki, self.kd)
        values = [getattr(gain_range, setting) for gain_range in ranges]
        if not all(map(np.isscalar, values)):  # A search gives each member its own.
            values = list(np.broadcast_arrays(*values))
        return np.array(values).reshape(len(ranges), -1)

    def _cost_and_gradient(
        self, gains: Array, cost_of: Callable[[Array], Array]
    ) -> tuple[Array, Array]:
        """By central differences that stay within the bounds."""
        difference = np.maximum(self.difference_share * gains, self.each("difference_min"))
        above = np.minimum(gains + difference, self.each("max"))
        below = np.maximum(gains - difference, self.each("min"))

        # Trial 0 has the current gains; then each gain is raised in turn, then each is lowered.
        each_gain = [0, 1, 2]
        raised = [1, 2, 3]
        lowered = [4, 5, 6]
        trials = np.repeat(gains[:, None], 7, axis=1)
        trials[each_gain, raised] = above
        trials[each_gain, lowered] = below
        costs = cost_of(trials)
        gradient = (costs[raised] - costs[lowered]) / (above - below)
        return costs[0], gradient
