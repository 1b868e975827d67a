"""Search controller settings within bounds, judging many candidates in one batch."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeVar

import numpy as np

from t4exp.settings import Array, Columns, Indices, Settings
from t4exp.simulation.experiment import Experiment
from t4exp.simulation.population import measure_variants

Part = TypeVar("Part", bound=Settings)
Method = Literal["differential_evolution", "nelder_mead"]
Candidate = dict[str, float]


@dataclass(frozen=True)
class Dimension:
    """One searched key. A range that spans a decade or more is searched in logarithms."""

    key: str
    low: float
    high: float
    start: float
    whole: bool

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= 10 * self.low

    def value(self, place: float) -> float:
        if self.logarithmic:
            value = self.low * (self.high / self.low) ** place
        else:
            value = self.low + place * (self.high - self.low)
        value = min(max(float(value), self.low), self.high)
        return round(value) if self.whole else value

    def start_place(self) -> float:
        scale: Any = np.log if self.logarithmic else np.asarray
        low, start, high = scale([self.low, min(max(self.start, self.low), self.high), self.high])
        return float((start - low) / (high - low))


def search(
    dimensions: Sequence[Dimension],
    score: Callable[[list[Candidate]], Array],
    method: Method,
    candidates: int,
    generations: int,
    seed: int,
) -> Candidate:
    """The lowest-scoring candidate within a budget of candidates · (generations + 1)."""
    from scipy.optimize import differential_evolution, minimize
    from scipy.stats.qmc import LatinHypercube

    def candidate(places: Array) -> Candidate:
        return {d.key: d.value(place) for d, place in zip(dimensions, places, strict=True)}

    def score_columns(places: Array) -> Array:
        return score([candidate(column) for column in places.T])

    generator, box = np.random.default_rng(seed), [(0.0, 1.0)] * len(dimensions)
    start = np.array([dimension.start_place() for dimension in dimensions])
    if method == "nelder_mead":
        simplex = np.vstack([start, start + np.diag(np.where(start < 0.8, 0.2, -0.2))])
        options = {"maxfev": candidates * (generations + 1), "initial_simplex": simplex}
        found = minimize(
            lambda places: score_columns(places[:, None])[0],
            start,
            method="Nelder-Mead",
            bounds=box,
            options=options,
        )
    else:
        first = np.vstack([start, LatinHypercube(len(box), rng=generator).random(candidates - 1)])
        found = differential_evolution(
            score_columns,
            box,
            init=first,
            maxiter=generations,
            tol=0,
            polish=False,
            vectorized=True,
            updating="deferred",
            rng=generator,
        )
    return candidate(found.x)


def measure_batched(
    experiment: Experiment, candidates: Sequence[Candidate], members: Indices
) -> Columns:
    """Each metric with a row a candidate, for a controller whose settings may be arrays."""
    columns = {key: np.repeat([c[key] for c in candidates], len(members)) for key in candidates[0]}
    everyone = np.tile(members, len(candidates))

    def variant(part: slice) -> tuple[Experiment, Indices, None]:
        controller: Any = experiment.controller
        for key, values in columns.items():
            controller = with_array(controller, key, values[part])
        return replace(experiment, controller=controller), everyone[part], None

    metrics = measure_variants(experiment, len(everyone), variant)
    return {name: values.reshape(len(candidates), -1) for name, values in metrics.items()}


def with_array(part: Part, key: str, values: Array) -> Part:
    """A copy in which the dotted key has one value for each member. Nothing is checked."""
    name, _, rest = key.partition(".")
    inner = with_array(getattr(part, name), rest, values) if rest else values
    return part.model_copy(update={name: inner})
