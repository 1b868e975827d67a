"""Model predictive control of the true level, from the estimator's ensemble.

At each sample it plans a few moves, so that the expected error over all scenarios is least. It
applies the first move, and starts the next plan from the rest.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.special import ndtri

from t4exp.control.base import Context, Sample
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.planner import Loss, Planner, Scenarios, normal_equations, smooth_abs
from t4exp.control.prior import TREND
from t4exp.plants.culture import Cultures, copied
from t4exp.settings import (
    Array,
    Columns,
    Count,
    Elsewhere,
    NonNegative,
    Number,
    Positive,
    Settings,
    Unit,
)
from t4exp.units import MINUTES_PER_HOUR, SECONDS_PER_HOUR
from t4exp.world.steady import amplitudes_for_targets

MAX_WINDOWS = 48  # that a plan looks ahead
_POINTS_PER_WINDOW = 8
_POINTS_UNDER_CEILING = 24  # enough to catch the crest of the ripple
_KINK_WIDTH = 0.01  # of the target: how much the corners of the loss are rounded
_CEILING_WEIGHT = 1e5  # against 1 for the absolute error, so that the ceiling always wins
_EFFORT_WHEN_HELD = 3  # times the iterations, since no later sample soon mends that move


class Mpc(Settings):
    """The predictive controller. conf/controller/mpc.yaml explains each setting."""

    estimator: Estimator
    moves: Annotated[Count, Field(le=MAX_WINDOWS)]
    iterations: Annotated[Count, Field(le=50), Elsewhere(4)]
    amplitude_step_max: Annotated[Positive, Unit(move=1)]
    excess_margin: NonNegative
    excess_weight: Annotated[NonNegative, Elsewhere(1.0)]
    preview: bool
    ceiling: Positive | None
    ceiling_probability: Annotated[Number, Field(ge=0.5, lt=1)]
    shared_slopes: bool = False

    _context: Context
    _belief: Belief
    _plan: Array  # amplitudes, (members, moves)

    @property
    def rollouts_per_member(self) -> int:
        """How many predictions run side by side, which sets the size of a population's chunks."""
        return self.estimator.members * (self.moves + 1)

    def start(self, context: Context) -> None:
        """Begin with the amplitude that would hold the nominal plant at the first target."""
        self._context = context
        self._belief = Belief(self.estimator, context)
        holding = amplitudes_for_targets(context.simulator, context.aim)[0]
        self._plan = np.full((context.size, self.moves), holding)

    def step(self, sample: Sample) -> Array:
        """Return the first amplitude of the improved plan, with the shape (members,)."""
        self._belief.update(sample)
        planner = self._planner(sample)
        loss = self._loss(sample, planner.times_h)
        iterations = self.iterations
        if sample.hold_h:
            iterations *= _EFFORT_WHEN_HELD

        plan = np.hstack([self._plan[:, 1:], self._plan[:, -1:]])  # the last plan, one window on
        for _ in range(iterations):
            low, high = self._rate_limits(plan, sample.last_amplitude)
            plan = planner.improve(np.clip(plan, low, high), loss, low, high)
            plan = np.clip(plan, low, high)
        self._plan = plan
        return plan[:, 0]

    def columns(self) -> Columns:
        """Return the estimates. The estimated level is what this controller takes as measured."""
        estimates = self._belief.columns()
        return {"output_measured": estimates["output_estimate"]} | estimates

    def _rate_limits(self, plan: Array, last_amplitude: Array) -> tuple[Array, Array]:
        actuator = self._context.actuator
        before = np.column_stack([last_amplitude, plan[:, :-1]])
        low = actuator.clip(before - self.amplitude_step_max)
        high = actuator.clip(before + self.amplitude_step_max)
        return low, high

    def _move_of_window(self, hold_h: float) -> list[int]:
        """The first move lasts until the next visit, and the last until its effect has arrived."""
        window_s = self._context.actuator.window_s
        held_windows = round(SECONDS_PER_HOUR * hold_h / window_s)
        held_windows = min(max(1, held_windows), MAX_WINDOWS)
        delay_windows = math.ceil(self._context.traits.delay_span_s / window_s)
        windows = held_windows - 1 + min(self.moves - 1 + delay_windows, MAX_WINDOWS)
        # Later moves are held as long as the first, so that none counts on a quick correction.
        return [min(window // held_windows, self.moves - 1) for window in range(windows)]

    def _planner(self, sample: Sample) -> Planner:
        now = self._belief.now
        move_of_window = self._move_of_window(sample.hold_h)
        windows = len(move_of_window)
        typical = None
        has_events = not self._context.plant.continuous_states.all()  # Those have no mean.
        if self.shared_slopes and not self.ceiling and not has_events:
            typical = Scenarios(
                cultures=self._futures(now.unknowns.mean(axis=1, keepdims=True), windows),
                state=now.state.mean(axis=1, keepdims=True),
            )
        return Planner(
            simulator=self._context.simulator,
            scenarios=Scenarios(self._futures(now.unknowns, windows), now.state),
            start_s=SECONDS_PER_HOUR * sample.time_h,
            move_of_window=move_of_window,
            points_per_window=_POINTS_UNDER_CEILING if self.ceiling else _POINTS_PER_WINDOW,
            typical=typical,
        )

    def _futures(self, unknowns: Array, windows: int) -> list[Cultures]:
        """The cultures in the middle of each coming window, as their trends leave them."""
        present = self._belief.cultures(unknowns)
        main_parameters = self._context.traits.main_parameters
        if not main_parameters or self.estimator.trend_sd_per_h == 0:
            return [present] * windows
        gain = main_parameters[0]
        futures = []
        for window in range(windows):
            ahead_h = (window + 0.5) * self._context.actuator.window_min / MINUTES_PER_HOUR
            future = copied(present)
            future[gain] *= np.exp(ahead_h * unknowns[..., TREND])
            futures.append(future)
        return futures

    def _loss(self, sample: Sample, times_h: Array) -> Loss:
        """Expected absolute error, with a surcharge on excess and a barrier at the ceiling."""
        if not self.preview:
            times_h = np.full_like(times_h, sample.time_h)
        target = self._context.schedule.at(times_h)
        excess_from = self._excess_from(times_h)
        direction = self._context.traits.direction
        width = _KINK_WIDTH * target
        scenarios = self.estimator.members

        def loss(output: Array, slopes: Array) -> tuple[Array, Array]:
            first, second = smooth_abs(output - target, width)
            # The excess is max(0, x) = (x + |x|) / 2, on the side to which the input drives.
            excess_first, excess_second = smooth_abs(output - excess_from, width)
            first += self.excess_weight * (direction + excess_first) / 2
            second += self.excess_weight * excess_second / 2
            gradient, curvature = normal_equations(first / scenarios, second / scenarios, slopes)
            if self.ceiling is None:
                return gradient, curvature
            crests, crest_slopes = _crests(output, slopes)
            barrier_gradient, barrier_curvature = _barrier(
                crests, crest_slopes, self.ceiling, self.ceiling_probability
            )
            return gradient + barrier_gradient, curvature + barrier_curvature

        return loss

    def _excess_from(self, times_h: Array) -> Array:
        """The level at which excess begins. For a window after a step back it is unavoidable."""
        schedule = self._context.schedule
        direction = self._context.traits.direction
        target = schedule.at(times_h)
        earlier_target = schedule.at(np.maximum(times_h - self._context.actuator.window_h, 0))
        further = np.maximum if direction > 0 else np.minimum
        return (1 + direction * self.excess_margin) * further(target, earlier_target)


def _crests(output: Array, slopes: Array) -> tuple[Array, Array]:
    """Each scenario's highest point in each window, and its slopes."""
    members, scenarios, _ = output.shape
    by_window = output.reshape(members, scenarios, -1, _POINTS_UNDER_CEILING)
    window_starts = _POINTS_UNDER_CEILING * np.arange(by_window.shape[2])
    highest = window_starts + by_window.argmax(axis=-1)
    crests = np.take_along_axis(output, highest, axis=2)
    return crests, np.take_along_axis(slopes, highest[..., None], axis=2)


def _barrier(
    output: Array, slopes: Array, ceiling: float, probability: float
) -> tuple[Array, Array]:
    """A steep penalty wherever that quantile of the predicted output passes the ceiling."""
    z = ndtri(probability)
    deviations = output - output.mean(axis=1, keepdims=True)
    sd = output.std(axis=1) + 1e-10 * ceiling  # never 0, as it divides
    sd_slopes = (deviations[..., None] * slopes).mean(axis=1) / sd[..., None]
    quantile = output.mean(axis=1) + z * sd
    quantile_slopes = slopes.mean(axis=1) + z * sd_slopes
    above = np.maximum(quantile - ceiling, 0.0)
    weight = np.where(above > 0, _CEILING_WEIGHT / ceiling, 0.0)
    return normal_equations(weight * above, weight, quantile_slopes)
