"""A fit with fixed effects alone, and the noise that it leaves."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.fitting.logs.names import NOISE_CV, NOISE_SD, UNITS, kind_of
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.score_test import ScoreTest, score_tests_of
from t4exp.fitting.logs.search import solved
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import root_mean_square
from t4exp.settings import Array

_FALLS = (0.05, 0.05, 0.003)  # of the cost in one step, at which each round of the fit ends


@dataclass(frozen=True)
class FixedFit:
    """The problem starts at the fitted values."""

    source: Source
    problem: Problem
    noise: Noise
    prior_sd: Array  # of each output's noise

    @cached_property
    def held(self) -> list[ScoreTest]:
        """The tests of the parameters that it holds."""
        rows = [row for row in self.problem.parameters if not row.is_fitted and row.prior]
        names = [row.name for row in rows if kind_of(row.name) not in UNITS]
        return score_tests_of(self.problem, names)

    def freeing(self, names: Collection[str]) -> "FixedFit":
        """Return it fitted again, with these held parameters too."""
        problem = with_rows(self.problem, names, is_fitted=True)
        return fixed_fit(self.source, problem, self.prior_sd)


def fixed_fit(source: Source, problem: Problem, prior_sd: Array) -> FixedFit:
    """Find the parameters and the noise in turn, from the problem's start."""
    # At first, streaks may only come from weighing the small readings too little.
    fit = at_start(source, problem, prior_sd, trusts_streaks=False)
    for fall in _FALLS:
        problem = solved(fit.problem, fall) if _used(problem) else fit.problem
        fit = at_start(source, _resized(problem), prior_sd)
    return fit


def at_start(
    source: Source, problem: Problem, prior_sd: Array, trusts_streaks: bool = True
) -> FixedFit:
    """Take the problem's start as the fit, and find only the noise."""
    readings = problem.readings
    mean = problem.start_mean
    bias = biases_in(problem)
    noise = noise_of(readings, mean, bias, _used(problem), prior_sd)
    # Residuals in streaks are the model's and not the sensor's, so all weigh alike.
    is_even = (noise.variance_inflation > 1) & ~readings.spans_decades & trusts_streaks
    sds = noise.at(mean - bias[readings.outputs], readings.outputs)
    even_sd = [root_mean_square(sds[own]) for own in readings.of_outputs]
    sd = np.where(is_even, even_sd, noise.sd)
    problem = with_sensor(source, problem, sd, np.where(is_even, 0.0, noise.cv))
    # An autocorrelated reading repeats those before it, which a culture's first cannot do.
    is_first = np.diff(readings.series, prepend=-1) != 0
    shares = np.where(is_first, 1.0, 1 / noise.variance_inflation[readings.outputs])
    return FixedFit(source, problem.weighted((readings.weights > 0) * shares), noise, prior_sd)


def _resized(problem: Problem) -> Problem:
    """A parameter that began at 0 has only had a first guess of its size."""
    for name in {row.name for row in problem.coordinates.fitted if not row.is_logarithmic}:
        size = max(row.size for row in problem.parameters if row.name == name)
        problem = with_rows(problem, [name], size=max(size, abs(problem.start_of(name))))
    return problem


def _used(problem: Problem) -> int:
    """How many values the readings have to settle, beside their noise."""
    return sum(kind_of(row.name) != NOISE_SD for row in problem.coordinates.fitted)


def with_sensor(source: Source, problem: Problem, sd: Array, cv: Array) -> Problem:
    """Return the problem with each output's noise held at this."""
    for kind, values in ((NOISE_SD, sd), (NOISE_CV, cv)):
        for name, value in zip(source.names(kind), values.tolist(), strict=True):
            problem = with_rows(problem, [name], start=value, is_fitted=False, prior=None)
    return problem
