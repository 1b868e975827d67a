"""The first fit: from each guess and several starts, on a few cultures, heedless of outliers."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from t4exp.errors import SolverError
from t4exp.fitting.descent import Descent, descend, starts_of
from t4exp.fitting.intervals import covariance_at
from t4exp.fitting.logs.defaults import Guess, guesses_of
from t4exp.fitting.logs.names import OUTPUT_SCALE, UNITS, kind_of
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import STUDENT
from t4exp.fitting.result import Effort
from t4exp.progress import each

DEFAULT_STARTS = 8
_FIRST_STEPS = 15  # after which only the best starts go on
_MORE_STEPS = 80
_FINISHED_STARTS = 3
_FALL_FOR_EACH_READING = 1e-4
_SAME_UNITS = math.log(2)  # A unit within this factor of the given one is taken to be that.
_EVIDENCE_FOR_OTHER_UNITS = 10.0  # of the cost, against the plant's own units


class Searched(NamedTuple):
    """The problem's table starts where the search ended."""

    problem: Problem
    guess: Guess
    starts: list[Descent]


def search_logs(source: Source, effort: Effort) -> Searched:
    """Return the best that the starts of the likeliest guess lead to, for all of the cultures."""
    sample = source.sample
    searches = [_search(sample, guess, effort) for guess in each("guess", guesses_of(sample))]
    searches = [one for one in searches if one.starts and math.isfinite(one.starts[0].cost)]
    if not searches:
        raise SolverError(
            "the plant cannot be simulated along this log; check its values and time unit"
        )
    best = min(searches, key=lambda searched: _minus_log_evidence(source, searched))

    problem = _with_units_settled(source, best)
    if len(sample.logs) < len(source.logs):
        problem = source.problem(problem.parameters)
        if source.choices.per_culture:
            problem = solved(robust(problem), _FALL_FOR_EACH_READING * len(problem.readings))
    return best._replace(problem=replace(problem, readings=source.readings))


def solved(problem: Problem, fall: float) -> Problem:
    """Return the problem with the optimum nearest to its start as its start."""
    coordinates = problem.coordinates
    (descent,) = descend(problem, coordinates.start[None], _MORE_STEPS, fall)
    return problem.starting_at(coordinates.values_at(descent.point))


def robust(problem: Problem) -> Problem:
    """Return it with Student's noise, under which outliers count for little."""
    distributions = np.full(len(problem.readings), STUDENT)
    return replace(problem, readings=replace(problem.readings, distributions=distributions))


def _search(source: Source, guess: Guess, effort: Effort) -> Searched:
    problem = robust(source.problem(guess.parameters))
    fall = _FALL_FOR_EACH_READING * len(problem.readings)
    count = effort.starts or DEFAULT_STARTS
    points = starts_of(problem, count, effort.has_given_start, effort.seed)
    starts = descend(problem, points, _FIRST_STEPS, fall)
    going_on = _FINISHED_STARTS if effort.starts is None else len(starts)
    points = np.array([start.point for start in starts[:going_on]])
    starts[:going_on] = descend(problem, points, _MORE_STEPS, fall)
    if starts:
        problem = problem.starting_at(problem.coordinates.values_at(starts[0].point))
    return Searched(problem, guess, starts)


def _minus_log_evidence(source: Source, searched: Searched) -> float:
    """Minus the logarithm of a guess's marginal likelihood, by Laplace's method."""
    problem = searched.problem
    point = searched.starts[0].point
    (sensitivities,) = problem.sensitivities(point[None])
    _, log_determinant = np.linalg.slogdet(covariance_at(problem, point, sensitivities))
    cost = searched.starts[0].cost - (log_determinant + len(point) * math.log(2 * math.pi)) / 2
    # A prior's density is one of the parameter, and the covariance one of its coordinate.
    linear = [row for row in problem.coordinates.fitted if row.prior and not row.is_logarithmic]
    cost -= sum(math.log(row.size) for row in linear)
    if not source.finds_units and OUTPUT_SCALE in map(kind_of, problem.names):
        cost += _EVIDENCE_FOR_OTHER_UNITS
    return float(cost)


def _with_units_settled(source: Source, searched: Searched) -> Problem:
    """A unit is collinear with others, so it stays as the search left it, or as it was given."""
    as_found = searched.problem
    as_given = searched.problem
    for row in searched.problem.coordinates.fitted:
        if kind_of(row.name) not in UNITS or row.name in source.choices.named:
            continue
        given = source.given[row.name]
        is_same = abs(math.log(row.start / given)) < _SAME_UNITS
        start = given if is_same else row.start
        as_found = with_rows(as_found, [row.name], is_fitted=False, prior=None)
        as_given = with_rows(as_given, [row.name], start=start, is_fitted=False, prior=None)

    fall = _FALL_FOR_EACH_READING * len(as_given.readings)
    if np.array_equal(as_given.start_values, as_found.start_values) or not searched.guess.is_rough:
        return solved(as_given, fall)
    # Values that are far from the paper's may be unable to make up for the unit.
    as_given = solved(as_given, fall)
    as_found = solved(as_found, fall)
    gain = _log_likelihood(as_found) - _log_likelihood(as_given)
    return as_found if gain > _EVIDENCE_FOR_OTHER_UNITS else as_given


def _log_likelihood(problem: Problem) -> float:
    return problem.readings.log_likelihood(problem.expected_at(problem.start_values))
