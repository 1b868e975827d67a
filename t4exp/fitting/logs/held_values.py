"""Finds a held value that the readings reject, by a fit in which it is free.

A score test looks only at the slope. That says little of a time or a switch, and other parameters
may have made up for the wrong value.
"""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.descent import descend
from t4exp.fitting.logs.fit import LogFit, may_be_added
from t4exp.fitting.logs.score_test import ScoreTest, critical_chi2
from t4exp.fitting.logs.search import solved
from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import variance_inflation_of
from t4exp.settings import Array

_CHANCE = 1e-4  # with which a right value may be rejected
_MOST_REFITS = 4
_MOVES = np.array([-0.7, -0.3, 0.0, 0.3, 0.7])  # of a coordinate, for the starts
_STEPS = 25
_FALL = 0.01


class Rejected(NamedTuple):
    """A held value, and what the readings call for instead."""

    name: str
    chi2: float  # as a ScoreTest has it
    value: float


def rejected_value(fit: LogFit) -> Rejected | None:
    """Return the held value against which the readings speak most, or None."""
    ranked = sorted(fit.held, key=lambda test: -test.chi2)
    suspects = [test.name for test in ranked if _is_suspect(fit, test)][:_MOST_REFITS]
    if not suspects:
        return None
    source = fit.source.sample
    problem = source.problem(fit.pooled.parameters).weighted(fit.counts_in(source))
    problem = solved(problem, _FALL)
    held_squares = (_residuals(problem, problem.coordinates.start) ** 2).sum()
    found = [_freed(problem, name, held_squares) for name in suspects]
    strongest = max(found, key=lambda one: one.chi2)
    return strongest if strongest.chi2 > critical_chi2(problem, _CHANCE) else None


def _is_suspect(fit: LogFit, test: ScoreTest) -> bool:
    """Its own test is significant; or it could not be added, and the fit has had to strain."""
    has_streaks = fit.mixed.noise.variance_inflation.max() > 1
    is_strained = has_streaks or bool(fit.added) or fit.is_outlier.any()
    is_plants = test.name in fit.source.simulator.plant.nominal
    is_barred = is_plants and not may_be_added(fit.source, test.name)
    return test.chi2 > critical_chi2(fit.pooled) or bool(is_strained and is_barred)


def _freed(problem: Problem, name: str, held_squares: float) -> Rejected:
    freed = with_rows(problem, [name], is_fitted=True)
    coordinates = freed.coordinates
    is_freed = freed.name_of_coordinate == freed.names.index(name)
    best, *_ = descend(freed, coordinates.start + np.outer(_MOVES, is_freed), _STEPS, _FALL)
    residuals = _residuals(freed, best.point)
    squares = (residuals**2).sum()
    freedom = max(len(residuals) - len(coordinates), 1)
    readings = problem.readings
    inflation = variance_inflation_of(residuals, readings.series[readings.is_counted])
    chi2 = (held_squares - squares) / (squares / freedom + 1e-12) / inflation
    return Rejected(name, np.nan_to_num(chi2), coordinates.fitted_at(best.point)[is_freed].item())


def _residuals(problem: Problem, point: Array) -> Array:
    expected = problem.expected_at(problem.coordinates.values_at(point))
    return problem.readings.standardised_residuals(expected)[problem.readings.is_counted]
