"""Predictive control of the true level, from the estimator's ensemble."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.planner import Loss, Planner, normal_equations, smooth_abs
from t4exp.control.prior import TREND
from t4exp.plants.culture import Cultures, copied
from t4exp.settings import Array, Columns, Count, NonNegative, Number, Positive, Settings
from t4exp.world.steady import amplitude_for_level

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
    shared_slopes: bool = False

    _context: Context
    _belief: Belief
    _plan: Array

    @property
    def rollouts_per_member(self) -> int:
        return self.estimator.members * (self.moves + 1)

    def start(self, context: Context) -> None:
        self._context, self._belief = context, Belief(self.estimator, context)
        guess = amplitude_for_level(context.simulator, context.schedule.targets[0])
        self._plan = np.full((context.size, self.moves), guess)

    def step(self, sample: Sample) -> Array:
        actuator = self._context.actuator
        self._belief.update(sample)
        planner = self._planner(sample)
        plan = np.hstack([self._plan[:, 1:], self._plan[:, -1:]])
        loss = self._loss(sample, planner.times_h)
        for _ in range(self.iterations * (3 if sample.hold_h else 1)):
            before = np.column_stack([sample.last_amplitude, plan[:, :-1]])
            low = actuator.clip(before - self.amplitude_step_max)
            high = actuator.clip(before + self.amplitude_step_max)
            plan = np.clip(planner.improve(np.clip(plan, low, high), loss, low, high), low, high)
        self._plan = plan
        return plan[:, 0]

    def columns(self) -> Columns:
        columns = self._belief.columns()
        return {"output_measured": columns["output_estimate"]} | columns

    def _planner(self, sample: Sample) -> Planner:
        """The first move lasts until the next visit, and the last until its effect has arrived."""
        context, now = self._context, self._belief.now
        window_s = context.actuator.window_s
        held = min(max(1, round(3600 * sample.hold_h / window_s)), MAX_WINDOWS)
        span = math.ceil(context.traits.delay_span_s / window_s)
        windows = held - 1 + min(self.moves - 1 + span, MAX_WINDOWS)
        # Later moves are held as long as the first, so that none counts on a quick correction.
        move_of_window = np.minimum(np.arange(windows) // held, self.moves - 1).tolist()
        typical = None
        if self.shared_slopes and not self.ceiling:
            typical = (
                self._futures(now.unknowns.mean(axis=1, keepdims=True), windows),
                now.state.mean(axis=1, keepdims=True),
            )
        return Planner(
            simulator=context.simulator,
            cultures=self._futures(now.unknowns, windows),
            state=now.state,
            start_s=3600 * sample.time_h,
            move_of_window=move_of_window,
            points_per_window=_POINTS_UNDER_CEILING if self.ceiling else _POINTS_PER_WINDOW,
            typical=typical,
        )

    def _futures(self, unknowns: Array, windows: int) -> list[Cultures]:
        """The cultures in the middle of each coming window."""
        present, gain = self._belief.cultures(unknowns), self._context.traits.main_parameters[:1]
        if not (gain and self.estimator.trend_sd_per_h):
            return [present] * windows
        futures = [copied(present) for _ in range(windows)]
        for window, future in enumerate(futures):
            ahead_h = (window + 0.5) * self._context.actuator.window_min / 60
            future[gain[0]] *= np.exp(ahead_h * unknowns[..., TREND])
        return futures

    def _loss(self, sample: Sample, times_h: Array) -> Loss:
        """Expected absolute error, with a surcharge on excess and a barrier at the ceiling."""
        schedule, window_h = self._context.schedule, self._context.actuator.window_min / 60
        known_h = times_h if self.preview else np.full_like(times_h, sample.time_h)
        target = schedule.at(known_h)
        # Excess lies on the side to which the input drives. After a step back it is unavoidable.
        direction = self._context.traits.direction
        earlier = schedule.at(np.maximum(known_h - window_h, 0))
        recent = direction * np.maximum(direction * target, direction * earlier)
        edge = (1 + direction * self.excess_margin) * recent
        width, scenarios = _KINK_WIDTH * target, self.estimator.members

        def loss(output: Array, slopes: Array) -> tuple[Array, Array]:
            pull, stiffness = smooth_abs(output - target, width)
            side, bend = smooth_abs(output - edge, width)
            pull += self.excess_weight * (direction + side) / 2
            stiffness += self.excess_weight * bend / 2
            gradient, curvature = normal_equations(pull / scenarios, stiffness / scenarios, slopes)
            if self.ceiling is None:
                return gradient, curvature
            push, wall = _barrier(*_crests(output, slopes), self.ceiling, self.ceiling_probability)
            return gradient + push, curvature + wall

        return loss


def _crests(output: Array, slopes: Array) -> tuple[Array, Array]:
    """Each scenario's highest point in each window."""
    windows = output.reshape(*output.shape[:2], -1, _POINTS_UNDER_CEILING)
    at = windows.argmax(axis=-1) + _POINTS_UNDER_CEILING * np.arange(windows.shape[2])
    return np.take_along_axis(output, at, axis=2), np.take_along_axis(slopes, at[..., None], axis=2)


def _barrier(
    output: Array, slopes: Array, ceiling: float, probability: float
) -> tuple[Array, Array]:
    """A steep penalty wherever that quantile of the predicted output passes the ceiling."""
    z, scatter = ndtri(probability), output - output.mean(axis=1, keepdims=True)
    sd = output.std(axis=1) + 1e-9
    sd_slopes = (scatter[..., None] * slopes).mean(axis=1) / sd[..., None]
    over = np.maximum(output.mean(axis=1) + z * sd - ceiling, 0.0)
    weight = _CEILING_WEIGHT / ceiling * (over > 0)
    return normal_equations(weight * over, weight, slopes.mean(axis=1) + z * sd_slopes)
