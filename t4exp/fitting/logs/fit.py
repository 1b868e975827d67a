"""Fits a log in stages: the search, outliers, the noise, added parameters, and the spread."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import stdtrit

from t4exp.control.estimator import INTERVAL
from t4exp.errors import SolverError
from t4exp.fitting.descent import Descent
from t4exp.fitting.intervals import (
    Intervals,
    covariance_at,
    intervals_of,
    linear_intervals,
    ridges_of,
)
from t4exp.fitting.logs.caps import Cap, caps_of, with_caps
from t4exp.fitting.logs.defaults import guesses_of
from t4exp.fitting.logs.mixed_model import MixedModel, biases_in
from t4exp.fitting.logs.names import BIAS, NOISE_CV, NOISE_SD, TREND, UNITS, kind_of
from t4exp.fitting.logs.noise import Noise, knees_of, noise_of, yardsticks
from t4exp.fitting.logs.outliers import outliers_of
from t4exp.fitting.logs.score_test import CHANCE, ScoreTest, critical_chi2, score_tests_of
from t4exp.fitting.logs.search import search_logs, solved
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.logs.spread import Spread, spread_of
from t4exp.fitting.problem import Problem, Sensitivities
from t4exp.fitting.readings import Readings, root_mean_square
from t4exp.fitting.result import Effort, Fit
from t4exp.progress import stage
from t4exp.settings import Array, Mask

_FALLS = (0.05, 0.05, 0.003)  # of the cost in one step, at which each round of the fit ends


@dataclass(frozen=True)
class LogFit:
    """A problem's table starts at its fitted values."""

    source: Source  # with its caps as bounds
    caps: list[Cap]
    pooled: Problem  # as if all cultures were alike
    spread: Spread
    prior_noise_sd: Array  # of each output
    is_outlier: Mask
    starts: Sequence[Descent] = ()
    added: Sequence[str] = ()  # the parameters that their score tests freed
    held: Sequence[ScoreTest] = ()

    @property
    def problem(self) -> Problem:
        """That with the values around which the cultures spread."""
        return self.spread.linear.problem

    @property
    def mixed(self) -> MixedModel:
        """Its uncertainty, its spread and its noise."""
        return self.spread.mixed

    @cached_property
    def plant_values(self) -> dict[str, float]:
        """Those of the plant that the user gets.

        Where each culture has its own, it is the median over the cultures that inform on it.
        """
        problem = self.problem
        values = {row.name: row.start for row in problem.parameters}
        for name in self.source.choices.per_culture:
            own = np.array([row.start for row in problem.parameters if row.name == name])
            if name in problem.names and self.spread.informs[:, problem.names.index(name)].any():
                own = own[self.spread.informs[:, problem.names.index(name)]]
            values[name] = float(np.median(own))
        return values

    @property
    def own_mean(self) -> Array:
        """The mean of each reading, where each culture has values of its own."""
        return self.spread.linear.own_mean

    def as_plant(self, problem: Problem) -> Problem:
        """Return a problem with the plant's values as its start, in every culture."""
        values = [self.plant_values[row.name] for row in problem.parameters]
        return problem.starting_at(np.array(values))

    def counts_in(self, part: Source) -> Mask:
        """Return which readings of some of its cultures are no outliers."""
        return ~self.is_outlier[self.source.readings_in(part.logs)]

    def yardsticks(self, readings: Readings, mean: Array) -> Array:
        """Return the size against which each residual from this mean is judged."""
        return yardsticks(readings, mean, knees_of(self.mixed.noise.sd, self.mixed.noise.cv))


@stage("fit")
def fit_logs(source: Source, effort: Effort) -> LogFit:
    """Return the fit, or with no starts the given values with the noise that they leave.

    All that is chosen, down to the solver's care, follows from this source's readings alone.
    """
    caps = caps_of(source)
    source = replace(with_caps(source, caps), restarts=bool(source.readings.spans_decades.any()))
    starts: Sequence[Descent] = ()
    if effort.starts == 0:
        problem, output_spans = _as_given(source)
    else:
        problem, (_, output_spans, _), starts = search_logs(source, effort)
    prior_sd = source.priors.noise_share * output_spans

    is_outlier = np.zeros(len(problem.readings), bool)
    if starts and source.stages.outliers:
        is_outlier = _outliers(source, problem, prior_sd)
    problem, noise = with_noise(source, problem.weighted(~is_outlier), prior_sd)

    added: list[str] = []
    held = _held_tests(problem) if starts else []
    while source.stages.added_parameters:
        tests = [test for test in held if may_be_added(source, test.name)]
        strongest = max(tests, key=lambda test: test.chi2, default=None)
        # The tests share the chance of a false alarm, by Bonferroni's rule.
        if not strongest or strongest.chi2 < critical_chi2(problem, CHANCE / len(tests)):
            break
        added.append(strongest.name)
        problem, noise = with_noise(source, with_rows(problem, added, is_fitted=True), prior_sd)
        held = _held_tests(problem)

    spread = spread_of(source, problem, noise, prior_sd)
    if source.stages.outliers and spread.linear.effects.any() and not spread.has_misfit:
        # The differences between the cultures may have hidden some.
        mean = spread.linear.own_mean
        sizes = yardsticks(problem.readings, mean, knees_of(noise.sd, noise.cv))
        is_hidden = outliers_of(problem.readings, mean, sizes, prior_sd) & ~is_outlier
        if is_hidden.any():
            is_outlier = is_outlier | is_hidden
            problem, noise = with_noise(source, problem.weighted(~is_outlier), prior_sd)
            spread = spread_of(source, problem, noise, prior_sd)
    return LogFit(source, caps, problem, spread, prior_sd, is_outlier, starts, added, held)


