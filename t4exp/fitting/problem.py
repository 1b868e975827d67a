"""A fit, plainly stated: a table of parameters, readings, and a model that predicts those."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from scipy import sparse

from t4exp.differences import linearised
from t4exp.fitting.parameters import Coordinates, Parameter
from t4exp.fitting.readings import Expected, Readings
from t4exp.settings import Array, Indices
from t4exp.simulation.population import in_threads

_FORWARD_STEP = 1e-5  # of a coordinate; a longer one slows the descent near its end
_CENTRAL_STEP = 1e-4  # In a shorter one, the solver's error passes for information.
_LEAST_LINEAR_COORDINATE = 0.05  # below which its difference shrinks no further
_HOPELESS = 1e60  # A larger cost or derivative would overflow in the optimiser.
_MOST_DENSE_ENTRIES = 3_000_000
_MOST_NUMBERS_AT_ONCE = 1_000_000  # rows of values times readings; it bounds the memory
_LEAST_ROLLOUTS_FOR_A_THREAD = 100

Matrix = Any  # a NumPy array, or a sparse one of SciPy


class Model(Protocol):
    """What predicts the readings: a Runner, or in tests a formula."""

    rollouts: int  # the courses of the plant that one row of values takes
    work: int  # the same, counted in courses of a few windows, or with no input

    def expected(self, values: Array) -> Expected:
        """Return (rows, readings) for values (rows, parameters); NaN where the plant fails."""


class Sensitivities(NamedTuple):
    """The model at one point. Its derivatives are (readings, names), by each fitted name."""

    expected: Expected
    of_mean: Array  # on the noise's scale, in standard deviations
    of_log_sd: Array


class GaussNewton(NamedTuple):
    """The Gauss-Newton model of the cost at a point: its gradient is Jᵀr, and its Hessian JᵀJ."""

    cost: float  # minus the logarithm of the likelihood times the priors
    residuals: Array  # r
    jacobian: Matrix  # J


@dataclass(frozen=True)
class Problem:
    """What the engine solves.

    `values` have a number for each parameter, and a `point` a coordinate for each fitted one.
    """

    parameters: Sequence[Parameter]  # the table
    readings: Readings
    model: Model
    experiment_names: Sequence[str]  # by the numbers in readings.experiments
    output_names: Sequence[str]  # likewise
    threads: int = 1

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those of the fitted parameters."""
        return Coordinates(self.parameters)

    @cached_property
    def names(self) -> list[str]:
        """The fitted names. One that each culture has for itself has many coordinates."""
        return list(dict.fromkeys(row.name for row in self.coordinates.fitted))

    @cached_property
    def name_of_coordinate(self) -> Indices:
        """For each coordinate, its place among `names`."""
        return np.array([self.names.index(row.name) for row in self.coordinates.fitted], int)

    def which(self, output: int) -> str:
        """Return the words that name an output in a sentence; none if it is the only one."""
        return f" of {self.output_names[output]}" if len(self.output_names) > 1 else ""

    @property
    def start_values(self) -> Array:
        """The start of each parameter."""
        return np.array([row.start for row in self.parameters])

    def start_of(self, name: str) -> float:
        """Return a parameter's start, or the median where each culture has its own."""
        return float(np.median([row.start for row in self.parameters if row.name == name]))

    def weighted(self, weights: Array) -> Self:
        """Return the problem with other weights on its readings."""
        return replace(self, readings=replace(self.readings, weights=weights.astype(float)))

    def starting_at(self, values: Array) -> Self:
        """Return the problem with these values as the table's starts."""
        rows = zip(self.parameters, values.tolist(), strict=True)
        return replace(self, parameters=[replace(row, start=start) for row, start in rows])

    def expected(self, values: Array) -> Expected:
        """Return what each row of values leads to, with the shape (rows, readings)."""
        rollouts = len(values) * self.model.rollouts
        for_threads = min(self.threads, rollouts // _LEAST_ROLLOUTS_FOR_A_THREAD)
        for_memory = math.ceil(len(values) * len(self.readings) / _MOST_NUMBERS_AT_ONCE)
        batches = np.array_split(values, min(len(values), max(for_threads, for_memory)))
        parts = list(in_threads(self.model.expected, batches, self.threads))
        return Expected(*map(np.vstack, zip(*parts, strict=True)))

    def expected_at(self, values: Array) -> Expected:
        """Return what one row of values leads to."""
        mean, sd = self.expected(values[None])
        return Expected(mean[0], sd[0])

    @property
    def start_mean(self) -> Array:
        """The mean of each reading at the table's start."""
        return self.expected_at(self.start_values).mean

    def costs(self, points: Array) -> Array:
        """Return the cost of each of the points (points, coordinates); infinite if it fails."""
        if not len(points):
            return np.empty(0)
        means, sds = self.expected(self.coordinates.values_at(points))
        weights = self.readings.weights
        costs = []
        for point, mean, sd in zip(points, means, sds, strict=True):
            misfit = self.readings.misfit(Expected(mean, sd)).cost
            prior_cost, _, _ = self.coordinates.prior_cost(point)
            costs.append(weights[weights > 0] @ misfit[weights > 0] + prior_cost)
        return np.nan_to_num(costs, nan=np.inf, posinf=np.inf)

    def sensitivities(
        self, points: Array, held: Array | None = None, is_central: bool = False
    ) -> list[Sensitivities]:
        """Return those at each of the points (points, coordinates), as lanes of one batch.

        A culture's own parameter moves no other culture, so all of one name are stepped at once.
        `held` (points, parameters) has other values for the rows that are not fitted.
        An interval needs central differences, as the error of one side would pass for information.
        """
        if not is_central:
            return self._one_sided(points, held, _FORWARD_STEP)
        ups = self._one_sided(points, held, _CENTRAL_STEP)
        downs = self._one_sided(points, held, -_CENTRAL_STEP)
        return [
            Sensitivities(
                up.expected, (up.of_mean + down.of_mean) / 2, (up.of_log_sd + down.of_log_sd) / 2
            )
            for up, down in zip(ups, downs, strict=True)
        ]

    def _one_sided(self, points: Array, held: Array | None, step: float) -> list[Sensitivities]:
        coordinates = self.coordinates
        sizes = np.maximum(np.abs(points), _LEAST_LINEAR_COORDINATE)
        steps = step * np.where(coordinates.is_logarithmic, 1.0, sizes)
        is_outside = (points + steps > coordinates.upper) | (points + steps < coordinates.lower)
        steps = np.where(is_outside, -steps, steps)

        def model(in_steps: Array) -> Array:
            lanes = points[:, None] + in_steps[:, self.name_of_coordinate] * steps[:, None]
            values = coordinates.values_at(lanes)
            if held is not None:
                values = np.where([row.is_fitted for row in self.parameters], values, held[:, None])
            values = values.reshape(-1, len(self.parameters))
            mean, sd = (part.reshape(*lanes.shape[:2], -1) for part in self.expected(values))
            with np.errstate(all="ignore"):
                quantities = np.array([mean, sd, self.readings.transformed(mean), np.log(sd)])
            return quantities.transpose(2, 0, 1, 3)  # (lanes, quantities, points, readings)

        (mean, sd, _, _), (_, _, of_mean, of_log_sd) = linearised(model, np.ones(len(self.names)))
        with np.errstate(all="ignore"):
            of_mean = of_mean / sd[..., None] / steps[:, self._columns]
            of_log_sd = of_log_sd / steps[:, self._columns]
        return list(map(Sensitivities, map(Expected, mean, sd), of_mean, of_log_sd))

    def gauss_newton(
        self, point: Array, at: Sensitivities, with_priors: bool = True
    ) -> GaussNewton:
        """Return the model from the sensitivities `at` a point. A failure costs infinity."""
        misfit = self.readings.misfit(at.expected)
        rows = np.flatnonzero(self.readings.weights)
        weights = self.readings.weights[rows]
        cost = float(weights @ misfit.cost[rows])
        pieces = [(at.of_mean, misfit.by_mean, misfit.mean_curvature)]
        if at.of_log_sd[rows].any():
            pieces.append((at.of_log_sd, misfit.by_log_sd, misfit.log_sd_curvature))

        residuals = []
        blocks = []
        with np.errstate(all="ignore"):
            for of_quantity, by_quantity, curvature in pieces:
                root = np.sqrt(weights * curvature[rows])
                residuals.append(weights * by_quantity[rows] / root)
                block = np.nan_to_num(root[:, None] * of_quantity[rows], posinf=0, neginf=0)
                blocks.append(self.by_coordinate(block.clip(-_HOPELESS, _HOPELESS), rows))

        if with_priors:
            prior_cost, gradient, curvature = self.coordinates.prior_cost(point)
            root = np.sqrt(curvature)
            cost += prior_cost
            residuals.append(gradient / np.where(root > 0, root, 1.0))
            blocks.append(sparse.diags_array(root) if self._is_sparse else np.diag(root))
        jacobian = sparse.vstack(blocks, "csr") if self._is_sparse else np.vstack(blocks)
        cost = cost if abs(cost) < _HOPELESS else math.inf
        return GaussNewton(cost, np.hstack(residuals), jacobian)

    @cached_property
    def _columns(self) -> Indices:
        """The coordinate that each name has for each reading: (readings, names)."""
        columns = np.zeros((len(self.experiment_names), len(self.names)), int)
        place_of = {name: index for index, name in enumerate(self.experiment_names)}
        for place, row in enumerate(self.coordinates.fitted):
            owners = place_of[row.culture] if row.culture else slice(None)
            columns[owners, self.name_of_coordinate[place]] = place
        return columns[self.readings.experiments]

    @cached_property
    def _is_sparse(self) -> bool:
        entries = len(self.readings) * len(self.coordinates)
        return len(self.coordinates) > len(self.names) and entries > _MOST_DENSE_ENTRIES

    def by_coordinate(self, by_name: Array, rows: Indices) -> Matrix:
        """Return these readings' sensitivities with a column for each coordinate."""
        if len(self.coordinates) == len(self.names):
            return by_name
        row_starts = len(self.names) * np.arange(len(rows) + 1)
        entries = (by_name.ravel(), self._columns[rows].ravel(), row_starts)
        matrix = sparse.csr_array(entries, shape=(len(rows), len(self.coordinates)))
        return matrix if self._is_sparse else matrix.toarray()


def hessian_of(quadratic: GaussNewton) -> Array:
    """Return the Gauss-Newton Hessian JᵀJ."""
    product = quadratic.jacobian.T @ quadratic.jacobian
    return product.toarray() if sparse.issparse(product) else product
