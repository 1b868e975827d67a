"""What was measured, and how likely that is under what a model expects."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from t4exp.lab.cells import EXACT
from t4exp.settings import Array, Indices, Mask

NORMAL = 0
LAPLACE = 1
STUDENT = 2  # Its tails are so heavy that an outlier counts for little.
_STUDENT_FREEDOM = 4.0
_LEAST_LAPLACE_RESIDUAL = 1e-3  # The curvature is infinite at its corner.
_FEWEST_GAPS = 2  # between levels, to show a step: one alone is always its own multiple
_PRINTED_WITHIN = 0.03  # of a step, where counts have been scaled and then rounded again
FAR_SMALLER = 1e-3
_HALF_LOG_TWO_PI = math.log(2 * math.pi) / 2


class Expected(NamedTuple):
    """The mean of each reading, and the standard deviation of its noise, along the last axis."""

    mean: Array
    sd: Array


class Misfit(NamedTuple):
    """Minus the log-likelihood of each reading, with its derivatives.

    They are by the mean in standard deviations, and by the logarithm of the standard deviation.
    The curvatures are Fisher's expected ones, or else an upper bound, and so are never negative.
    """

    cost: Array
    by_mean: Array
    mean_curvature: Array
    by_log_sd: Array
    log_sd_curvature: Array


@dataclass(frozen=True)
class Readings:
    """Each array has an entry for each reading.

    A series is one output of one experiment. Its readings follow each other, in order of time.
    """

    measured: Array
    times: Array
    experiments: Indices  # the culture, or PEtab's experiment
    outputs: Indices  # or PEtab's observable
    sides: Indices  # BELOW, EXACT or ABOVE: where the true reading lies
    distributions: Indices
    log_bases: Array  # where the noise is on a logarithm, its base; and else 0
    weights: Array  # 1 for a reading that counts in full, and 0 for one that is left out

    def __len__(self) -> int:
        return len(self.measured)

    @cached_property
    def series(self) -> Indices:
        """The number of each reading's series."""
        is_next = (np.diff(self.experiments) != 0) | (np.diff(self.outputs) != 0)
        return np.append(0, np.cumsum(is_next))

    @cached_property
    def of_series(self) -> list[Indices]:
        """The readings of each series."""
        return places_of(self.series)

    @cached_property
    def of_experiments(self) -> list[Indices]:
        """The readings of each experiment."""
        return places_of(self.experiments)

    @cached_property
    def of_outputs(self) -> list[Indices]:
        """The readings of each output."""
        return places_of(self.outputs)

    @cached_property
    def sizes(self) -> Array:
        """The range of each output's readings, but for the most extreme."""
        return np.array([range_of(self.measured[own]) for own in self.of_outputs])

    @cached_property
    def steps(self) -> Array:
        """For each output, the step to which its readings are rounded; 0 if they show none."""
        return np.array([_step_of(self.measured[own]) for own in self.of_outputs])

    @cached_property
    def gaps(self) -> Array:
        """From each reading to the nearest other value of its output; 0 if all are equal."""
        gaps = np.zeros(len(self))
        for own in self.of_outputs:
            levels, places = np.unique(self.measured[own], return_inverse=True)
            between = np.diff(levels, prepend=np.nan, append=np.nan)
            gaps[own] = np.nan_to_num(np.fmin(between[:-1], between[1:]))[places]
        return gaps

    @property
    def rounding_sd(self) -> Array:
        """For each output, the noise that its rounding alone makes."""
        return self.steps / math.sqrt(12)

    @cached_property
    def spans_decades(self) -> Mask:
        """For each output, whether many readings are too small to count beside the largest."""
        spans = []
        for own in self.of_outputs:
            measured = self.measured[own]
            sizes = np.abs(measured[measured != 0] if measured.any() else measured)
            # Constant noise around 0 gives a few tiny readings too, but of either sign.
            small, large = np.percentile(sizes, [5 if (measured > 0).all() else 25, 95])
            spans.append(small < FAR_SMALLER * large)
        return np.array(spans)

    @property
    def is_counted(self) -> Mask:
        """The readings that are neither left out nor censored."""
        return (self.weights > 0) & (self.sides == EXACT)

    def transformed(self, levels: Array) -> Array:
        """Return levels on the scale that the noise is on."""
        if not self.log_bases.any():
            return levels
        with np.errstate(all="ignore"):
            return np.where(self.log_bases > 0, np.log(levels) / np.log(self.log_bases), levels)

    def standardised_residuals(self, expected: Expected) -> Array:
        """Return by how many standard deviations each reading exceeds its mean."""
        with np.errstate(all="ignore"):
            return (self._transformed_measured - self.transformed(expected.mean)) / expected.sd

    def residuals(self, mean: Array) -> Array:
        """Return each reading less its mean. It is 0 for a mean beyond a censored reading."""
        residuals = self.measured - mean
        return np.where(self.sides * residuals < 0, 0.0, residuals)

    def rmse(self, mean: Array, counts: Mask) -> Array:
        """Return each output's root mean square residual, over the readings that count."""
        residuals = self.residuals(mean)
        return np.array([root_mean_square(residuals[own][counts[own]]) for own in self.of_outputs])

    def misfit(self, expected: Expected) -> Misfit:
        """Return the misfit of each reading, with no regard to its weight."""
        z = -self.standardised_residuals(expected)
        with np.errstate(all="ignore"):
            cost = z**2 / 2 + _HALF_LOG_TWO_PI
            by_mean = z.copy()
            curvature = np.ones_like(z)
            for mask, misfit_of in self._other_kinds:
                cost[mask], by_mean[mask], curvature[mask] = misfit_of(z[mask], self.sides[mask])

            # A density is lower for a wider noise; the probability of passing a bound need not be.
            is_exact = self.sides == EXACT
            cost += np.where(is_exact, np.log(expected.sd) + self._log_jacobian, 0.0)
            by_log_sd = is_exact - z * by_mean
        return Misfit(cost, by_mean, curvature, by_log_sd, np.full_like(z, 2.0))

    def log_likelihood(self, expected: Expected) -> float:
        """Return that of the readings that are not left out, as PEtab defines it."""
        return -float(self.misfit(expected).cost[self.weights > 0].sum())

    def chi2(self, expected: Expected) -> float:
        """Return the sum of their squared standardised residuals."""
        return float((self.standardised_residuals(expected)[self.is_counted] ** 2).sum())

    def squares(self, expected: Expected) -> Array:
        """Return each reading's share of a χ² test, which is 1 on average under either noise."""
        residuals = self.standardised_residuals(expected)
        return np.where(self.distributions == LAPLACE, np.abs(residuals), residuals**2)

    @cached_property
    def _transformed_measured(self) -> Array:
        return self.transformed(self.measured)

    @cached_property
    def _log_jacobian(self) -> Array:
        """It makes the density that of the reading itself, and not of its logarithm."""
        with np.errstate(all="ignore"):
            logarithm = np.log(self.measured * np.log(self.log_bases))
        return np.where(self.log_bases > 0, logarithm, 0.0)

    @cached_property
    def _other_kinds(self) -> list[tuple[Mask, Callable[[Array, Indices], tuple[Array, ...]]]]:
        kinds: list[tuple[Mask, Callable[[Array, Indices], tuple[Array, ...]]]] = [
            (self.distributions == LAPLACE, _laplace),
            (self.distributions == STUDENT, _student),
            (self.sides != EXACT, _censored),
        ]
        return [(mask, misfit_of) for mask, misfit_of in kinds if mask.any()]


