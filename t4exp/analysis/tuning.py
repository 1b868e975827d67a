"""Search controller settings within bounds, judging many candidates in one batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from t4exp.control.base import ArrayController
from t4exp.settings import Array, Columns, Indices, with_array
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import Batch, as_columns, measure_variants

Method = Literal["differential_evolution", "nelder_mead"]
Candidate = dict[str, float]  # a value for each searched key, such as controller.kp

_SIMPLEX_SIZE = 0.2  # of each key's range
_ROUNDING = 1e-12  # likewise


@dataclass(frozen=True)
class Dimension:
    """One searched key. The search sees its range as places from 0 to 1."""

    key: str
    low: float
    high: float
    start: float
    multiple_of: int | None  # if it is a whole number

    @property
    def logarithmic(self) -> bool:
        """Whether the range spans a decade or more, and so is searched in logarithms."""
        return self.low > 0 and self.high >= 10 * self.low

    def value(self, place: float) -> float:
        """Return the key's value at a place from 0 to 1."""
        if self.low <= self.start <= self.high and abs(place - self.start_place()) < _ROUNDING:
            return self.start
        if self.logarithmic:
            value = self.low * (self.high / self.low) ** place
        else:
            value = self.low + place * (self.high - self.low)
        value = min(max(float(value), self.low), self.high)
        if self.multiple_of is None:
            return value
        least = math.ceil(self.low / self.multiple_of)
        most = math.floor(self.high / self.multiple_of)
        return self.multiple_of * min(max(round(value / self.multiple_of), least), most)

    def start_place(self) -> float:
        """Return the place of the starting value, or of the bound nearest to it."""
        points = np.array([self.low, min(max(self.start, self.low), self.high), self.high])
        if self.logarithmic:
            points = np.log(points)
        low, start, high = points
        return float((start - low) / (high - low))


def search(
    dimensions: Sequence[Dimension],
    score: Callable[[list[Candidate]], Array],
    method: Method,
    candidates: int,
    generations: int,
    seed: int,
) -> Candidate:
    """Return the lowest-scoring candidate within a budget of candidates · (generations + 1)."""

    def candidate_at(places: Array) -> Candidate:
        return {
            dimension.key: dimension.value(place)
            for dimension, place in zip(dimensions, places, strict=True)
        }

    def score_columns(places: Array) -> Array:
        return score([candidate_at(column) for column in places.T])

    start = np.array([dimension.start_place() for dimension in dimensions])
    if method == "nelder_mead":
        best = _nelder_mead(score_columns, start, candidates * (generations + 1))
    else:
        best = _differential_evolution(score_columns, start, candidates, generations, seed)
    return candidate_at(best)


def _nelder_mead(score_columns: Callable[[Array], Array], start: Array, budget: int) -> Array:
    from scipy.optimize import minimize

    inward = np.where(start < 1 - _SIMPLEX_SIZE, _SIMPLEX_SIZE, -_SIMPLEX_SIZE)
    simplex = np.vstack([start, start + np.diag(inward)])
    result = minimize(
        lambda places: score_columns(places[:, None])[0],
        start,
        method="Nelder-Mead",
        bounds=[(0.0, 1.0)] * len(start),
        options={"maxfev": budget, "initial_simplex": simplex},
    )
    return result.x


def _differential_evolution(
    score_columns: Callable[[Array], Array],
    start: Array,
    candidates: int,
    generations: int,
    seed: int,
) -> Array:
    from scipy.optimize import differential_evolution
    from scipy.stats.qmc import LatinHypercube

    generator = np.random.default_rng(seed)
    others = LatinHypercube(len(start), rng=generator).random(candidates - 1)
    with np.errstate(over="ignore"):  # SciPy squares the huge score of a rejected candidate.
        result = differential_evolution(
            score_columns,
            [(0.0, 1.0)] * len(start),
            init=np.vstack([start, others]),
            maxiter=generations,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=generator,
        )
    return result.x


def measure_batched(
    experiment: Experiment, candidates: Sequence[Candidate], members: Indices
) -> Columns:
    """Return each metric with the shape (candidates, members).

    All candidates run as one population, so the controller must take arrays as settings.
    """
    everyone = np.tile(members, len(candidates))
    settings = {
        key: np.repeat(values, len(members)) for key, values in as_columns(candidates).items()
    }

    def batch_of(part: slice) -> Batch:
        controller: Any = experiment.controller
        for key, values in settings.items():
            own = values[part, None] if isinstance(controller, ArrayController) else values[part]
            controller = with_array(controller, key.removeprefix("controller."), own)
        return Batch(replace(experiment, controller=controller), everyone[part])

    metrics = measure_variants(experiment, len(everyone), batch_of)
    return {name: values.reshape(len(candidates), -1) for name, values in metrics.items()}
