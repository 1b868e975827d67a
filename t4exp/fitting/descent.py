"""Finds the most probable parameters, by SciPy's trust-region least squares from several starts.

A likelihood is no sum of squares once the noise is fitted too, or a reading is a bound. So the
optimiser is given residuals and a Jacobian that yield the true gradient and Fisher's information,
and a `loss` that reports the true cost.
"""

import math
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from t4exp.fitting.lanes import Ask, side_by_side
from t4exp.fitting.parameters import Coordinates
from t4exp.fitting.problem import Matrix, Problem
from t4exp.settings import Array, Indices

SAME_OPTIMUM = 0.1  # of the cost; starts that end this close have found the same
MOST_STEPS = 300
_SETTLED_FALL = 1e-4  # of the cost, in one step
_COST_OFFSET = 1e3  # SciPy's test of the fall is a relative one.
_DRAWS_FOR_EACH_START = 8


class Descent(NamedTuple):
    """Where one start ended."""

    point: Array
    cost: float  # infinite if the plant could not be solved at the start
    steps: int
    has_converged: bool


def descend(
    problem: Problem, starts: Array, most_steps: int = MOST_STEPS, fall: float = _SETTLED_FALL
) -> list[Descent]:
    """Return where each of the starts (starts, coordinates) leads, the best first.

    Each ends after `most_steps`, or at a step that lowers the cost by less than `fall`.
    """
    coordinates = problem.coordinates
    searches = [
        partial(descent_from, start, coordinates, most_steps=most_steps, fall=fall)
        for start in starts
    ]
    descents = side_by_side(problem, searches, "start")
    return sorted(descents, key=lambda descent: descent.cost)


def starts_of(problem: Problem, count: int, has_given: bool, seed: int) -> Array:
    """Return starts at which the plant can be solved, as far as some draws find them.

    With `has_given`, the table's own start is the first, and the others are the best of draws from
    the priors. Without, all are drawn within the bounds.
    """
    coordinates = problem.coordinates
    generator = np.random.default_rng(seed)
    has_priors = 2 * sum(bool(row.prior) for row in coordinates.fitted) > len(coordinates)
    starts = []
    if has_given and np.isfinite(coordinates.start).all():
        starts.append(coordinates.start)
    if has_given and has_priors and count > len(starts):
        draws = coordinates.draw(generator, _DRAWS_FOR_EACH_START * count, near_start=True)
        starts += list(draws[np.argsort(problem.costs(draws))])
    for _ in range(_DRAWS_FOR_EACH_START):
        if len(starts) < count:
            draws = coordinates.draw(generator, count - len(starts), near_start=has_given)
            starts += list(draws[np.isfinite(problem.costs(draws))])
    return np.reshape(starts[:count], (-1, len(coordinates)))


def descent_from(
    start: Array,
    coordinates: Coordinates,
    ask: Ask,
    most_steps: int,
    fall: float,
    held: int | None = None,
) -> Descent:
    """Descend until a step lowers the cost by less than `fall`. `held` is a coordinate to keep."""
    from scipy.optimize import least_squares

    free = np.flatnonzero(np.arange(len(start)) != held)
    margin = 1e-9 * np.maximum(1, np.abs(start))  # The method stays strictly inside its bounds.
    start = np.clip(start, coordinates.lower + margin, coordinates.upper - margin)
    surface = _Surface(ask, start, free)
    if not len(free) or not math.isfinite(surface.model.cost):
        return Descent(start, surface.model.cost, 0, has_converged=not len(free))

    is_sparse = not isinstance(surface.model.jacobian, np.ndarray)
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        result = least_squares(
            surface.residuals,
            np.zeros(len(free)),
            surface.jacobian,
            bounds=((coordinates.lower - start)[free], (coordinates.upper - start)[free]),
            loss=surface.loss,
            x_scale=surface.scales() if is_sparse else 1.0,
            ftol=fall / surface.offset,
            xtol=1e-10,
            gtol=1e-6,
            max_nfev=most_steps,
        )
        return Descent(*surface.best, result.nfev, has_converged=result.status > 0)
    return Descent(*surface.best, most_steps, has_converged=False)


class _Surface:
    """The cost as least_squares sees it: over the free coordinates' changes from the start."""

    def __init__(self, ask: Ask, start: Array, free: Indices) -> None:
        self._ask = ask
        self._start = start
        self._free = free
        self._point = start
        self.model = ask(start)
        self.best = (start, self.model.cost)
        self._rows = len(self.model.residuals)
        self.offset = _COST_OFFSET * self._rows

    def residuals(self, change: Array) -> Array:
        point = self._start.copy()
        point[self._free] += change
        if not np.array_equal(point, self._point):
            self._point = point
            self.model = self._ask(point)
        is_usable = len(self.model.residuals) == self._rows and math.isfinite(self.model.cost)
        if not is_usable:
            return np.full(self._rows, np.nan)
        if self.model.cost < self.best[1]:
            self.best = (point, self.model.cost)
        return self.model.residuals.copy()

    def jacobian(self, change: Array) -> Matrix:
        self.residuals(change)
        return self.model.jacobian[:, self._free]

    def loss(self, squares: Array) -> Array:
        """SciPy's cost is half the sum of the first row; the others leave J and r unchanged."""
        loss = np.zeros((3, len(squares)))
        loss[0, 0] = 2 * (self.model.cost + self.offset)
        loss[1] = 1.0
        return loss

    def scales(self) -> Array:
        """The iterative solver for sparse problems needs columns of like size."""
        norms = np.sqrt(self.model.jacobian[:, self._free].power(2).sum(axis=0))
        return np.median(norms) / np.maximum(norms, 1e-6 * np.median(norms) + 1e-300)
