"""What MPC minimises: the expected absolute error, surcharges on excess and dose, and barriers.

A prediction has the points of one output, and then those of the next. It is taken as linear in the
amplitudes, and the loss is minimised by iteratively reweighted least squares.
"""

import math
from typing import NamedTuple

import numpy as np

from t4exp.control.quadratic import rate_limited_minimum
from t4exp.plants.compiling import compiled, compiled_sums, inlined
from t4exp.settings import Array, Indices, Mask

_BARRIER_WEIGHT = 1e5  # against 1 for the absolute error, so that the bound always wins
_YIELDING_SLOPE = 30.0  # likewise, for each point of a window
_LEAST_GAIN = 1e-5  # of the loss, for which another reweighting is worth its time


class Goal(NamedTuple):
    """Each array has an entry for each predicted point, and `weight` also a row for each member."""

    target: Array
    width: Array  # within which the corners of the loss are rounded
    weight: Array
    excess_from: Array  # the level past which output is excess
    excess_weight: float
    direction: Array  # the side to which the input drives
    spread: Array  # for each member alone: the share of the scenarios' deviations that counts


class Bound(NamedTuple):
    """A ceiling or a floor. `level` and `size` have an entry for each point of its output."""

    first_point: int
    level: Array
    size: Array  # that the penalty is stated against
    side: int  # the forbidden one: 1 is above
    margin_sd: Array  # for each member, how many standard deviations must keep to it
    weight: Array  # of that output's error, for each member; 0 where the bound does not count
    yields: bool = False  # its penalty grows only linearly, so that another bound wins
    slack: float = 0.0  # the share of `size` past it at which its penalty is as steep as the error
    is_former: bool = False  # it is for the cultures as they were before a sudden change


class Bounds(NamedTuple):
    """The fields of Bound, each with a further first axis that has an entry for each."""

    first_point: Indices
    level: Array
    size: Array
    side: Indices
    margin_sd: Array
    weight: Array
    yields: Mask
    slack: Array
    is_former: Mask


class Prices(NamedTuple):
    """What the dose costs. Each array has an entry for each amplitude of a plan, or none at all."""

    of_unit: Array  # of its size; with a row for each member
    side: Array  # its sign, or 0 if it may have either
    width: Array  # within which the corner at 0 is then rounded


