"""How cultures differ from the shared fit, and what that predicts of each.

It is a linear mixed model around the fit, solved by expectation and maximisation: Laird and Ware,
"Random-Effects Models for Longitudinal Data" (1982). Its matrices have a row for each fitted name.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from t4exp.control.estimator import INTERVAL
from t4exp.differences import linearised
from t4exp.fitting.logs.experiments import BIAS
from t4exp.fitting.logs.sensor import Noise, noise_of
from t4exp.fitting.logs.source import Source
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Expected, Readings
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask

_PRIOR_SPREAD = 0.05  # of a logarithm; it weighs as much as one culture
_START_SPREAD = 0.2  # of what sets a new culture's first level, beyond that of the others
_ROUNDS = 40
_ROUNDS_FOR_EACH_NOISE = 8


class Prediction(NamedTuple):
    """Each array has a row for each reading."""

    mean: Array
    half_width: Array  # of the interval
    noise_sd: Array
    roots: Array  # within a culture, roots @ roots.T is the covariance of the model's error


@dataclass(frozen=True)
class MixedModel:
    """The shared fit's uncertainty, the cultures' spread around it, and the noise that is left."""

    covariance: Array
    spread: Array
    sets_the_start: Mask
    noise: Noise

    @property
    def critical_value(self) -> float:
        """The standard deviations to each end of an interval."""
        return float(stdtrit(self.noise.freedom, 0.5 + INTERVAL / 2))

    def predict(self, problem: Problem, known: Mask, is_new: bool = False) -> Prediction:
        """Return every reading, from those of the same culture that are `known`."""
        readings = problem.readings
        mean, jacobian, bias = _linear_model(problem)
        spread = self.spread
        inflation = self.noise.variance_inflation
        if is_new:
            spread = spread + np.diag(self.sets_the_start * _START_SPREAD**2)
            inflation = 1.0
        weights = known * (readings.sides == EXACT) / self.noise.at(mean - bias) ** 2 / inflation
        identity = np.eye(len(spread))
        roots = np.zeros_like(jacobian)
        for part in readings.parts:
            own = jacobian[part]
            weighted = own.T * weights[part]
            kept = np.linalg.inv(identity + spread @ weighted @ own)
            left = kept @ spread
            mean[part] += own @ left @ weighted @ (readings.measured[part] - mean[part])
            variances, axes = np.linalg.eigh((left + left.T) / 2 + kept @ self.covariance @ kept.T)
            roots[part] = own @ (axes * np.sqrt(np.maximum(variances, 0.0)))
        sd = self.noise.at(mean - bias)
        half_width = self.critical_value * np.sqrt((roots**2).sum(axis=1) + sd**2)
        return Prediction(mean, half_width, sd, roots)


def mixed_model(source: Source, problem: Problem, noise: Noise, prior_sd: float) -> MixedModel:
    """Return how the cultures differ, around the fit at which the problem starts.

    They differ in study.per_culture; or else in the main parameters and in what sets their start.
    """
    readings = problem.readings
    mean, jacobian, bias = _linear_model(problem)
    sets_the_start = _sets_the_start(source, problem)
    declared = _declared_spread(problem)
    is_found = (sets_the_start | np.isin(problem.names, source.main)) & (len(readings.parts) > 1)
    is_found &= not declared.any()
    prior = np.diag(is_found * _PRIOR_SPREAD**2)
    spread = 4 * prior + declared
    prior_precision = _prior_precision(problem)
    identity = np.eye(len(spread))

    for round_number in range(_ROUNDS):
        if round_number % _ROUNDS_FOR_EACH_NOISE == 0:
            informations, scores = _fisher(readings, mean, jacobian, noise.at(mean - bias))
            informations /= noise.variance_inflation
            scores /= noise.variance_inflation
        left = np.linalg.solve(identity + spread @ informations, spread[None])
        effects = (left @ scores[..., None])[..., 0]
        shared = (informations - informations @ left @ informations).sum(axis=0)
        covariance = np.linalg.inv(shared + prior_precision)
        if not is_found.any():
            break
        spread = (effects.T @ effects + left.sum(axis=0) + prior) / len(effects)
        if (round_number + 1) % _ROUNDS_FOR_EACH_NOISE == 0:
            used = np.trace(covariance @ shared) + np.einsum("cij,cji", left, informations)
            explained = (jacobian * effects[readings.series]).sum(axis=1)
            noise = noise_of(readings, mean + explained, bias, used, prior_sd)
    differs = is_found | declared.any(axis=0)
    spread = np.outer(differs, differs) * (spread + spread.T) / 2
    return MixedModel((covariance + covariance.T) / 2, spread, sets_the_start, noise)


def bias_in(problem: Problem) -> float:
    """Return the sensor's bias at the problem's start."""
    return float(np.median([row.start for row in problem.parameters if row.name == BIAS]))


def _linear_model(problem: Problem) -> tuple[Array, Array, float]:
    """The mean, its Jacobian in the readings' units, and the bias."""
    (sensitivities,) = problem.sensitivities(problem.coordinates.start[None])
    mean, sd = sensitivities.expected
    return mean.copy(), np.nan_to_num(sensitivities.of_mean * sd[:, None]), bias_in(problem)


def _fisher(readings: Readings, mean: Array, jacobian: Array, sd: Array) -> tuple[Array, Array]:
    """For each culture, Fisher's information and the score, which is minus the gradient."""
    misfit = readings.misfit(Expected(mean, sd))
    counts = readings.weights > 0
    scaled = jacobian / sd[:, None]
    weighted = scaled.T * (counts * misfit.mean_curvature)
    terms = -scaled.T * (counts * misfit.by_mean)
    informations = [weighted[:, part] @ scaled[part] for part in readings.parts]
    scores = [terms[:, part].sum(axis=1) for part in readings.parts]
    return np.array(informations), np.array(scores)


def _prior_precision(problem: Problem) -> Array:
    _, _, curvatures = problem.coordinates.prior_cost(problem.coordinates.start)
    _, firsts = np.unique(problem.name_of_coordinate, return_index=True)
    return np.diag(np.maximum(curvatures[firsts], 1e-2))


def _declared_spread(problem: Problem) -> Array:
    """The variance of each parameter that the cultures have for themselves."""
    point = problem.coordinates.start
    variances = []
    for index in range(len(problem.names)):
        own = point[problem.name_of_coordinate == index]
        variances.append(own.var(ddof=1) + 1e-12 if len(own) > 1 else 0.0)
    return np.diag(variances)


def _sets_the_start(source: Source, problem: Problem) -> Mask:
    """Which of the fitted names change the output at hour 0."""
    plant = source.simulator.plant

    def first_output(shares: Array) -> Array:
        cultures = plant.cultures(len(shares))
        for row in problem.parameters:
            if row.name in plant.nominal:
                cultures[row.name] = row.start
        for name, share in zip(problem.names, shares.T, strict=True):
            if name in plant.nominal and plant.start_amplitude is None:
                cultures[name] *= 1 + share
        return source.simulator.one_loop.output(cultures, plant.initial_state(cultures))

    return linearised(first_output, np.full(len(problem.names), 0.01))[1] != 0