def result_of(fit: LogFit, effort: Effort) -> Fit:
    """Return the fit with its intervals, and with the given values as its table's starts."""
    problem = fit.problem
    noise = fit.mixed.noise
    intervals = None
    ridges = []
    if len(problem.coordinates):
        point = problem.coordinates.start
        (sensitivities,) = problem.sensitivities(point[None])
        intervals = _intervals(fit, sensitivities, effort)
        ridges = ridges_of(problem, point, sensitivities)

    values = with_sensor(fit.source, problem, noise.sd, noise.cv).start_values
    shared = with_sensor(fit.source, fit.as_plant(problem), noise.sd, noise.cv).start_values
    given = [fit.source.given.get(row.name, math.nan) for row in problem.parameters]
    expected = problem.expected_at(values)
    problem = problem.starting_at(np.array(given))
    inflation = float(noise.variance_inflation.max())
    return Fit(problem, values, expected, fit.starts, intervals, ridges, inflation, shared)


def _intervals(fit: LogFit, sensitivities: Sensitivities, effort: Effort) -> Intervals:
    problem = fit.problem
    point = problem.coordinates.start
    freedom = np.full(len(point), fit.mixed.noise.freedom.sum())
    if not fit.spread.linear.effects.any():
        critical = stdtrit(freedom, 0.5 + INTERVAL / 2)
        covariance = covariance_at(problem, point, sensitivities)
        return intervals_of(problem, point, covariance, critical, effort.profiles)
    # The problem's own cost knows nothing of the spread, so it has no profile to follow.
    differs = np.diag(fit.mixed.spread) > 0
    freedom[differs] = np.maximum(fit.spread.informs.sum(axis=0)[differs] - 1, 1)
    critical = stdtrit(freedom, 0.5 + INTERVAL / 2)
    return linear_intervals(problem.coordinates, point, fit.mixed.covariance, critical)


def may_be_added(source: Source, name: str) -> bool:
    """Return False for what the user has listed or held, and for a switch, a count or a time."""
    plant = source.simulator.plant
    is_rate_or_start = name in plant.varied_by_default or name in plant.state_names
    is_left_open = source.choices.fit is None and name not in source.choices.hold
    return is_left_open and (is_rate_or_start or kind_of(name) in (BIAS, TREND))


def with_sensor(source: Source, problem: Problem, sd: Array, cv: Array) -> Problem:
    """Return the problem with each output's noise held at this."""
    for kind, values in ((NOISE_SD, sd), (NOISE_CV, cv)):
        for name, value in zip(source.names(kind), values.tolist(), strict=True):
            problem = with_rows(problem, [name], start=value, is_fitted=False, prior=None)
    return problem


def with_noise(source: Source, problem: Problem, prior_sd: Array) -> tuple[Problem, Noise]:
    """Return the problem with the parameters and the noise that are found in turn, and that."""
    readings = problem.readings
    used = sum(kind_of(row.name) != NOISE_SD for row in problem.coordinates.fitted)
    is_first = np.diff(readings.series, prepend=-1) != 0
    for round_number, fall in enumerate((*_FALLS, None)):
        mean = problem.start_mean
        bias = biases_in(problem)
        noise = noise_of(readings, mean, bias, used, prior_sd)
        # Residuals in streaks are the model's and not the sensor's, so all weigh alike.
        # At first they may only come from weighing the small readings too little.
        is_even = (noise.variance_inflation > 1) & ~readings.spans_decades & (round_number > 0)
        sds = noise.at(mean - bias[readings.outputs], readings.outputs)
        even_sd = [root_mean_square(sds[own]) for own in readings.of_outputs]
        sd = np.where(is_even, even_sd, noise.sd)
        problem = with_sensor(source, problem, sd, np.where(is_even, 0.0, noise.cv))
        # An autocorrelated reading repeats those before it, which a culture's first cannot do.
        shares = np.where(is_first, 1.0, 1 / noise.variance_inflation[readings.outputs])
        problem = problem.weighted((readings.weights > 0) * shares)
        if fall and used:
            problem = solved(problem, fall)
    return problem, noise


def _as_given(source: Source) -> tuple[Problem, Array]:
    guess = guesses_of(source.sample)[0]
    rows = [
        replace(row, start=source.given.get(row.name, row.start), is_fitted=False)
        for row in guess.parameters
    ]
    problem = source.problem(rows)
    if not np.isfinite(problem.start_mean).all():
        raise SolverError("the plant cannot be simulated along this log with the given values")
    return problem, guess.output_spans


def _outliers(source: Source, problem: Problem, prior_sd: Array) -> Mask:
    """Around the search's result, which is heedless of them."""
    sd, cv = (np.array([*map(problem.start_of, source.names(own))]) for own in (NOISE_SD, NOISE_CV))
    mean = problem.start_mean
    sizes = yardsticks(problem.readings, mean, knees_of(sd, cv))
    return outliers_of(problem.readings, mean, sizes, prior_sd)


def _held_tests(problem: Problem) -> list[ScoreTest]:
    held = [row.name for row in problem.parameters if not row.is_fitted and row.prior]
    return score_tests_of(problem, [name for name in held if kind_of(name) not in UNITS])
