"""How cultures differ from the shared fit, and what that predicts of each.

It is a linear mixed model around the fit: Laird and Ware, "Random-Effects Models for Longitudinal
Data" (1982). Its matrices have a row for each fitted name.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from t4exp.control.estimator import INTERVAL
from t4exp.fitting.logs.names import BIAS, kind_of
from t4exp.fitting.logs.noise import Noise
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Expected, Readings
from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Mask


class Prediction(NamedTuple):
    """Each array has a row for each reading."""

    mean: Array
    half_width: Array  # of the interval
    noise_sd: Array
    roots: Array  # within a culture, roots @ roots.T is the covariance of the model's error


class Linear(NamedTuple):
    """A problem's model around its start."""

    readings: Readings
    mean: Array
    jacobian: Array  # in the readings' units
    bias: Array  # of each output

    def mean_with(self, effects: Array) -> Array:
        """Return the mean under each culture's departures (cultures, names)."""
        return self.mean + (self.jacobian * effects[self.readings.experiments]).sum(axis=1)

    def noise_sd(self, noise: Noise) -> Array:
        """Return that of each reading."""
        outputs = self.readings.outputs
        return noise.at(self.mean - self.bias[outputs], outputs)


class Evidence(NamedTuple):
    """What each culture's readings say of its own parameters."""

    informations: Array  # Fisher's: (cultures, names, names)
    scores: Array  # minus the gradient of the cost: (cultures, names)

    def effects(self, spread: Array) -> tuple[Array, Array]:
        """Return the mean of each culture's departure from the shared fit, and its covariance."""
        left = np.linalg.solve(np.eye(len(spread)) + spread @ self.informations, spread[None])
        return (left @ self.scores[..., None])[..., 0], left

    def gain(self, spread: Array) -> float:
        """Return by how much this spread raises the log-likelihood, with the effects summed out."""
        effects, _ = self.effects(spread)
        _, logarithms = np.linalg.slogdet(np.eye(len(spread)) + spread @ self.informations)
        return float((effects * self.scores).sum() - logarithms.sum()) / 2

    def likeliest_spread(self, differs: Mask) -> Array:
        """Return the spread in these names that has the largest gain."""
        from scipy.optimize import minimize

        own = Evidence(self.informations[:, differs][..., differs], self.scores[:, differs])
        # The search moves a Cholesky factor, in units of one culture's standard errors.
        errors = np.einsum("cii->ci", own.informations).max(axis=0).clip(1e-12) ** -0.5
        places = np.tril_indices(len(errors))

        def root_of(entries: Array) -> Array:
            root = np.zeros((len(errors), len(errors)))
            root[places] = entries
            return errors[:, None] * root

        def cost(entries: Array) -> tuple[float, Array]:
            root = root_of(entries)
            spread = root @ root.T
            effects, _ = own.effects(spread)
            unexplained = own.scores - (own.informations @ effects[..., None])[..., 0]
            slopes = (unexplained.T @ unexplained - own.shared_information(spread)) @ root
            return -own.gain(spread), -(errors[:, None] * slopes)[places]

        start = np.diag(np.maximum(np.abs(own.scores).max(axis=0) * errors / 2, 1.0))[places]
        root = root_of(minimize(cost, start, jac=True, method="L-BFGS-B", tol=1e-7).x)
        spread = np.zeros_like(self.informations[0])
        spread[np.ix_(differs, differs)] = root @ root.T
        return spread

    def shared_information(self, spread: Array) -> Array:
        """Return what all cultures together say of the shared parameters."""
        _, left = self.effects(spread)
        return (self.informations - self.informations @ left @ self.informations).sum(axis=0)


@dataclass(frozen=True)
class MixedModel:
    """The shared fit's uncertainty, the cultures' spread around it, and the noise that is left."""

    covariance: Array
    spread: Array
    noise: Noise

    @property
    def critical_value(self) -> float:
        """The standard deviations to each end of a parameter's interval."""
        return float(stdtrit(self.noise.freedom.sum(), 0.5 + INTERVAL / 2))

    def predict(self, problem: Problem, known: Mask) -> Prediction:
        """Return every reading, from those of the same culture that are `known`."""
        readings = problem.readings
        linear = linear_model(problem)
        sd = linear.noise_sd(self.noise)
        inflation = self.noise.variance_inflation[readings.outputs]
        weights = np.where(known & (readings.sides == EXACT), 1 / sd**2 / inflation, 0.0)
        residuals = np.where(known, readings.measured - linear.mean, 0.0)
        mean = linear.mean.copy()
        roots = np.zeros_like(linear.jacobian)
        for part in readings.of_experiments:
            own = linear.jacobian[part]
            weighted = own.T * np.nan_to_num(weights[part])
            kept = np.linalg.inv(np.eye(len(self.spread)) + self.spread @ weighted @ own)
            left = kept @ self.spread
            mean[part] += own @ left @ weighted @ residuals[part]
            variances, axes = np.linalg.eigh((left + left.T) / 2 + kept @ self.covariance @ kept.T)
            roots[part] = own @ (axes * np.sqrt(np.maximum(variances, 0.0)))
        critical = stdtrit(self.noise.freedom, 0.5 + INTERVAL / 2)[readings.outputs]
        return Prediction(mean, critical * np.sqrt((roots**2).sum(axis=1) + sd**2), sd, roots)


def linear_model(problem: Problem) -> Linear:
    """Return that around the problem's start."""
    (sensitivities,) = problem.sensitivities(problem.coordinates.start[None])
    mean, sd = sensitivities.expected
    jacobian = np.nan_to_num(sensitivities.of_mean * sd[:, None])
    return Linear(problem.readings, mean, jacobian, biases_in(problem))


def biases_in(problem: Problem) -> Array:
    """Return each sensor's bias at the problem's start."""
    names = dict.fromkeys(row.name for row in problem.parameters if kind_of(row.name) == BIAS)
    return np.array([problem.start_of(name) for name in names])


def evidence_of(linear: Linear, noise: Noise) -> Evidence:
    """Return it under this noise."""
    readings = linear.readings
    sd = linear.noise_sd(noise)
    misfit = readings.misfit(Expected(linear.mean, sd))
    weights = (readings.weights > 0) / noise.variance_inflation[readings.outputs]
    scaled = linear.jacobian / sd[:, None]
    weighted = scaled.T * (weights * misfit.mean_curvature)
    terms = -scaled.T * (weights * misfit.by_mean)
    informations = [weighted[:, own] @ scaled[own] for own in readings.of_experiments]
    scores = [terms[:, own].sum(axis=1) for own in readings.of_experiments]
    return Evidence(np.array(informations), np.array(scores))


def mixed_model(problem: Problem, evidence: Evidence, spread: Array, noise: Noise) -> MixedModel:
    """Return the model with this spread, and the uncertainty that it leaves in the shared fit."""
    covariance = np.linalg.inv(evidence.shared_information(spread) + prior_precision(problem))
    return MixedModel((covariance + covariance.T) / 2, (spread + spread.T) / 2, noise)


def prior_precision(problem: Problem) -> Array:
    """Return that of the fitted names at the problem's start. With no prior it is nearly 0."""
    _, _, curvatures = problem.coordinates.prior_cost(problem.coordinates.start)
    _, firsts = np.unique(problem.name_of_coordinate, return_index=True)
    return np.diag(np.maximum(curvatures[firsts], 1e-2))
