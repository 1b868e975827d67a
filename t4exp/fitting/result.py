"""What a fit found, whichever source its problem had."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.fitting.descent import SAME_OPTIMUM, Descent
from t4exp.fitting.intervals import Intervals, ProfileChoice
from t4exp.fitting.problem import Problem
from t4exp.fitting.readings import Expected
from t4exp.settings import Array


@dataclass(frozen=True)
class Fit:
    """`starts` is empty, and `intervals` is None, where the given values were only evaluated."""

    problem: Problem
    values: Array  # all of the table's
    expected: Expected
    starts: Sequence[Descent] = ()  # the best first
    intervals: Intervals | None = None
    ridges: Sequence[str] = ()
    variance_inflation: float = 1.0  # how many readings in a row say no more than one
    shared_values: Array | None = None  # with one for all cultures, where each has its own

    @property
    def agreeing_starts(self) -> int:
        """How many starts ended at the best result."""
        return sum(start.cost < self.starts[0].cost + SAME_OPTIMUM for start in self.starts)

    @property
    def on_bounds(self) -> list[str]:
        """The parameters that rest on a bound."""
        if not self.intervals:
            return []
        fitted = self.problem.coordinates.fitted
        return [fitted[place].label for place in np.flatnonzero(self.intervals.is_on_bound)]

    @cached_property
    def ends(self) -> Array:
        """The low and the high end of each parameter's interval: (2, parameters), or NaN."""
        ends = np.full((2, len(self.values)), np.nan)
        if self.intervals:
            coordinates = self.problem.coordinates
            points = np.array([self.intervals.low, self.intervals.high])
            ends[:, coordinates.rows] = coordinates.fitted_at(points)
        return ends

    def value_of(self, name: str) -> float:
        """Return a parameter's value in the plant that the user gets."""
        values = self.values if self.shared_values is None else self.shared_values
        names = [row.name for row in self.problem.parameters]
        return float(values[names.index(name)])


class Effort(NamedTuple):
    """How hard to search, as study.starts, start_from and profiles say."""

    starts: int | None  # None leaves it to the size of the problem
    has_given_start: bool
    profiles: ProfileChoice
    seed: int