class Objective(NamedTuple):
    """All that one plan is judged by, in the form that compiled code takes."""

    goal: Goal
    bounds: Bounds
    points_per_window: int
    prices: Prices
    has_former: bool  # The second half of the scenarios are then those cultures.

    @classmethod
    def of(cls, goal: Goal, bounds: list[Bound], points_per_window: int = 1) -> "Objective":
        """Return the objective with no price on the dose."""
        nothing = Bound(0, np.zeros(0), np.zeros(0), 1, goal.spread, goal.spread)
        stacked = [np.array(own)[: len(bounds)] for own in zip(*bounds or [nothing], strict=True)]
        has_former = any(bound.is_former for bound in bounds)
        no_prices = Prices(np.zeros((len(goal.weight), 0)), np.zeros(0), np.zeros(0))
        return cls(goal, Bounds(*stacked), points_per_window, no_prices, has_former)

    def at(
        self, rows: Indices, fading: Array | float = 1.0, prices: Prices | None = None
    ) -> "Objective":
        """Return that of some of the members, with their points' weights faded.

        `prices` has a row for each point in place of each member: a point pays for what serves it.
        """
        goal = self.goal
        bounds = self.bounds
        return self._replace(
            goal=goal._replace(weight=goal.weight[rows] * fading, spread=goal.spread[rows]),
            bounds=bounds._replace(
                margin_sd=bounds.margin_sd.take(rows, axis=1),
                weight=bounds.weight.take(rows, axis=1),
            ),
            prices=prices._replace(of_unit=np.dot(fading, prices.of_unit))
            if prices
            else self.prices,
        )

    def present(self, predicted: Array) -> Array:
        """Return the part of (members, scenarios, ...) that is of the cultures as they are."""
        return predicted[:, : predicted.shape[1] // 2] if self.has_former else predicted


class Model(NamedTuple):
    """One member's prediction as a linear function of changes in its amplitudes."""

    amplitudes: Array
    output: Array  # (scenarios, points)
    mean: Array  # (points,), over the scenarios of the cultures as they are
    jacobian: Array  # (amplitudes, groups, points); each group is of as many scenarios


@compiled
def model_of(models: Model, member: int) -> Model:
    """Return one member's, from arrays that have the members along a further first axis."""
    amplitudes, output, mean, jacobian = models
    return Model(amplitudes[member], output[member], mean[member], jacobian[member])


@compiled
def fading_weights(output: Array, trusted: Array) -> Array:
    """Return each point's weight, which fades once the prediction's spread passes `trusted`.

    Where nothing holds them together, scenarios may part ever faster, and a plan must not be
    steered by where they end. The result has the shape (members, points).
    """
    members, scenarios, points = output.shape
    weights = np.empty((members, points))
    for member in range(members):
        sums = np.zeros(points)
        squares = np.zeros(points)
        for scenario in range(scenarios):
            for k in range(points):
                deviation = (output[member, scenario, k] - output[member, 0, k]) / trusted[k]
                sums[k] += deviation / scenarios
                squares[k] += deviation**2 / scenarios
        for k in range(points):
            variance = squares[k] - sums[k] ** 2
            weights[member, k] = 1 / (1 + variance**2) if math.isfinite(variance) else 0.0
    return weights


@compiled
def best_changes(
    objective: Objective, models: Model, least: Array, most: Array, steps: Array, reweightings: int
) -> tuple[Array, Array]:
    """Return each member's changes within the box, and its loss before and after (members, 2)."""
    changes = np.zeros_like(least)
    losses = np.empty((len(least), 2))
    for member in range(len(least)):
        model = model_of(models, member)
        limits = (least[member], most[member], steps)
        losses[member] = minimise(objective, member, model, changes[member], limits, reweightings)
    return changes, losses


@compiled
def minimise(
    objective: Objective,
    member: int,
    model: Model,
    change: Array,
    limits: tuple[Array, Array, Array],
    reweightings: int,
) -> tuple[float, float]:
    """Improve one member's `change` in place. Return the loss before and after.

    `limits` has the least and the most of each change, and the steps from move to move.
    A step may run into a barrier that it did not see, so the best of all steps is kept.
    """
    least, most, steps = limits
    change[:] = np.minimum(np.maximum(change, least), most)
    tried = change.copy()
    first, gradient, hessian = quadratic_above(objective, member, model, tried)
    best = first
    for _ in range(reweightings):
        amplitudes = model.amplitudes + tried
        tried = tried + rate_limited_minimum(
            gradient, hessian, least - tried, most - tried, amplitudes, steps
        )
        loss, gradient, hessian = quadratic_above(objective, member, model, tried)
        gain = best - loss
        if gain > 0:
            best = loss
            change[:] = tried
        if abs(gain) <= _LEAST_GAIN * best:
            break
    return first, best


@compiled
def quadratic_above(
    objective: Objective, member: int, model: Model, change: Array
) -> tuple[float, Array, Array]:
    """Return the loss after a change, its gradient, and a Hessian that is no less than its own."""
    amplitudes, groups, points = model.jacobian.shape
    present_groups = groups // 2 if objective.has_former else groups
    in_group = len(model.output) // groups
    effects = _effects_of(change, model.jacobian)
    while points and not objective.goal.weight[member, points - 1]:
        points -= 1  # Outputs with no target come last.

    share = 1 / (present_groups * in_group)
    loss = 0.0
    gradient = np.zeros(amplitudes)
    hessian = np.zeros((amplitudes, amplitudes))
    for group in range(present_groups):
        centre = effects[group] + (1 - objective.goal.spread[member]) * model.mean
        first = np.zeros(points)
        second = np.zeros(points)
        for scenario in range(group * in_group, (group + 1) * in_group):
            output = model.output[scenario, :points]
            loss += _add_errors(objective.goal, member, output, centre, first, second)
        _add_by_chain_rule(model.jacobian, group, share * first, share * second, gradient, hessian)

    loss = share * loss + _add_prices(
        objective, member, model.amplitudes + change, gradient, hessian
    )
    for bound in range(len(objective.bounds.side)):
        if objective.bounds.weight[bound, member] > 0:
            loss += _add_barrier(objective, member, bound, model, effects, gradient, hessian)
    return loss, gradient, hessian


@compiled_sums
def _effects_of(change: Array, jacobian: Array) -> Array:
    """With the shape (groups, points). BLAS would start threads of its own for such products."""
    effects = np.zeros(jacobian[0].size)
    for i in range(len(change)):
        of_unit = jacobian[i].ravel()
        for k in range(len(effects)):
            effects[k] += change[i] * of_unit[k]
    return effects.reshape(jacobian[0].shape)


@compiled_sums
def _add_by_chain_rule(
    jacobian: Array, group: int, first: Array, second: Array, gradient: Array, hessian: Array
) -> None:
    """Add the derivatives by the amplitudes, from those by one group's first points."""
    weighted = np.empty(len(first))
    for i in range(len(gradient)):
        own = jacobian[i, group]
        slope = 0.0
        for k in range(len(first)):
            slope += own[k] * first[k]
            weighted[k] = own[k] * second[k]
        gradient[i] += slope
        for j in range(i + 1):
            other = jacobian[j, group]
            curvature = 0.0
            for k in range(len(first)):
                curvature += weighted[k] * other[k]
            hessian[i, j] += curvature
            hessian[j, i] = hessian[i, j]


@compiled_sums
def _add_errors(
    goal: Goal, member: int, output: Array, centre: Array, first: Array, second: Array
) -> float:
    """Add one scenario's derivatives by each point, and return its loss.

    |x| is rounded to √(x² + width²). Its curvature is that of a quadratic which lies above it.
    """
    weights = goal.weight[member]
    spread = goal.spread[member]
    loss = 0.0
    for k in range(len(output)):
        level = centre[k] + spread * output[k]
        error = level - goal.target[k]
        size = math.sqrt(error**2 + goal.width[k] ** 2)
        # The excess is max(0, x) = (x + |x|) / 2.
        excess = goal.direction[k] * (level - goal.excess_from[k])
        excess_size = math.sqrt(excess**2 + goal.width[k] ** 2)
        curvature = weights[k] / size
        excess_weight = weights[k] * goal.excess_weight / 2
        excess_curvature = excess_weight / excess_size
        loss += weights[k] * size + excess_weight * (excess + excess_size)
        first[k] += error * curvature
        first[k] += goal.direction[k] * (excess_weight + excess * excess_curvature)
        second[k] += curvature + excess_curvature
    return loss


@inlined
def _add_prices(
    objective: Objective, member: int, amplitudes: Array, gradient: Array, hessian: Array
) -> float:
    prices = objective.prices
    loss = 0.0
    for k in range(len(prices.side)):
        price = prices.of_unit[member, k]
        if prices.side[k]:
            loss += price * prices.side[k] * amplitudes[k]
            gradient[k] += price * prices.side[k]
        else:
            size = math.hypot(amplitudes[k], prices.width[k])
            loss += price * size
            gradient[k] += price * amplitudes[k] / size
            hessian[k, k] += price / size
    return loss


@compiled
def _add_barrier(
    objective: Objective,
    member: int,
    bound: int,
    model: Model,
    effects: Array,
    gradient: Array,
    hessian: Array,
) -> float:
    """A steep penalty where a window's crest passes the bound.

    The crest is the bound's quantile of the scenarios' points that lie furthest toward it.
    """
    bounds = objective.bounds
    in_group = len(model.output) // len(effects)
    scenarios = len(model.output) // 2 if objective.has_former else len(model.output)
    first_scenario = scenarios if bounds.is_former[bound] else 0
    per_window = objective.points_per_window
    side = bounds.side[bound]
    margin_sd = bounds.margin_sd[bound, member]
    level = bounds.level[bound]
    first_point = bounds.first_point[bound]
    stiffness = _BARRIER_WEIGHT
    if bounds.slack[bound]:
        stiffness = min(stiffness, per_window / bounds.slack[bound])

    crests = np.empty(scenarios)
    places = np.empty(scenarios, np.int64)
    shares = np.empty((len(effects), per_window))  # of each point in the crest's change
    slope = np.empty(len(gradient))
    loss = 0.0
    for start in range(0, len(level), per_window):
        for group in range(first_scenario // in_group, (first_scenario + scenarios) // in_group):
            for scenario in range(group * in_group, (group + 1) * in_group):
                crest = -math.inf
                place = 0
                for k in range(per_window):
                    point = first_point + start + k
                    predicted = model.output[scenario, point] + effects[group, point]
                    beyond = side * (predicted - level[start + k])
                    place = k if beyond > crest else place
                    crest = max(crest, beyond)
                crests[scenario - first_scenario] = crest
                places[scenario - first_scenario] = place
        size = bounds.size[bound, start]
        mean = crests.mean()
        sd = crests.std() + 1e-10 * size  # never 0, as it divides
        excess = mean + margin_sd * sd
        if not excess > 0:
            continue

        shares[:] = 0.0
        for own in range(scenarios):
            share = side * (1 + margin_sd * (crests[own] - mean) / sd) / scenarios
            shares[(first_scenario + own) // in_group, places[own]] += share
        slope[:] = 0.0
        for i in range(len(slope)):
            for group in range(len(shares)):
                for k in range(per_window):
                    slope[i] += shares[group, k] * model.jacobian[i, group, first_point + start + k]
        weight = stiffness / size
        within = excess  # of the part in which the penalty is quadratic
        if bounds.yields[bound]:  # Huber's loss
            within = min(excess, _YIELDING_SLOPE * per_window / weight)
        weight *= bounds.weight[bound, member]
        loss += weight * within * (excess - within / 2)
        for i in range(len(slope)):
            gradient[i] += weight * within * slope[i]
            for k in range(len(slope)):
                hessian[i, k] += weight * within / excess * slope[i] * slope[k]
    return loss
