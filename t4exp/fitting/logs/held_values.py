"""Finds a held value that the readings reject, by a fit in which it is free.

A score test looks only at the slope. That says little of a time or a switch, and other parameters
may have made up for the wrong value.
"""

from typing import NamedTuple

import numpy as np

from t4exp.fitting.descent import descend
from t4exp.fitting.logs.added import may_be_added
from t4exp.fitting.logs.fit import LogFit
from t4exp.fitting.logs.fixed_fit import FixedFit, at_start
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
    """A held value, and the fit in which it is free."""

    name: str
    refit: FixedFit

    @property
    def value(self) -> float:
        """What the readings call for instead."""
        return self.refit.problem.start_of(self.name)


def rejected_value(fit: LogFit) -> Rejected | None:
    """Return the held value against which the readings speak most, or None."""
    if not fit.starts:
        return None
    between_cultures = _rejected_in(fit, fit.pooled)
    if between_cultures or not fit.spread.unpooled:
        return between_cultures
    within = _rejected_in(fit, fit.spread.unpooled)
    # Within a culture, almost any further value makes up for some of a misfit.
    return None if not within or within.refit.noise.shows_misfit else within


def _rejected_in(fit: LogFit, fixed: FixedFit) -> Rejected | None:
    ranked = sorted(fixed.held, key=lambda test: -test.chi2)
    suspects = [test.name for test in ranked if _is_suspect(fit, fixed, test)][:_MOST_REFITS]
    if not suspects:
        return None
    source = fixed.source.sample
    problem = source.problem(fixed.problem.parameters).weighted(fit.counts_in(source))
    problem = solved(problem, _FALL)
    refits = {name: _freed(problem, name) for name in suspects}
    chi2s = {name: chi2_of_refit(problem, refit) for name, refit in refits.items()}
    name = max(suspects, key=lambda name: chi2s[name])
    if not is_clear(problem, chi2s[name]):
        return None
    return Rejected(name, at_start(source, refits[name], fixed.prior_sd))


def _is_suspect(fit: LogFit, fixed: FixedFit, test: ScoreTest) -> bool:
    """Its own test is significant; or it could not be added, and the fit has had to strain."""
    has_streaks = fit.mixed.noise.variance_inflation.max() > 1
    is_strained = has_streaks or bool(fit.added) or fit.is_outlier.any()
    is_plants = test.name in fit.source.simulator.plant.nominal
    is_barred = is_plants and not may_be_added(fit.source, test.name)
    if has_streaks and kind_of(test.name) == BIAS:  # A large one is all streak, which hides it.
        return True
    return test.chi2 > critical_chi2(fixed.problem) or bool(is_strained and is_barred)


def _freed(problem: Problem, name: str) -> Problem:
    freed = with_rows(problem, [name], is_fitted=True)
    coordinates = freed.coordinates
    is_freed = freed.name_of_coordinate == freed.names.index(name)
    best, *_ = descend(freed, coordinates.start + np.outer(_MOVES, is_freed), _STEPS, _FALL)
    return freed.starting_at(coordinates.values_at(best.point))
