"""What MPC minimises: the expected absolute error, surcharges on excess and dose, and barriers.

A prediction has the points of one output, and then those of the next.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtri

from t4exp.control.planner import normal_equations
from t4exp.plants.compiling import compiled
from t4exp.settings import Array, Indices, Mask

_BARRIER_WEIGHT = 1e5  # against 1 for the absolute error, so that the bound always wins
_YIELDING_SLOPE = 30.0  # likewise, for each point of a window


class Goal(NamedTuple):
    """Each array has an entry for each predicted point, and `weight` also a row for each member."""

    target: Array
    width: Array  # within which the corners of the loss are rounded
    weight: Array
    excess_from: Array  # the level past which output is excess
    excess_weight: float
    direction: Array  # the side to which the input drives


class Bound(NamedTuple):
    """A ceiling or a floor. `level` and `size` have an entry for each of its `points`."""

    level: Array
    size: Array  # that the penalty is stated against
    side: int  # the forbidden one: 1 is above
    probability: float  # of keeping to it, in each window
    counts: Mask  # for which members
    yields: bool = False  # its penalty grows only linearly, so that another bound wins
    slack: float = 0.0  # the share of `size` past it at which its penalty is as steep as the error
    points: slice = slice(None)
    weight: float = 1.0  # of that output's error

    def of_members(self, rows: Indices) -> "Bound":
        """Return the bound of some of the members."""
        return self._replace(counts=self.counts[rows])


@dataclass(frozen=True)
class Objective:
    """All that one plan is judged by. Its method `loss` is the planner's Loss."""

    goal: Goal
    points_per_window: int
    bounds: Sequence[Bound]
    prices: (
        Array | None
    )  # (points, amplitudes): what a unit of each costs, by the point that it serves
    scenarios: int  # Any further ones are of the former cultures, which have their own bounds.
    former_bounds: Sequence[Bound]
    fading: Array | None = None

    def at(self, rows: Indices, fading: Array) -> Self:
        """Return the objective of some of the members, with their points' weights faded."""
        return replace(
            self,
            goal=self.goal._replace(weight=self.goal.weight * fading),
            fading=fading,
            bounds=[bound.of_members(rows) for bound in self.bounds],
            former_bounds=[bound.of_members(rows) for bound in self.former_bounds],
        )

    def present(self, output: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return the predictions for the cultures as they are."""
        return np.ascontiguousarray(output[:, : self.scenarios]), jacobian[:, : self.scenarios]

    def loss(self, output: Array, jacobian: Array) -> tuple[Array, Array]:
        """Return the gradient and the Hessian by the moves."""
        present = self.present(output, jacobian)
        gradient, hessian = tracking(self.goal, *present)
        if self.prices is not None:
            gradient += self.fading @ self.prices
        former = (output[:, self.scenarios :], jacobian[:, self.scenarios :])
        for bounds, predictions in ((self.bounds, present), (self.former_bounds, former)):
            for bound in bounds:
                own_gradient, own_hessian = barrier(bound, self.points_per_window, *predictions)
                gradient += own_gradient
                hessian += own_hessian
        return gradient, hessian


def fading_weights(output: Array, jacobian: Array, move_sd: Array, trusted: Array) -> Array:
    """Return each point's weight, which fades once the prediction's spread passes `trusted`.

    An unstable plant's scenarios part ever faster. Feedback will keep them together, but a plan
    cannot, and must not be steered by where they end. The spread is that of the scenarios, with
    the effect of an error of `move_sd` (inputs,) in the first move. The shape is (members, points).
    """
    with np.errstate(over="ignore", invalid="ignore"):
        of_move = np.abs(jacobian[..., : len(move_sd)]).mean(axis=1) @ move_sd
        spread = np.hypot(output.std(axis=1), of_move)
        return 1 / (1 + np.nan_to_num(spread / trusted, nan=np.inf) ** 4)


def tracking(goal: Goal, output: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return the gradient and the Hessian of the mean loss over the scenarios: a Loss."""
    first, second = _derivatives(goal, output, jacobian.shape[1])
    return normal_equations(first, second, jacobian)


@compiled
def _derivatives(goal: Goal, output: Array, groups: int) -> tuple[Array, Array]:
    """By each predicted point. With one group, they are summed over the scenarios.

    |x| is rounded to √(x² + width²). Its curvature is that of a quadratic which lies above it:
    iteratively reweighted least squares.
    """
    members, scenarios, points = output.shape
    first = np.zeros((members, groups, points))
    second = np.zeros((members, groups, points))
    for member in range(members):
        for scenario in range(scenarios):
            outputs = output[member, scenario]
            firsts = first[member, scenario % groups]
            seconds = second[member, scenario % groups]
            for k in range(points):
                error = outputs[k] - goal.target[k]
                curvature = 1 / math.sqrt(error**2 + goal.width[k] ** 2)
                # The excess is max(0, x) = (x + |x|) / 2.
                excess = outputs[k] - goal.excess_from[k]
                excess_curvature = 1 / math.sqrt(excess**2 + goal.width[k] ** 2)
                excess_slope = (goal.direction[k] + excess * excess_curvature) / 2
                share = goal.weight[member, k] / scenarios
                firsts[k] += share * (error * curvature + goal.excess_weight * excess_slope)
                seconds[k] += share * (curvature + goal.excess_weight * excess_curvature / 2)
    return first, second


def barrier(
    bound: Bound, points_per_window: int, output: Array, jacobian: Array
) -> tuple[Array, Array]:
    """Return a steep penalty's gradient and Hessian, where a window's crest passes the bound.

    The crest is the bound's quantile of the scenarios' points that lie furthest toward it.
    """
    members, scenarios, _ = output.shape
    jacobian = jacobian[:, :, bound.points]
    beyond = bound.side * (output[..., bound.points] - bound.level)
    by_window = beyond.reshape(members, scenarios, -1, points_per_window)
    furthest = points_per_window * np.arange(by_window.shape[2]) + by_window.argmax(axis=-1)
    crests = np.take_along_axis(beyond, furthest, axis=2)
    jacobian = bound.side * np.take_along_axis(jacobian, furthest[..., None], axis=2)
    size = bound.size[::points_per_window]

    z = ndtri(bound.probability)
    deviations = crests - crests.mean(axis=1, keepdims=True)
    sd = crests.std(axis=1) + 1e-10 * size  # never 0, as it divides
    sd_jacobian = (deviations[..., None] * jacobian).mean(axis=1) / sd[..., None]
    excess = np.maximum(crests.mean(axis=1) + z * sd, 0.0)
    excess_jacobian = jacobian.mean(axis=1) + z * sd_jacobian
    stiffness = _BARRIER_WEIGHT
    if bound.slack:
        stiffness = min(stiffness, points_per_window / bound.slack)
    weight = np.where((excess > 0) & bound.counts[:, None], stiffness / size, 0.0)
    if bound.yields:  # Huber's loss, by reweighting
        weight /= np.maximum(1.0, weight * excess / (_YIELDING_SLOPE * points_per_window))
    weight *= bound.weight
    return normal_equations(weight * excess, weight, excess_jacobian)
