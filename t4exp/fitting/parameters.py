"""The table of a fit's parameters, and the coordinates in which the optimiser moves them."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from t4exp.errors import InputError, nearest
from t4exp.settings import Array
from t4exp.wording import first_few_and_count

_PRIOR_STEP = 1e-3  # of a coordinate, for the finite differences of a prior
_DRAWN_SHARE_OF_PRIOR = 0.7  # of its spread; draws from its tails seldom lead anywhere
_UNBOUNDED_REACH = 5.0  # of a coordinate, within which starts are drawn where nothing bounds it


class Prior(NamedTuple):
    """A distribution of scipy.stats, by its name, with its shapes, location and scale."""

    distribution: str
    arguments: tuple[float, ...]
    is_of_logarithm: bool = False  # it is the natural logarithm that has this distribution

    def __str__(self) -> str:
        arguments = ", ".join(f"{argument:.4g}" for argument in self.arguments)
        return f"{self.distribution}({arguments}){' of ln' if self.is_of_logarithm else ''}"


@dataclass(frozen=True)
class Parameter:
    """One row of the table. All numbers are on the linear scale."""

    name: str
    start: float  # NaN if none was given
    lower: float = -math.inf
    upper: float = math.inf
    is_fitted: bool = False
    is_logarithmic: bool = False  # the optimiser moves its logarithm
    size: float = 1.0  # a typical change, if it is not logarithmic
    prior: Prior | None = None
    start_prior: Prior | None = None  # from which starts are drawn, if not from the bounds
    culture: str = ""  # that has this parameter for itself

    @property
    def label(self) -> str:
        """Its name, with its culture if it has one."""
        return f"{self.name} of {self.culture}" if self.culture else self.name


class Coordinates:
    """Each fitted parameter has a coordinate: its logarithm, or its multiple of `size`."""

    def __init__(self, table: Sequence[Parameter]) -> None:
        self.rows = np.flatnonzero([row.is_fitted for row in table])  # in the table
        self.fitted = [row for row in table if row.is_fitted]
        self.is_logarithmic = np.array([row.is_logarithmic for row in self.fitted], bool)
        self._sizes = np.array([row.size for row in self.fitted])
        self._starts = np.array([row.start for row in table], float)
        self.lower = self._coordinates_of(np.array([row.lower for row in self.fitted]))
        self.upper = self._coordinates_of(np.array([row.upper for row in self.fitted]))
        self.start = self.point_of(self._starts)

        # Priors of one kind are evaluated together.
        self._places: dict[tuple[str, bool], list[int]] = defaultdict(list)
        for place, row in enumerate(self.fitted):
            if row.prior:
                self._places[row.prior.distribution, row.prior.is_of_logarithm].append(place)

    def __len__(self) -> int:
        return len(self.rows)

    def fitted_at(self, point: Array) -> Array:
        """Return the fitted values at a point, or at each row of points."""
        with np.errstate(over="ignore"):
            return np.where(self.is_logarithmic, np.exp(point), point * self._sizes)

    def values_at(self, point: Array) -> Array:
        """Return all of the table's values there."""
        values = np.tile(self._starts, (*point.shape[:-1], 1))
        values[..., self.rows] = self.fitted_at(point)
        return values

    def point_of(self, values: Array) -> Array:
        """Return the point within the bounds that is nearest to the table's values, or each row."""
        return np.clip(self._coordinates_of(values[..., self.rows]), self.lower, self.upper)

    def prior_cost(self, point: Array) -> tuple[float, Array, Array]:
        """Return minus the priors' log density, and its gradient and curvature: (coordinates,)."""
        if not self._places:
            return 0.0, np.zeros(len(self)), np.zeros(len(self))
        below = np.maximum(point - _PRIOR_STEP, self.lower + np.minimum(point - self.lower, 1) / 2)
        above = np.minimum(point + _PRIOR_STEP, self.upper - np.minimum(self.upper - point, 1) / 2)
        costs = self._prior_costs(np.array([below, point, above]))
        with np.errstate(all="ignore"):
            from_below = np.nan_to_num((costs[1] - costs[0]) / (point - below), posinf=0, neginf=0)
            from_above = np.nan_to_num((costs[2] - costs[1]) / (above - point), posinf=0, neginf=0)
            curvature = 2 * (from_above - from_below) / (above - below)
        gradient = (from_below + from_above) / 2
        # Where a prior is not convex, as Laplace's tail is not, its gradient sets the step instead.
        return float(costs[1].sum()), gradient, np.where(curvature > 1e-6, curvature, gradient**2)

    def draw(self, generator: np.random.Generator, count: int, near_start: bool) -> Array:
        """Return points within the bounds. `near_start` draws from the normal priors, if any."""
        from scipy import stats

        centre = np.nan_to_num(self.start)
        lower = np.where(np.isfinite(self.lower), self.lower, centre - _UNBOUNDED_REACH)
        upper = np.where(np.isfinite(self.upper), self.upper, centre + _UNBOUNDED_REACH)
        points = generator.uniform(lower, upper, (count, len(self)))
        values = self.fitted_at(points)
        for place, row in enumerate(self.fitted):
            prior = row.start_prior
            if not prior and near_start and row.prior and row.prior.distribution == "norm":
                mean, sd = row.prior.arguments
                prior = row.prior._replace(arguments=(mean, _DRAWN_SHARE_OF_PRIOR * sd))
            if prior:
                distribution = getattr(stats, prior.distribution)
                drawn = distribution.rvs(*prior.arguments, size=count, random_state=generator)
                values[:, place] = np.exp(drawn) if prior.is_of_logarithm else drawn
        return np.clip(self._coordinates_of(values), self.lower, self.upper)

    def _coordinates_of(self, fitted: Array) -> Array:
        with np.errstate(divide="ignore"):
            logarithms = np.log(np.maximum(fitted, 0.0))
        return np.where(self.is_logarithmic, logarithms, fitted / self._sizes)

    def _prior_costs(self, points: Array) -> Array:
        from scipy import stats

        values = self.fitted_at(points)
        costs = np.zeros_like(points)
        for (name, is_of_logarithm), places in self._places.items():
            priors = [self.fitted[place].prior for place in places]
            arguments = np.transpose([prior.arguments for prior in priors if prior])
            with np.errstate(all="ignore"):
                quantities = np.log(values[:, places]) if is_of_logarithm else values[:, places]
                costs[:, places] = -getattr(stats, name).logpdf(quantities, *arguments)
        return costs


