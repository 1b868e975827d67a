"""Fits a log: search, leave out outliers, find the noise, and free what is wrongly held."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from t4exp.errors import SolverError
from t4exp.fitting.descent import Descent
from t4exp.fitting.intervals import covariance_at, intervals_of, ridges_of
from t4exp.fitting.logs.defaults import guesses_of
from t4exp.fitting.logs.experiments import BIAS, NOISE_CV, NOISE_SD, TREND, UNITS
from t4exp.fitting.logs.mixed_model import MixedModel, bias_in, mixed_model
from t4exp.fitting.logs.score_test import ScoreTest, score_tests_of
from t4exp.fitting.logs.search import search_logs, solved
from t4exp.fitting.logs.sensor import Noise, noise_of, outliers_of, root_mean_square
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.problem import Problem
from t4exp.fitting.result import Effort, Fit
from t4exp.progress import stage
from t4exp.settings import Mask

SIGNIFICANT_CHI2 = 7.9  # χ² with one degree of freedom passes this by chance once in 200 times.
_MOST_ADDED = 3
_FALLS = (0.05, 0.003)  # of the cost in one step, at which each round of the fit ends


@dataclass(frozen=True)
class LogFit:
    """The problem's table starts at the fitted values."""

    source: Source
    problem: Problem
    mixed: MixedModel
    prior_noise_sd: float
    is_outlier: Mask
    starts: Sequence[Descent] = ()
    added: Sequence[str] = ()  # the parameters that their score tests freed
    held: Sequence[ScoreTest] = ()


@stage("fit")
def fit_logs(source: Source, effort: Effort) -> LogFit:
    """Return the fit, or with no starts the given values with the noise that they leave."""
    if effort.starts == 0:
        return _as_given(source)
    problem, guess, starts = search_logs(source, effort)
    prior_sd = source.priors.noise_share * guess.output_span
    mean = problem.expected_at(problem.start_values).mean
    is_outlier = outliers_of(problem.readings, mean, prior_sd)
    problem, noise = _with_noise(problem.weighted(~is_outlier), prior_sd)

    added: list[str] = []
    while True:
        names = [row.name for row in problem.parameters if not row.is_fitted and row.prior]
        held = score_tests_of(problem, [name for name in names if name not in UNITS])
        tests = [test for test in held if _may_be_added(source, test.name)]
        strongest = max(tests, key=lambda test: test.chi2, default=None)
        if not strongest or strongest.chi2 < SIGNIFICANT_CHI2 or len(added) == _MOST_ADDED:
            break
        added.append(strongest.name)
        problem, noise = _with_noise(with_rows(problem, added, is_fitted=True), prior_sd)
    mixed = mixed_model(source, problem, noise, prior_sd)
    return LogFit(source, problem, mixed, prior_sd, is_outlier, starts, added, held)


def refit(fit: LogFit, counts: Mask) -> LogFit:
    """Return the fit of the same parameters to just these readings."""
    problem, noise = _with_noise(fit.problem.weighted(counts), fit.prior_noise_sd)
    mixed = mixed_model(fit.source, problem, noise, fit.prior_noise_sd)
    return replace(fit, problem=problem, mixed=mixed)


def result_of(fit: LogFit, effort: Effort) -> Fit:
    """Return the fit with its intervals, and with the given values as its table's starts."""
    problem = fit.problem
    noise = fit.mixed.noise
    intervals = None
    ridges = []
    if len(problem.coordinates):
        point = problem.coordinates.start
        (sensitivities,) = problem.sensitivities(point[None])
        covariance = covariance_at(problem, point, sensitivities)
        critical = np.full(len(point), fit.mixed.critical_value)
        choice = effort.profiles
        if fit.mixed.spread.any() and not fit.source.choices.per_culture:
            # The pooled cost knows nothing of the spread between cultures, which the intervals do.
            critical *= np.sqrt(np.diag(fit.mixed.covariance) / np.diag(covariance))
            choice = "all" if choice == "all" else "none"
        intervals = intervals_of(problem, point, covariance, critical, choice)
        ridges = ridges_of(problem, point, sensitivities)

    values = _with_sensor(problem, noise.sd, noise.cv).start_values
    given = [fit.source.given.get(row.name, math.nan) for row in problem.parameters]
    expected = problem.expected_at(values)
    problem = problem.starting_at(np.array(given))
    return Fit(problem, values, expected, fit.starts, intervals, ridges, noise.variance_inflation)


def _as_given(source: Source) -> LogFit:
    guess = guesses_of(source.sample)[0]
    given = source.given | {NOISE_SD: 1.0, NOISE_CV: 0.0}
    rows = [replace(row, start=given[row.name], is_fitted=False) for row in guess.parameters]
    problem = source.problem(rows)
    if not np.isfinite(problem.expected_at(problem.start_values).mean).all():
        raise SolverError("the plant cannot be simulated along this log with the given values")
    prior_sd = source.priors.noise_share * guess.output_span
    problem, noise = _with_noise(problem, prior_sd)
    mixed = mixed_model(source, problem, noise, prior_sd)
    return LogFit(source, problem, mixed, prior_sd, np.zeros(len(problem.readings), bool))


def _may_be_added(source: Source, name: str) -> bool:
    """What the user has listed or held stays as they said. So does a switch or a count."""
    plant = source.simulator.plant
    is_rate_or_start = name in plant.varied_by_default or name in plant.state_names
    is_left_open = source.choices.fit is None and name not in source.choices.hold
    return is_left_open and (is_rate_or_start or name in (BIAS, TREND))


def _with_sensor(problem: Problem, sd: float, cv: float) -> Problem:
    problem = with_rows(problem, [NOISE_SD], start=sd, is_fitted=False, prior=None)
    return with_rows(problem, [NOISE_CV], start=cv)


def _with_noise(problem: Problem, prior_sd: float) -> tuple[Problem, Noise]:
    """Find the noise and the parameters in turn."""
    readings = problem.readings
    used = sum(row.name != NOISE_SD for row in problem.coordinates.fitted)
    is_first = np.diff(readings.series, prepend=-1) != 0
    for fall in (*_FALLS, None):
        mean = problem.expected_at(problem.start_values).mean
        bias = bias_in(problem)
        noise = noise_of(readings, mean, bias, used, prior_sd)
        problem = _with_sensor(problem, noise.sd, noise.cv)
        if noise.variance_inflation > 1:  # The residuals are the model's, so all weigh alike.
            problem = _with_sensor(problem, root_mean_square(noise.at(mean - bias)), 0.0)
        # An autocorrelated reading repeats those before it, which a culture's first cannot do.
        shares = np.where(is_first, 1.0, 1 / noise.variance_inflation)
        problem = problem.weighted((readings.weights > 0) * shares)
        if fall and used:
            problem = solved(problem, fall)
    return problem, noise
