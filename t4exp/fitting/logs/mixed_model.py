"""Cultures that differ from a shared fit, and what that predicts of each.

The plant is linearised around each culture's own values, as by Lindstrom and Bates, "Nonlinear
Mixed Effects Models for Repeated Measures Data" (1990).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.evidence import Evidence
from t4exp.fitting.logs.names import BIAS, kind_of
from t4exp.fitting.logs.noise import Noise
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem, Sensitivities
from t4exp.fitting.readings import Expected
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask


class Prediction(NamedTuple):
    """Each array has a row for each reading."""

    mean: Array
    half_width: Array  # of the interval
    noise_sd: Array
    roots: Array  # within a culture, roots @ roots.T is the covariance of the model's error


@dataclass(frozen=True)
class Linear:
    """A problem's model around its start plus each culture's effects."""

    problem: Problem
    effects: Array  # (cultures, names)
    sensitivities: Sensitivities

    @property
    def has_effects(self) -> bool:
        """Whether any culture departs from the shared values, other than by study.per_culture."""
        return bool(self.effects.any())

    @property
    def own_mean(self) -> Array:
        """The mean of each reading, with its culture's effects."""
        return self.sensitivities.expected.mean

    @cached_property
    def jacobian(self) -> Array:
        """That of the mean, in the readings' units."""
        return np.nan_to_num(self.sensitivities.of_mean * self.sensitivities.expected.sd[:, None])

    def noise_sd(self, noise: Noise) -> Array:
        """Return that of each reading."""
        outputs = self.problem.readings.outputs
        return noise.at(self.own_mean - biases_in(self.problem)[outputs], outputs)

    def evidence(self, noise: Noise) -> Evidence:
        """Return it under this noise."""
        readings = self.problem.readings
        sd = self.noise_sd(noise)
        misfit = readings.misfit(Expected(self.own_mean, sd))
        weights = (readings.weights > 0) / noise.variance_inflation[readings.outputs]
        scaled = self.jacobian / sd[:, None]
        weighted = scaled.T * (weights * misfit.mean_curvature)
        terms = -scaled.T * (weights * misfit.by_mean)
        informations = np.array([weighted[:, own] @ scaled[own] for own in readings.of_experiments])
        scores = np.array([terms[:, own].sum(axis=1) for own in readings.of_experiments])
        scores += (informations @ self.effects[..., None])[..., 0]
        return Evidence(informations, scores, *prior_of(self.problem))


@dataclass(frozen=True)
class MixedModel:
    """The shared fit's uncertainty, the cultures' spread around it, and the noise that is left."""

    covariance: Array
    spread: Array
    noise: Noise

    def predict(self, linear: Linear, known: Mask) -> Prediction:
        """Return every reading, from those of the same culture that are `known`."""
        readings = linear.problem.readings
        sd = linear.noise_sd(self.noise)
        inflation = self.noise.variance_inflation[readings.outputs]
        weights = np.where(known & (readings.sides == EXACT), 1 / sd**2 / inflation, 0.0)
        roots = np.zeros_like(linear.jacobian)
        for part in readings.of_experiments:
            own = linear.jacobian[part]
            information = own.T * np.nan_to_num(weights[part]) @ own
            kept = np.linalg.inv(np.eye(len(self.spread)) + self.spread @ information)
            left = kept @ self.spread
            variances, axes = np.linalg.eigh((left + left.T) / 2 + kept @ self.covariance @ kept.T)
            roots[part] = own @ (axes * np.sqrt(np.maximum(variances, 0.0)))
        critical = stdtrit(self.noise.freedom, 0.5 + INTERVAL / 2)[readings.outputs]
        half_width = critical * np.sqrt((roots**2).sum(axis=1) + sd**2)
        return Prediction(linear.own_mean, half_width, sd, roots)


def linear_model(
    source: Source, problem: Problem, effects: Array | None = None, is_central: bool = False
) -> Linear:
    """Return that of the source's problem. With no effects, it is around the problem's start."""
    if effects is None:
        effects = np.zeros((len(problem.experiment_names), len(problem.names)))
    _, own, point = with_effects(source, problem, effects)
    (sensitivities,) = own.sensitivities(point[None], is_central=is_central)
    return Linear(problem, effects, sensitivities)


def with_effects(source: Source, problem: Problem, effects: Array) -> tuple[Source, Problem, Array]:
    """Return both with a row for each culture where those differ, and the effects' point there."""
    if not effects.any():
        return source, problem, problem.coordinates.start
    differing = [name for name, of in zip(problem.names, effects.T, strict=True) if of.any()]
    source = replace(source, choices=source.choices._replace(per_culture=differing))
    own = source.problem(problem.parameters).weighted(problem.readings.weights)
    parts = [of if of.any() else [0.0] for of in effects.T]
    return source, own, own.coordinates.start + np.concatenate(parts)


def biases_in(problem: Problem) -> Array:
    """Return each sensor's bias at the problem's start."""
    names = dict.fromkeys(row.name for row in problem.parameters if kind_of(row.name) == BIAS)
    return np.array([problem.start_of(name) for name in names])


def prior_of(problem: Problem) -> tuple[Array, Array]:
    """Return the priors' precision and score at the problem's start, for the fitted names.

    Where there is no prior, the precision is nearly 0.
    """
    _, gradient, curvatures = problem.coordinates.prior_cost(problem.coordinates.start)
    _, firsts = np.unique(problem.name_of_coordinate, return_index=True)
    return np.diag(np.maximum(curvatures[firsts], 1e-2)), -gradient[firsts]
