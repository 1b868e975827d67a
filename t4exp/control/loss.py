"""What MPC minimises: the expected absolute error, a surcharge on excess, and a barrier."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from t4exp.control.planner import normal_equations
from t4exp.plants.compiling import compiled
from t4exp.settings import Array

_CEILING_WEIGHT = 1e5  # against 1 for the absolute error, so that the ceiling always wins


class Goal(NamedTuple):
    """Each array has an entry for each predicted point, and `weight` also a row for each member."""

    target: Array
    width: Array  # within which the corners of the loss are rounded
    weight: Array
    excess_from: Array  # the level past which output is excess
    excess_weight: float
    direction: float  # the side to which the input drives


def fading_weights(output: Array, jacobian: Array, move_sd: float, trusted: Array) -> Array:
    """Return each point's weight, which fades once the prediction's spread passes `trusted`.

    An unstable plant's scenarios part ever faster. Feedback will keep them together, but a plan
    cannot, and must not be steered by where they end. The spread is that of the scenarios, with
    the effect of an error of `move_sd` in the first move. The shape is (members, points).
    """
    with np.errstate(over="ignore", invalid="ignore"):
        spread = np.hypot(output.std(axis=1), move_sd * np.abs(jacobian[..., 0]).mean(axis=1))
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
                excess_slope = (goal.direction + excess * excess_curvature) / 2
                share = goal.weight[member, k] / scenarios
                firsts[k] += share * (error * curvature + goal.excess_weight * excess_slope)
                seconds[k] += share * (curvature + goal.excess_weight * excess_curvature / 2)
    return first, second


def barrier(
    output: Array, jacobian: Array, points_per_window: int, ceiling: float, probability: float
) -> tuple[Array, Array]:
    """Return a steep penalty's gradient and Hessian, where a window's crest passes the ceiling.

    The crest is that quantile of the scenarios' highest points.
    """
    members, scenarios, _ = output.shape
    by_window = output.reshape(members, scenarios, -1, points_per_window)
    highest = points_per_window * np.arange(by_window.shape[2]) + by_window.argmax(axis=-1)
    crests = np.take_along_axis(output, highest, axis=2)
    jacobian = np.take_along_axis(jacobian, highest[..., None], axis=2)

    z = ndtri(probability)
    deviations = crests - crests.mean(axis=1, keepdims=True)
    sd = crests.std(axis=1) + 1e-10 * ceiling  # never 0, as it divides
    sd_jacobian = (deviations[..., None] * jacobian).mean(axis=1) / sd[..., None]
    quantile = crests.mean(axis=1) + z * sd
    quantile_jacobian = jacobian.mean(axis=1) + z * sd_jacobian
    above = np.maximum(quantile - ceiling, 0.0)
    weight = np.where(above > 0, _CEILING_WEIGHT / ceiling, 0.0)
    return normal_equations(weight * above, weight, quantile_jacobian)