class Choices(NamedTuple):
    """What the user has said of the parameters, in the study's keys."""

    fit: Sequence[str] | None = None
    hold: Sequence[str] = ()
    bounds: Mapping[str, tuple[float, float]] = {}
    per_culture: Sequence[str] = ()
    values: Mapping[str, float] = {}  # of another fit, in place of the given ones

    @property
    def named(self) -> dict[str, str]:
        """Each parameter that is named, with a key that names it."""
        listing = ("fit", "hold", "bounds", "per_culture")
        keys = {name: key for key in listing for name in getattr(self, key) or ()}
        return {name: f"study.{key}" for name, key in keys.items()}

    def spelled_out(self, meanings: Mapping[str, Sequence[str]]) -> "Choices":
        """Return these choices with some names replaced by all that they stand for."""

        def spelled(names: Iterable[str]) -> list[str]:
            return [own for name in names for own in meanings.get(name, [name])]

        bounds = {own: ends for name, ends in self.bounds.items() for own in spelled([name])}
        return self._replace(
            fit=None if self.fit is None else spelled(self.fit),
            hold=spelled(self.hold),
            bounds=bounds,
            per_culture=spelled(self.per_culture),
        )

    def check(self, known: Collection[str]) -> None:
        """Refuse names that are not `known`, and choices that contradict each other."""
        for name, key in self.named.items():
            if name not in known:
                raise InputError(
                    f"{key}: there is no value {name};"
                    f" choose from {first_few_and_count(known, 60)}{nearest(name, known)}"
                )
        for name in self.hold:
            if name in (self.fit or ()) or name in self.per_culture:
                raise InputError(f"study.hold: {name} is also to be fitted; choose one")
        for name, (lower, upper) in self.bounds.items():
            if lower >= upper:
                raise InputError(f"study.bounds.{name}: {lower:g} must be less than {upper:g}")

    def applied_to(self, row: Parameter) -> Parameter:
        """Return a row with these choices in place of its defaults."""
        is_fitted = row.is_fitted or row.name in self.bounds
        if self.fit is not None:
            is_fitted = row.name in self.fit
        is_fitted = (is_fitted or row.name in self.per_culture) and row.name not in self.hold
        if row.name not in self.bounds:
            return replace(row, is_fitted=is_fitted)
        lower, upper = self.bounds[row.name]
        if row.is_logarithmic and lower <= 0:
            row = replace(row, is_logarithmic=False, size=abs(row.start))
        if lower > 0:
            row = replace(row, is_logarithmic=True)
        return replace(row, is_fitted=is_fitted, lower=lower, upper=upper)
