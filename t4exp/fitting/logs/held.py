"""What the readings say of the values that a fit has held."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.problem import Problem, curvature_of
from t4exp.fitting.readings import repetition_of
from t4exp.lab.cells import EXACT

_PART_IN_A_LIKENESS = 0.3  # of the largest part


class Call(NamedTuple):
    """What would happen if one held value were fitted too, by Rao's score test."""

    name: str
    evidence: float  # χ² with one degree of freedom, after allowing for any streaks that remain
    is_too_low: bool


class Held(NamedTuple):
    """The calls come with the strongest first."""

    calls: list[Call]
    likenesses: dict[str, list[str]]  # for each held value, the fitted ones that imitate it


def held_values(problem: Problem, names: Collection[str]) -> Held:
    """Return what freeing each of these values would do, at the problem's start."""
    freed = with_rows(problem, names, is_fitted=True)
    coordinates = freed.coordinates
    point = coordinates.start
    (slopes,) = freed.slopes(point[None])
    parabola = freed.parabola(point, slopes)
    curvature = curvature_of(parabola) + 1e-6 * np.eye(len(point))
    gradient = parabola.jacobian.T @ parabola.residuals
    is_held = np.array([row.name in names for row in coordinates.fitted])
    is_inside = np.minimum(point - coordinates.lower, coordinates.upper - point) > 1e-3
    moving = np.flatnonzero(~is_held & is_inside)
    held = np.flatnonzero(is_held)
    # How far the fitted values must move to undo a change of each held one.
    mimics = np.linalg.solve(curvature[np.ix_(moving, moving)], curvature[np.ix_(moving, held)])

    readings = freed.readings
    counts = (readings.weights > 0) & (readings.sides == EXACT)
    scores = readings.scores(slopes.expected)[counts]
    freedom = max(len(scores) - len(moving) - 1, 1)
    mean_slopes = freed.by_coordinate(np.nan_to_num(slopes.of_mean[counts]), np.flatnonzero(counts))
    calls = []
    likenesses = {}
    for place, mimic in zip(held, mimics.T, strict=True):
        direction = np.zeros(len(point))
        direction[place] = 1.0
        direction[moving] = -mimic
        step = -(gradient @ direction) / (direction @ curvature @ direction)
        step = max(step, coordinates.lower[place] - point[place])
        after = scores + step * (mean_slopes @ direction)
        fall = (scores @ scores - after @ after) / (after @ after / freedom + 1e-12)
        name = coordinates.fitted[place].name
        calls.append(Call(name, fall / repetition_of(after, readings.series[counts]), step > 0))

        parts = np.abs(mimic) * np.sqrt(np.diag(curvature)[moving])
        imitating = moving[parts > max(_PART_IN_A_LIKENESS * parts.max(initial=0.0), 1.0)]
        likenesses[name] = list(dict.fromkeys(coordinates.fitted[one].name for one in imitating))
    return Held(sorted(calls, key=lambda call: -call.evidence), likenesses)
