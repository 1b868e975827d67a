"""Predictive control of the true level, from the estimator's ensemble."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.planner import Loss, Planner, normal_equations, smooth_abs
from t4exp.settings import Array, Columns, Count, NonNegative, Number, Positive, Settings
from t4exp.solvers.steady import level_curve

MAX_WINDOWS = 48
_POINTS_PER_WINDOW = 8
_POINTS_UNDER_CEILING = 24  # enough to catch the crest of the ripple
_KINK_WIDTH = 0.01  # of the target: how much the corners of the loss are rounded
_CEILING_WEIGHT = 1e5


class Mpc(Settings):
    estimator: Estimator
    moves: Annotated[Count, Field(le=MAX_WINDOWS)]
    iterations: Annotated[Count, Field(le=50)]
    amplitude_step_max: Positive
    excess_margin: NonNegative
    excess_weight: NonNegative
    preview: bool
    ceiling: Positive | None
    ceiling_probability: Annotated[Number, Field(ge=0.5, lt=1)]

    _context: Context
    _belief: Belief
    _plan: Array
    _windows: int

    @property
    def rollouts_per_member(self) -> int:
        return self.estimator.members * (self.moves + 1)

    def start(self, context: Context) -> None:
        self._context, self._belief = context, Belief(self.estimator, context)
        span = math.ceil(context.plant.delay_span_s / context.actuator.window_s)
        self._windows = min(self.moves - 1 + span, MAX_WINDOWS)
        amplitudes, levels = level_curve(context.simulator, context.plant)
        guess = np.interp(context.schedule.targets[0], levels, amplitudes)
        self._plan = np.full((context.size, self.moves), guess)

    def step(self, sample: Sample) -> Array:
        belief, actuator = self._belief, self._context.actuator
        belief.update(sample)
        planner = Planner(
            self._context.simulator, belief.cultures(), belief.state, 3600 * sample.time_h,
            self._windows, _POINTS_UNDER_CEILING if self.ceiling else _POINTS_PER_WINDOW,
        )  # fmt: skip
        plan = np.hstack([self._plan[:, 1:], self._plan[:, -1:]])
        loss = self._loss(sample, planner.times_h)
        for _ in range(self.iterations):
            before = np.column_stack([sample.last_amplitude, plan[:, :-1]])
            low = actuator.clip(before - self.amplitude_step_max)
            high = actuator.clip(before + self.amplitude_step_max)
            plan = np.clip(planner.improve(np.clip(plan, low, high), loss, low, high), low, high)
        self._plan = plan
        return plan[:, 0]

    def columns(self) -> Columns:
        columns = self._belief.columns()
        return {"t4_measured": columns["t4_estimate"]} | columns

    def _loss(self, sample: Sample, times_h: Array) -> Loss:
        """Expected absolute error, with a surcharge on excess and a barrier at the ceiling."""
        schedule, window_h = self._context.schedule, self._context.actuator.window_min / 60
        known_h = times_h if self.preview else np.full_like(times_h, sample.time_h)
        target = schedule.at(known_h)
        # Just after a step down, excess is unavoidable.
        recent = np.maximum(target, schedule.at(np.maximum(known_h - window_h, 0)))
        width, scenarios = _KINK_WIDTH * target, self.estimator.members

        def loss(t4: Array, slopes: Array) -> tuple[Array, Array]:
            pull, stiffness = smooth_abs(t4 - target, width)
            side, bend = smooth_abs(t4 - (1 + self.excess_margin) * recent, width)
            pull += self.excess_weight * (1 + side) / 2
            stiffness += self.excess_weight * bend / 2
            gradient, curvature = normal_equations(pull / scenarios, stiffness / scenarios, slopes)
            if self.ceiling is None:
                return gradient, curvature
            push, wall = _barrier(*_crests(t4, slopes), self.ceiling, self.ceiling_probability)
            return gradient + push, curvature + wall

        return loss


def _crests(t4: Array, slopes: Array) -> tuple[Array, Array]:
    """Each scenario's highest point in each window."""
    windows = t4.reshape(*t4.shape[:2], -1, _POINTS_UNDER_CEILING)
    at = windows.argmax(axis=-1) + _POINTS_UNDER_CEILING * np.arange(windows.shape[2])
    return np.take_along_axis(t4, at, axis=2), np.take_along_axis(slopes, at[..., None], axis=2)


def _barrier(t4: Array, slopes: Array, ceiling: float, probability: float) -> tuple[Array, Array]:
    """A steep penalty wherever that quantile of the predicted T4 passes the ceiling."""
    z, scatter = ndtri(probability), t4 - t4.mean(axis=1, keepdims=True)
    sd = t4.std(axis=1) + 1e-9
    sd_slopes = (scatter[..., None] * slopes).mean(axis=1) / sd[..., None]
    over = np.maximum(t4.mean(axis=1) + z * sd - ceiling, 0.0)
    weight = _CEILING_WEIGHT / ceiling * (over > 0)
    return normal_equations(weight * over, weight, slopes.mean(axis=1) + z * sd_slopes)
