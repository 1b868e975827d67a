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
    ridges_in,
    ridges_of,
)
from t4exp.fitting.logs.added import Added, with_added
from t4exp.fitting.logs.caps import Cap, caps_of, with_caps
from t4exp.fitting.logs.defaults import guesses_of
from t4exp.fitting.logs.fixed_fit import FixedFit, at_start, fixed_fit, with_sensor
from t4exp.fitting.logs.mixed_model import MixedModel
from t4exp.fitting.logs.names import NOISE_CV, NOISE_SD
from t4exp.fitting.logs.noise import knees_of, yardsticks
from t4exp.fitting.logs.outliers import outliers_of
from t4exp.fitting.logs.search import search_logs
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.logs.spread import Spread, sets_the_start, spread_of
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Readings
from t4exp.fitting.result import Effort, Fit
from t4exp.progress import stage
from t4exp.settings import Array, Mask


@dataclass(frozen=True)
class LogFit:
    """A problem's table starts at its fitted values."""

    caps: list[Cap]
    pooled: FixedFit  # as if all cultures were alike
    spread: Spread
    is_outlier: Mask
    starts: Sequence[Descent]
    added: Added

    @property
    def source(self) -> Source:
        """The log, with its caps as bounds."""
        return self.pooled.source

    @property
    def problem(self) -> Problem:
        """That with the values around which the cultures spread."""
        return self.spread.linear.problem

    @property
    def within_cultures(self) -> FixedFit:
        """The fit with each culture's own values; or the pooled one, where none has any."""
        return self.spread.unpooled or self.pooled

    @property
    def mixed(self) -> MixedModel:
        """Its uncertainty, its spread and its noise."""
        return self.spread.mixed

    @cached_property
    def spreads_by_factors(self) -> Mask:
        """The fitted names whose effects are logarithms, but for those that set the start.

        Cultures may well start from unlike levels.
        """
        differs = np.any(self.spread.linear.effects, axis=0)
        if not differs.any():
            return differs
        is_logarithmic = self.problem.coordinates.is_logarithmic
        return differs & is_logarithmic & ~sets_the_start(self.source, self.problem)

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
    if starts:
        is_outlier = _outliers(source, problem, prior_sd)
    pooled = fixed_fit(source, problem.weighted(~is_outlier), prior_sd)
    pooled, added = with_added(pooled) if starts else (pooled, {})
    return _looked_at_again(LogFit(caps, pooled, spread_of(pooled), is_outlier, starts, added))


def _looked_at_again(fit: LogFit) -> LogFit:
    """Repeat the stages of outliers and added parameters, with each culture's own values.

    What they find must leave no misfit, since else it may only be making up for one.
    """
    if not fit.spread.unpooled:
        return fit
    is_outlier, added = _outliers_and_added(fit.spread.unpooled)
    if not added and (is_outlier == fit.is_outlier).all():
        return fit

    problem = with_rows(fit.pooled.problem, added, is_fitted=True).weighted(~is_outlier)
    pooled = fixed_fit(fit.source, problem, fit.pooled.prior_sd)
    again = LogFit(fit.caps, pooled, spread_of(pooled), is_outlier, fit.starts, fit.added | added)
    return fit if again.within_cultures.noise.shows_misfit else again


def _outliers_and_added(fit: FixedFit) -> tuple[Mask, Added]:
    source = fit.source
    prior_sd = fit.prior_sd
    is_outlier = _outliers(source, fit.problem, prior_sd)
    is_as_before = (is_outlier == (fit.problem.readings.weights == 0)).all()
    cleaned = fit if is_as_before else at_start(source, fit.problem.weighted(~is_outlier), prior_sd)
    wider, added = with_added(cleaned)
    if added:
        is_outlier = _outliers(source, wider.problem, prior_sd)
    return is_outlier, added


def result_of(fit: LogFit, effort: Effort) -> Fit:
    """Return the fit with its intervals, and with the given values as its table's starts."""
    problem = fit.problem
    noise = fit.mixed.noise
    intervals: Intervals | None = None
    ridges: list[str] = []
    if fit.spread.linear.has_effects:
        intervals, ridges = _uncertainty_with_effects(fit)
    elif len(problem.coordinates):
        intervals, ridges = _uncertainty(fit, effort)

    values = with_sensor(fit.source, problem, noise.sd, noise.cv).start_values
    shared = with_sensor(fit.source, fit.as_plant(problem), noise.sd, noise.cv).start_values
    given = [fit.source.given.get(row.name, math.nan) for row in problem.parameters]
    expected = problem.expected_at(values)
    problem = problem.starting_at(np.array(given))
    inflation = float(noise.variance_inflation.max())
    return Fit(problem, values, expected, fit.starts, intervals, ridges, inflation, shared)


def _uncertainty(fit: LogFit, effort: Effort) -> tuple[Intervals, list[str]]:
    """The intervals, and the ridges."""
    problem = fit.problem
    point = problem.coordinates.start
    sensitivities = fit.spread.linear.sensitivities
    covariance = covariance_at(problem, point, sensitivities)
    critical = stdtrit(np.full(len(point), fit.mixed.noise.freedom.sum()), 0.5 + INTERVAL / 2)
    intervals = intervals_of(problem, point, covariance, critical, effort.profiles)
    return intervals, ridges_of(problem, point, sensitivities)


def _uncertainty_with_effects(fit: LogFit) -> tuple[Intervals, list[str]]:
    """The problem's own cost knows nothing of the spread, so it has no profile to follow."""
    coordinates = fit.problem.coordinates
    mixed = fit.mixed
    of_cultures = np.maximum(fit.spread.informs.sum(axis=0) - 1, 1)
    freedom = np.where(np.diag(mixed.spread) > 0, of_cultures, mixed.noise.freedom.sum())
    critical = stdtrit(freedom, 0.5 + INTERVAL / 2)
    intervals = linear_intervals(coordinates, coordinates.start, mixed.covariance, critical)
    evidence = fit.spread.linear.evidence(mixed.noise).of_shared(mixed.spread)
    return intervals, ridges_in(coordinates, coordinates.start, evidence.informations.sum(axis=0))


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
    """Around the problem's start, which few of them can have moved far."""
    if not source.stages.outliers:
        return np.zeros(len(problem.readings), bool)
    sd, cv = (np.array([*map(problem.start_of, source.names(own))]) for own in (NOISE_SD, NOISE_CV))
    mean = problem.start_mean
    sizes = yardsticks(problem.readings, mean, knees_of(sd, cv))
    return outliers_of(problem.readings, mean, sizes, prior_sd)
