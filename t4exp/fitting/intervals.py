"""How well the readings determine each fitted parameter.

An interval is linear where the cost is quadratic as far as its ends. Otherwise it comes from the
profile likelihood: Raue et al., "Structural and practical identifiability analysis of partially
observed dynamical models by exploiting the profile likelihood" (2009).
"""

import math
from collections.abc import Sequence
from dataclasses import astuple, dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from t4exp.fitting.descent import descent_from
from t4exp.fitting.lanes import Ask, side_by_side
from t4exp.fitting.parameters import Coordinates
from t4exp.fitting.problem import Problem, Sensitivities, hessian_of
from t4exp.progress import stage
from t4exp.settings import Array, Mask
from t4exp.wording import first_few_and_count

ProfileChoice = Literal["auto", "all", "none"]

_QUADRATIC_WITHIN = 0.2  # of the distance, in standard deviations, at a linear interval's end
_FURTHEST_STEP = 2.0  # of a coordinate, along a profile
_PROFILE_POINTS = 12  # on each side
_PROFILE_STEPS = 25  # of the optimiser, at each of them
_PROFILE_FALL = 3e-3
_ROLLOUTS_FOR_PROFILES = 40_000  # in one step of all of them together; it bounds `auto`
_ON_BOUND = 0.02  # of a standard deviation, or of a coordinate if that is less
_UNDETERMINED_SD = 1.5  # of a logarithm, by the readings alone
_PART_IN_A_RIDGE = 0.15
_LEAST_CURVATURE = 1e-6
_MOST_CURVATURE = 1e10


class Profile(NamedTuple):
    """The least cost that each value of one coordinate allows, above the optimum's."""

    coordinates: Array
    rises: Array
    threshold: float  # the rise at the interval's ends


class Ridge(NamedTuple):
    """Parameters that the readings cannot tell apart, or one of which they say nothing."""

    labels: list[str]
    known: str  # of a pair: "product", "ratio" or ""


@dataclass(frozen=True)
class Intervals:
    """Each array has an entry for each coordinate."""

    low: Array
    high: Array
    is_on_bound: Mask
    is_doubtful: Mask  # the cost is not quadratic there, and no profile was followed
    profiles: dict[int, Profile]

    def method(self, place: int) -> str:
        """Return how one interval was found."""
        if place in self.profiles:
            return "profile"
        return "linear, but rough" if self.is_doubtful[place] else "linear"


def covariance_at(problem: Problem, point: Array, sensitivities: Sensitivities) -> Array:
    """Return the inverse of the Gauss-Newton Hessian: (coordinates, coordinates)."""
    hessian = hessian_of(problem.gauss_newton(point, sensitivities))
    units = _conditioning_units(problem.coordinates, hessian)
    curvatures, directions = np.linalg.eigh(hessian * np.outer(units, units))
    least = max(_LEAST_CURVATURE, 1e-15 * curvatures.max(initial=0.0))
    return (directions / np.maximum(curvatures, least)) @ directions.T * np.outer(units, units)


def _conditioning_units(coordinates: Coordinates, hessian: Array) -> Array:
    """A diagonal scaling, under which no linear value's curvature rounds the others' away.

    That of a bias would, under readings that span many decades.
    """
    excesses = np.maximum(np.diag(hessian) / _MOST_CURVATURE, 1.0)
    return np.where(coordinates.is_logarithmic, 1.0, excesses**-0.5)


def linear_intervals(
    coordinates: Coordinates, point: Array, covariance: Array, critical: Array
) -> Intervals:
    """Return those that reach `critical` standard deviations from a point, or to a bound."""
    sd = np.sqrt(np.diag(covariance))
    low = np.maximum(point - critical * sd, coordinates.lower)
    high = np.minimum(point + critical * sd, coordinates.upper)
    room = np.minimum(point - coordinates.lower, coordinates.upper - point)
    is_on_bound = room < _ON_BOUND * np.minimum(sd, 1.0)
    return Intervals(low, high, is_on_bound, np.zeros(len(point), bool), {})


