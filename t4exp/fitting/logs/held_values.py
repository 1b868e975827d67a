"""Finds a held value that the readings reject, by a fit in which it is free.

A score test looks only at the slope. That says little of a time or a switch, and other parameters
may have made up for the wrong value.
"""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.descent import descend
from t4exp.fitting.logs.added import may_be_added
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.names import BIAS, kind_of
from t4exp.fitting.logs.score_test import ScoreTest, chi2_of_refit, critical_chi2, is_clear
from t4exp.fitting.logs.search import solved
from t4exp.fitting.logs.source import with_rows
from t4exp.fitting.problem import Problem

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
    ranked = sorted(fit.pooled.held if fit.starts else [], key=lambda test: -test.chi2)
    suspects = [test.name for test in ranked if _is_suspect(fit, test)][:_MOST_REFITS]
    if not suspects:
        return None
    source = fit.source.sample
    problem = source.problem(fit.pooled.problem.parameters).weighted(fit.counts_in(source))
    problem = solved(problem, _FALL)
    found = [_freed(problem, name) for name in suspects]
    strongest = max(found, key=lambda one: one.chi2)
    return strongest if is_clear(problem, strongest.chi2) else None


def _is_suspect(fit: LogFit, test: ScoreTest) -> bool:
    """Its own test is significant; or it could not be added, and the fit has had to strain."""
    has_streaks = fit.mixed.noise.variance_inflation.max() > 1
    is_strained = has_streaks or bool(fit.added) or fit.is_outlier.any()
    is_plants = test.name in fit.source.simulator.plant.nominal
    is_barred = is_plants and not may_be_added(fit.source, test.name)
    if has_streaks and kind_of(test.name) == BIAS:  # A large one is all streak, which hides it.
        return True
    return test.chi2 > critical_chi2(fit.pooled.problem) or bool(is_strained and is_barred)


def _freed(problem: Problem, name: str) -> Rejected:
    freed = with_rows(problem, [name], is_fitted=True)
    coordinates = freed.coordinates
    is_freed = freed.name_of_coordinate == freed.names.index(name)
    best, *_ = descend(freed, coordinates.start + np.outer(_MOVES, is_freed), _STEPS, _FALL)
    chi2 = chi2_of_refit(problem, freed.starting_at(coordinates.values_at(best.point)))
    return Rejected(name, chi2, coordinates.fitted_at(best.point)[is_freed].item())
