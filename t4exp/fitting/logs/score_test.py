"""What the readings say of the parameters that a fit has held."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.problem import Problem, hessian_of
from t4exp.fitting.readings import variance_inflation_of
from t4exp.settings import Array, Indices

CHANCE = 0.005
_CHANCE_IF_DECLARED = 1e-4  # with which a right value of the user's may be rejected
_COLLINEAR_PART = 0.3  # of the largest part


class ScoreTest(NamedTuple):
    """What would happen if one held parameter were fitted too, by Rao's score test (1948)."""

    name: str
    chi2: float  # χ² with one degree of freedom, over the variance inflation that remains
    collinear: list[str]  # the fitted parameters that can make up for it


def critical_chi2(problem: Problem, chance: float = CHANCE) -> float:
    """Return the value that one such test passes with this chance, where the held value is right.

    The noise is only estimated, so it is that of the F distribution.
    """
    freedom = max(problem.readings.is_counted.sum() - len(problem.coordinates) - 1, 1)
    return float(fdtri(1, freedom, 1 - chance))


def is_clear(problem: Problem, chi2: float) -> bool:
    """Return whether that is enough to reject what the user has declared."""
    return chi2 > critical_chi2(problem, _CHANCE_IF_DECLARED)


def score_tests_of(problem: Problem, names: Collection[str]) -> list[ScoreTest]:
    """Return what freeing each of these parameters would do, at the problem's start."""
    freed = with_rows(problem, names, is_fitted=True)
    coordinates = freed.coordinates
    point = coordinates.start
    (sensitivities,) = freed.sensitivities(point[None])
    quadratic = freed.gauss_newton(point, sensitivities)
    hessian = hessian_of(quadratic) + 1e-6 * np.eye(len(point))
    gradient = quadratic.jacobian.T @ quadratic.residuals
    is_held = np.array([row.name in names for row in coordinates.fitted])
    is_inside = np.minimum(point - coordinates.lower, coordinates.upper - point) > 1e-3
    moving = np.flatnonzero(~is_held & is_inside)
    held = np.flatnonzero(is_held)
    # How far the fitted parameters must move to undo a change of each held one.
    compensations = np.linalg.solve(hessian[np.ix_(moving, moving)], hessian[np.ix_(moving, held)])

    readings = freed.readings
    counts = readings.is_counted
    residuals = readings.standardised_residuals(sensitivities.expected)[counts]
    by_name = np.nan_to_num(sensitivities.of_mean[counts])
    jacobian = freed.by_coordinate(by_name, np.flatnonzero(counts))
    score_tests = []
    for place, compensation in zip(held, compensations.T, strict=True):
        direction = np.zeros(len(point))
        direction[place] = 1.0
        direction[moving] = -compensation
        step = -(gradient @ direction) / (direction @ hessian @ direction)
        step = max(step, coordinates.lower[place] - point[place])
        after = residuals - step * (jacobian @ direction)
        chi2 = _chi2_of_fall(residuals, after, readings.series[counts], len(moving) + 1)

        parts = np.abs(compensation) * np.sqrt(np.diag(hessian)[moving])
        involved = moving[parts > max(_COLLINEAR_PART * parts.max(initial=0.0), 1.0)]
        collinear = list(dict.fromkeys(coordinates.fitted[one].name for one in involved))
        name = coordinates.fitted[place].name
        score_tests.append(ScoreTest(name, chi2, collinear))
    return score_tests


def chi2_of_refit(before: Problem, after: Problem) -> float:
    """Return how much better the second fits, at their starts, as a ScoreTest has it."""
    readings = before.readings
    counts = readings.is_counted
    old, new = (
        readings.standardised_residuals(own.expected_at(own.start_values))[counts]
        for own in (before, after)
    )
    chi2 = _chi2_of_fall(old, new, readings.series[counts], len(after.coordinates))
    return float(np.nan_to_num(chi2))


def _chi2_of_fall(before: Array, after: Array, series: Indices, fitted: int) -> float:
    """The fall of the residuals' squares, over the variance and its inflation that remain."""
    variance = after @ after / max(len(after) - fitted, 1) + 1e-12
    return (before @ before - after @ after) / variance / variance_inflation_of(after, series)
