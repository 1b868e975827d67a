"""What MPC asks of a plan: the targets, the bounds and the price of the dose, point by point."""

from typing import NamedTuple

import numpy as np

from t4exp.control.base import Context
from t4exp.control.bounds import Range
from t4exp.control.estimator import Belief
from t4exp.control.loss import Goal, Objective, Prices, fading_weights
from t4exp.control.planner import SMALL_SHARE, Planner, Prediction
from t4exp.settings import Array, Indices, Mask, of_channel
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.dose import hours_on

_KINK_WIDTH = 0.01  # of the target: how much the corners of the loss are rounded
_LEAST_EFFECT = 0.01  # of the target, that the whole amplitude has by its gradient
_SHORT_SHARE = 0.1  # of the target
_FAR_SHARE = 0.05  # likewise


class Wishes(NamedTuple):
    """The settings of Mpc that have these names."""

    excess_margin: float
    excess_weight: float
    preview: bool
    ceiling_probability: float
    recovery_slack: float
    dose_weight: float
    trusted_spread: float


class Aims:
    """For one batch of members. `outputs` are those that anything is asked of."""

    def __init__(self, context: Context, belief: Belief, wishes: Wishes) -> None:
        self._context = context
        self._belief = belief
        self._wishes = wishes
        ranges = [
            Range(context, output, belief, wishes.ceiling_probability, wishes.recovery_slack)
            for output in range(len(context.outputs))
        ]
        self._ranges = [own for own in ranges if own.matters]
        self.outputs = np.array([own.output for own in self._ranges])
        self.minds_recovery = any(own.minds_recovery for own in self._ranges)
        self._has_price = bool(np.any(wishes.dose_weight))
        schedules = (context.schedule, *context.constraints.bounds.values())
        self._is_constant = all(schedule.is_constant for schedule in schedules)
        self._kept_levels: dict[int, Array] = {}  # by the number of points, if they are constant

    def update(self) -> None:
        """Take note of the latest estimates."""
        for own in self._ranges:
            own.update()

    def objective(self, planner: Planner) -> Objective:
        """Return what that planner's plans are judged by, before any point has faded."""
        times_h = planner.times_h
        bounds = []
        for place, own in enumerate(self._ranges):
            first_point = place * len(times_h)
            bounds += [*own.bounds(times_h, first_point), *own.former_bounds(times_h, first_point)]
        target, width, weight, excess_from, drive = self._levels(planner)
        weight = weight[None].repeat(self._context.size, axis=0)
        excess_weight = float(self._wishes.excess_weight)
        spread = self._belief.credible_spread
        goal = Goal(target, width, weight, excess_from, excess_weight, drive, spread)
        return Objective.of(goal, bounds, planner.points_per_window)

    def faded(
        self, objective: Objective, rows: Indices, planner: Planner, prediction: Prediction
    ) -> Objective:
        """Return that of some members, in which a point counts as far as it can be foreseen."""
        widths = objective.goal.width.reshape(len(self._ranges), -1)
        trusted = self._wishes.trusted_spread / _KINK_WIDTH * widths.max(axis=1)
        output = np.ascontiguousarray(objective.present(prediction.output))
        fading = fading_weights(output, trusted.repeat(widths.shape[1]))
        return objective.at(rows, fading, self._prices(planner) if self._has_price else None)

    def is_far(self, time_h: float) -> Mask:
        """Return which members have an output that is far from its target."""
        levels = self._belief.now.output.mean(axis=1)
        is_far = np.zeros(len(levels), bool)
        for own in filter(lambda own: own.has_target, self._ranges):
            target = own.target_at(np.array(time_h))
            is_far |= np.abs(levels[:, own.output] - target) > _FAR_SHARE * own.size_of(target)
        return is_far

    def revived(self, prediction: Prediction, planner: Planner, objective: Objective) -> Array:
        """Return the moves, in which one that falls short in a dead zone starts again.

        No gradient leads out of such a zone.
        """
        moves = prediction.plan.moves
        goal = objective.goal
        errors = goal.target - objective.present(prediction.output).mean(axis=1)
        is_far = (goal.weight[0] > 0) & (np.abs(errors) > _SHORT_SHARE / _KINK_WIDTH * goal.width)
        times_h = planner.times_h
        if not is_far.any() or self._has_price or any(own.forbids(times_h) for own in self._ranges):
            return moves  # With a price, or a bound in the way, it may be right to give nothing.

        window_h = self._context.actuator.window_h
        ends_h = planner.start_s / SECONDS_PER_HOUR + window_h * np.cumsum(planner.windows)
        jacobian = objective.present(prediction.jacobian)
        useful = planner.small_amplitude / SMALL_SHARE
        revived = moves.copy()
        for index, loop in enumerate(self._context.channels.of_inputs):
            scales = loop.scales
            points = self._points_of(loop.pair.output, planner)
            felt_h = ends_h - window_h / 2 + scales.mean_delay_s / SECONDS_PER_HOUR
            felt = points.start + np.minimum(np.searchsorted(times_h, felt_h), len(times_h) - 1)
            holding = scales.holding_for(goal.target[felt])
            falls_short = is_far[:, felt] & (scales.direction * holding * errors[:, felt] > 0)
            effect = np.abs(jacobian[:, :, points, index :: moves.shape[2]]).max(axis=(1, 2))
            is_deaf = effect * useful[index] < _LEAST_EFFECT / _KINK_WIDTH * goal.width[felt]
            is_weaker = np.abs(moves[..., index]) < np.abs(holding)
            is_stuck = falls_short & is_deaf & is_weaker
            revived[..., index] = np.where(is_stuck, holding, moves[..., index])
        return revived

    def _points_of(self, output: int, planner: Planner) -> slice:
        """Where an output lies in a prediction."""
        first = len(planner.times_h) * self.outputs.tolist().index(output)
        return slice(first, first + len(planner.times_h))

    def _levels(self, planner: Planner) -> Array:
        """A row for each array of a Goal that all members share."""
        times_h = planner.times_h
        if len(times_h) in self._kept_levels:
            return self._kept_levels[len(times_h)]
        if not self._wishes.preview:
            times_h = np.full_like(times_h, planner.start_s / SECONDS_PER_HOUR)
        parts = []
        for own in self._ranges:
            target = own.target_at(times_h)
            width = _KINK_WIDTH * own.size_of(target)
            weight = np.full_like(target, own.weight if own.has_target else 0.0)
            drive = np.full_like(target, own.loop.drive)
            parts.append([target, width, weight, self._excess_from(own, times_h), drive])
        levels = np.hstack(parts)
        if self._is_constant:
            self._kept_levels[len(times_h)] = levels
        return levels

    def _excess_from(self, own: Range, times_h: Array) -> Array:
        """The level at which excess begins. For a window after a step back it is unavoidable."""
        drive = own.loop.drive
        earlier_target = own.target_at(np.maximum(times_h - self._context.actuator.window_h, 0))
        further = np.maximum if drive > 0 else np.minimum
        level = further(own.target_at(times_h), earlier_target)
        return level + drive * self._wishes.excess_margin * own.size_of(level)

    def _prices(self, planner: Planner) -> Prices:
        """Each point pays for the move that it feels, so no dose is charged without its effect."""
        context = self._context
        actuator = context.actuator
        ends_s = actuator.window_s * np.cumsum(planner.windows)
        ahead_s = SECONDS_PER_HOUR * planner.times_h - planner.start_s
        share_on = hours_on(actuator, actuator.window_h) / actuator.window_h
        dose_per_h = actuator.input_per_amplitude * share_on
        shape = (len(ends_s), len(context.inputs))
        prices = np.zeros((len(self._ranges) * len(ahead_s), *shape))
        for index, loop in enumerate(context.channels.of_inputs):
            given_s = ahead_s - min(loop.scales.mean_delay_s, ends_s[-1] / 2)
            felt = np.flatnonzero(given_s >= 0)
            points = self._points_of(loop.pair.output, planner).start + felt
            price = of_channel(self._wishes.dose_weight, index) * dose_per_h
            prices[points, np.searchsorted(ends_s, given_s[felt]), index] = price
        sides = np.where(actuator.is_two_sided, 0.0, np.sign(actuator.strongest_amplitude))
        widths = planner.small_amplitude
        return Prices(
            prices.reshape(len(prices), -1),
            np.full(shape, sides).ravel(),
            np.full(shape, widths).ravel(),
        )