def _laplace(z: Array, sides: Indices) -> tuple[Array, ...]:
    curvature = 1 / np.maximum(np.abs(z), _LEAST_LAPLACE_RESIDUAL)
    return np.abs(z) + math.log(2), z * curvature, curvature


def _student(z: Array, sides: Indices) -> tuple[Array, ...]:
    weight = (_STUDENT_FREEDOM + 1) / (_STUDENT_FREEDOM + z**2)
    cost = (_STUDENT_FREEDOM + 1) / 2 * np.log1p(z**2 / _STUDENT_FREEDOM) + _HALF_LOG_TWO_PI
    return cost, weight * z, weight


def _censored(z: Array, sides: Indices) -> tuple[Array, ...]:
    """All that is known of such a reading is the side of the bound on which it fell."""
    inside = np.clip(sides * z, -1e3, 8.0)
    log_probability = log_ndtr(inside)
    hazard = np.exp(-(inside**2) / 2 - _HALF_LOG_TWO_PI - log_probability)
    return -log_probability, -sides * hazard, np.clip(hazard * (hazard + inside), 1e-12, 1.0)


def _step_of(measured: Array) -> float:
    """That of which all differences are multiples, if readings recur; or else 0."""
    gaps = np.diff(np.unique(measured))
    if not _FEWEST_GAPS <= len(gaps) < len(measured) - 1:
        return 0.0
    multiples = gaps / gaps.min()
    is_whole = np.allclose(multiples, multiples.round(), rtol=0, atol=_PRINTED_WITHIN)
    return float(gaps.min()) if is_whole else 0.0


def places_of(numbers: Indices) -> list[Indices]:
    """Return where each number stands, from 0 to the largest."""
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def range_of(measured: Array) -> float:
    """Return that of all but the most extreme readings. It is never 0."""
    span = np.ptp(np.percentile(measured, [5, 95]))
    return float(span or np.abs(measured).max() or 1.0)


def root_mean_square(values: Array) -> float:
    """Return NaN if there are no values."""
    return float(np.sqrt(np.mean(values**2))) if len(values) else math.nan


def variance_inflation_of(residuals: Array, series: Indices) -> float:
    """Return how many readings in a row say no more than one would; 1 if independent.

    It is AR(1)'s (1 + ρ)/(1 - ρ), for the residuals' autocorrelation ρ at lag 1 within series.
    """
    products = (residuals[1:] * residuals[:-1])[np.diff(series) == 0]
    autocorrelation = products.sum() / ((residuals**2).sum() or 1.0)
    by_chance = 2.5 / math.sqrt(max(len(residuals), 1))
    if not autocorrelation > by_chance:
        return 1.0
    autocorrelation = min(autocorrelation, 0.995)
    return float((1 + autocorrelation) / (1 - autocorrelation))