@stage("intervals")
def intervals_of(
    problem: Problem, point: Array, covariance: Array, critical: Array, choice: ProfileChoice
) -> Intervals:
    """Return intervals around the optimum `point` (coordinates,), from `covariance_at` there.

    `critical` (coordinates,) counts the standard deviations to each end.
    """
    coordinates = problem.coordinates
    sd = np.sqrt(np.diag(covariance))
    low, high, is_on_bound, _, _ = astuple(
        linear_intervals(coordinates, point, covariance, critical)
    )
    paths = covariance / np.diag(covariance)[:, None]  # how all follow a change of one

    (cost,) = problem.costs(point[None])
    is_shared = np.array([not parameter.culture for parameter in coordinates.fitted], bool)
    tested = np.flatnonzero(is_shared | (len(point) <= 50))
    is_doubtful = np.zeros(len(point), bool)
    for end in (low, high):
        ends = point + (end - point)[tested, None] * paths[tested]
        rises = problem.costs(np.clip(ends, coordinates.lower, coordinates.upper)) - cost
        distances = np.sqrt(2 * np.maximum(rises, 0.0))
        linear_distances = (np.abs(end - point) / sd)[tested]
        departures = np.abs(distances - linear_distances)
        is_doubtful[tested] |= departures > _QUADRATIC_WITHIN * critical[tested]

    chosen: Sequence[int] = range(len(point)) if choice == "all" else []
    if choice == "auto":
        rollouts_each = 2 * (len(problem.names) + 1) * problem.model.work
        chosen = np.flatnonzero(is_doubtful)[: _ROLLOUTS_FOR_PROFILES // rollouts_each].tolist()
    follow = partial(_profile_side, coordinates, point, cost)
    searches = [
        partial(follow, place, side * sd[place] * paths[place], critical[place])
        for place in chosen
        for side in (-1, 1)
    ]
    sides = side_by_side(problem, searches, "half profile")
    profiles = {}
    for place, down, up in zip(chosen, sides[::2], sides[1::2], strict=True):
        low[place] = _crossing(down)
        high[place] = _crossing(up)
        profiles[place] = Profile(
            np.append(down.coordinates[:0:-1], up.coordinates),
            np.append(down.rises[:0:-1], up.rises),
            up.threshold,
        )
        is_doubtful[place] = False
    return Intervals(low, high, is_on_bound, is_doubtful, profiles)


def _profile_side(
    coordinates: Coordinates,
    point: Array,
    cost: float,
    place: int,
    one_sd: Array,
    critical: float,
    ask: Ask,
) -> Profile:
    """Follow one side of a profile until it passes the threshold, or meets the bound."""
    threshold = critical**2 / 2
    bound = coordinates.upper[place] if one_sd[place] > 0 else coordinates.lower[place]
    step = one_sd * critical / 2
    visited = [point[place]]
    rises = [0.0]
    for attempt in range(_PROFILE_POINTS):
        step = step / max(1.0, abs(step[place]) / _FURTHEST_STEP)
        start = np.clip(point + step, coordinates.lower, coordinates.upper)
        if np.abs(step).max() > 2 * _FURTHEST_STEP:  # The others' linear path is no guide so far.
            start = np.where(np.arange(len(point)) == place, start, point)
        found = descent_from(start, coordinates, ask, _PROFILE_STEPS, _PROFILE_FALL, held=place)
        rise = found.cost - cost
        is_too_far_to_interpolate = rise > 6 * threshold
        if is_too_far_to_interpolate and attempt < _PROFILE_POINTS - 1:
            step = step / 4
            continue
        visited.append(start[place])
        rises.append(min(rise, 100 * threshold))
        if rise >= threshold or start[place] == bound:
            break
        gained = np.diff(np.sqrt(2 * np.maximum(rises[-2:], 0.0)))[0]
        step = (found.point - point) * np.clip(0.55 * critical / max(gained, 1e-9), 0.5, 3.0)
        point = found.point
    else:  # It is still flat.
        visited.append(bound)
        rises.append(rises[-1])
    return Profile(np.array(visited), np.array(rises), threshold)


def _crossing(side: Profile) -> float:
    """The root of twice the rise is nearly linear, so that is what is interpolated."""
    if side.rises[-1] < side.threshold:
        return float(side.coordinates[-1])
    roots = np.sqrt(np.maximum(side.rises[-2:], 0.0))
    return float(np.interp(math.sqrt(side.threshold), roots, side.coordinates[-2:]))


def ridges_of(problem: Problem, point: Array, sensitivities: Sensitivities) -> list[str]:
    """Return a sentence for each group of parameters that the readings alone do not determine."""
    hessian = hessian_of(problem.gauss_newton(point, sensitivities, with_priors=False))
    return ridges_in(problem.coordinates, point, hessian)


def ridges_in(coordinates: Coordinates, point: Array, hessian: Array) -> list[str]:
    """Return the same, from the readings' Hessian at that point."""
    sizes = np.where(coordinates.is_logarithmic, 1.0, np.maximum(np.abs(point), 1.0))
    hessian = hessian * np.outer(sizes, sizes)
    units = _conditioning_units(coordinates, hessian)
    curvatures, directions = np.linalg.eigh(hessian * np.outer(units, units))
    flat, _ = np.linalg.qr(units[:, None] * directions[:, curvatures < _UNDETERMINED_SD**-2])
    ridges = ridges_along(flat, [row.label for row in coordinates.fitted], flat)
    sentences = [_ridge_text(ridge) for ridge in ridges if len(ridge.labels) > 1]
    lone = [ridge.labels[0] for ridge in ridges if len(ridge.labels) == 1]
    if lone:
        sentences.append(f"The readings say little of {first_few_and_count(lone, 20)}.")
    return sentences


def ridges_along(flat: Array, labels: Sequence[str], in_coordinates: Array) -> list[Ridge]:
    """Return the groups that orthonormal directions (coordinates, flat ones) move together.

    `in_coordinates` spans the same, on the scale on which a product or a ratio would be constant.
    """
    projection = flat @ flat.T
    involved = np.flatnonzero(np.diag(projection) > _PART_IN_A_RIDGE**2)
    is_linked = np.abs(projection[np.ix_(involved, involved)]) > _PART_IN_A_RIDGE / 2
    count, groups = connected_components(is_linked)
    ridges = []
    for group in range(count):
        own = involved[groups == group]
        shape = in_coordinates[own] @ in_coordinates[own].T
        known = ""
        if len(own) == 2 and np.allclose(np.abs(shape), 0.5, atol=0.1):
            known = "product" if shape[0, 1] < 0 else "ratio"
        if len(own) > 1 or projection[own[0], own[0]] > 0.5:
            ridges.append(Ridge([labels[place] for place in own], known))
    return ridges


def _ridge_text(ridge: Ridge) -> str:
    if len(ridge.labels) > 2:
        return f"The readings cannot tell {first_few_and_count(ridge.labels, 20)} apart."
    text = f"The readings cannot tell {' and '.join(ridge.labels)} apart"
    return f"{text}: only their {ridge.known} is known." if ridge.known else f"{text}."
