"""The fit of a log as if all of its cultures were alike, with the noise that it leaves."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from t4exp.fitting.logs.mixed_model import biases_in
from t4exp.fitting.logs.names import NOISE_CV, NOISE_SD, kind_of
from t4exp.fitting.logs.noise import Noise, noise_of
from t4exp.fitting.logs.search import solved
from t4exp.fitting.logs.source import Source, with_rows
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import root_mean_square
from t4exp.settings import Array, Mask

_FALLS = (0.05, 0.05, 0.003)  # of the cost in one step, at which each round of the fit ends


class Pooled(NamedTuple):
    """The problem starts at the fitted values."""

    source: Source
    problem: Problem
    noise: Noise
    prior_sd: Array  # of each output's noise

    def freeing(self, names: Collection[str]) -> "Pooled":
        """Return it fitted again, with these held parameters too."""
        problem = with_rows(self.problem, names, is_fitted=True)
        return pooled_fit(self.source, problem, self.prior_sd)

    def without(self, is_outlier: Mask) -> "Pooled":
        """Return it fitted again, to all readings but these."""
        return pooled_fit(self.source, self.problem.weighted(~is_outlier), self.prior_sd)


def pooled_fit(source: Source, problem: Problem, prior_sd: Array) -> Pooled:
    """Find the parameters and the noise in turn, from the problem's start."""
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
    return Pooled(source, problem, noise, prior_sd)


def with_sensor(source: Source, problem: Problem, sd: Array, cv: Array) -> Problem:
    """Return the problem with each output's noise held at this."""
    for kind, values in ((NOISE_SD, sd), (NOISE_CV, cv)):
        for name, value in zip(source.names(kind), values.tolist(), strict=True):
            problem = with_rows(problem, [name], start=value, is_fitted=False, prior=None)
    return problem
