"""By how much schedules would break an experiment's constraints."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.errors import SolverError
from t4exp.fitting.design.parts import in_parts
from t4exp.fitting.design.plan import Plan
from t4exp.plants.culture import Cultures
from t4exp.plants.solvers import tolerant
from t4exp.settings import Array, of_channel
from t4exp.simulation.experiment import Experiment
from t4exp.units import ROUNDING_H, SECONDS_PER_HOUR
from t4exp.world.dose import Delivery
from t4exp.world.steady import starting_state

_POINTS_IN_A_WINDOW = 24
_MOST_POINTS = 2000
_LEAST_FACTOR = 1e-7
_BISECTIONS = 14
_PROBES = 8
_EXTREMES = 32
_LOST = 1e6  # the breach of a plant that cannot be followed


@dataclass(frozen=True)
class Limits:
    """They are judged on the true output and the true dose of some drawn cultures."""

    experiment: Experiment
    plan: Plan
    cultures: Cultures
    scales: Array  # of each output

    @property
    def has_budget(self) -> bool:
        """Whether any input's dose is limited."""
        return self.experiment.constraints.dose_max is not None

    @property
    def is_barred(self) -> list[bool]:
        """For each input, whether its budget is 0."""
        budgets = self.experiment.constraints.dose_max
        return [of_channel(budgets, index) == 0 for index in range(self.plan.inputs)]

    @property
    def periods_h(self) -> list[float | None]:
        """Those of the budgets, after None for the whole experiment."""
        periods_h = self.experiment.constraints.dose_period_h
        of_inputs = [of_channel(periods_h, index) for index in range(self.plan.inputs)]
        return list(dict.fromkeys([None, *of_inputs]))

    def breaches(self, schedules: Array) -> Array:
        """Return a number for each that is 0 if every culture keeps every constraint."""
        return self.of_dose(schedules) + self.of_range(schedules).mean(axis=1)

    def of_dose(self, schedules: Array) -> Array:
        """Return each one's excess under the strongest stimulator, as a share of the budget."""
        return self._excess(schedules).sum(axis=1)

    def spending(self, schedules: Array, most_factor: float = 2.0) -> Array:
        """Return each with the inputs that have a budget scaled until they just keep it."""
        budgets = self.experiment.constraints.dose_max
        has_budget = [of_channel(budgets, index) is not None for index in range(self.plan.inputs)]
        low = np.full((len(schedules), 1, self.plan.inputs), _LEAST_FACTOR)
        high = np.full_like(low, most_factor)
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            is_over = self._excess(self.plan.given(middle * schedules))[:, None] > 0
            low = np.where(is_over, low, middle)
            high = np.where(is_over, middle, high)
        low[low == _LEAST_FACTOR] = 0.0  # No factor that was tried keeps the budget.
        return self.plan.given(np.where(has_budget, low, 1.0) * schedules)

    def _excess(self, schedules: Array) -> Array:
        """The same as `of_dose`, for each input."""
        experiment = self.experiment
        constraints = experiment.constraints
        excess = np.zeros((len(schedules), self.plan.inputs))
        if constraints.dose_max is None:
            return excess
        gain_error = np.abs(experiment.uncertainty.actuator.gain_error_max)
        gain_error = np.maximum(gain_error, self.cultures["gain_error"].max(axis=0))
        fields = experiment.actuator.field(self.plan.by_window(schedules), gain_error)
        for index in range(self.plan.inputs):
            most = of_channel(constraints.dose_max, index)
            if most is not None:
                inputs = fields[..., index]
                given = Delivery(experiment.actuator, self.plan.times_h[:-1], inputs, 0 * inputs)
                period_h = of_channel(constraints.dose_period_h, index)
                peak = given.peak(period_h, self.plan.times_h[-1])
                excess[:, index] = np.maximum(peak - most * (1 + 1e-12), 0.0) / (most or 1.0)
        return excess

    def of_range(self, schedules: Array) -> Array:
        """Return the mean distance outside the range, over the scales: (schedules, cultures)."""
        if not self.experiment.constraints.bounds or not len(schedules):
            return np.zeros((len(schedules), len(self.cultures)))
        return in_parts(self._outside, schedules, len(self.cultures) * self._range[0].size)

    def of_extremes(self, generator: np.random.Generator) -> "Limits":
        """Return it with only the cultures that most often come nearest to a bound."""
        if not self.experiment.constraints.bounds:
            return self
        wins = np.zeros(len(self.cultures))
        for schedule in self.plan.varied(generator, _PROBES):
            (levels,) = np.nan_to_num(self._levels(schedule[None]))
            for side, bound in zip((-1, 1), self._range, strict=True):
                furthest = (side * levels).argmax(axis=0)[np.isfinite(bound)]
                wins += np.bincount(furthest, minlength=len(wins))
        extremes = np.argsort(-wins, kind="stable")[: min(np.count_nonzero(wins), _EXTREMES)]
        return replace(self, cultures=self.cultures[extremes])

    def _outside(self, schedules: Array) -> Array:
        floor, ceiling = self._range
        levels = self._levels(schedules)
        outside = np.maximum(np.maximum(floor - levels, levels - ceiling), 0.0).mean(axis=-1)
        return np.nan_to_num(outside / self.scales, nan=_LOST).sum(axis=-1)

    def _levels(self, schedules: Array) -> Array:
        """The true outputs (schedules, cultures, outputs, times), or NaN where they are lost."""
        shape = (len(schedules), len(self.cultures), *self._range[0].shape)
        truth = replace(self.experiment.truth, solver=tolerant(self.experiment.predictor))
        cultures = np.tile(self.cultures, len(schedules))
        state = np.tile(self._start, (len(schedules), 1))
        amplitudes = np.repeat(self.plan.by_window(schedules), len(self.cultures), axis=0)
        changes_s = SECONDS_PER_HOUR * self.plan.times_h[:-1]
        try:
            _, levels = truth.follow(
                cultures, state, changes_s, amplitudes, SECONDS_PER_HOUR * self._times_h
            )
        except SolverError:
            return np.full(shape, np.nan)
        return levels.reshape(shape)

    @cached_property
    def _start(self) -> Array:
        return starting_state(self.experiment.truth, self.cultures)

    @cached_property
    def _times_h(self) -> Array:
        """A bolus has its crest where it ends."""
        plan = self.plan
        points = int(np.clip(_MOST_POINTS // plan.windows, 1, _POINTS_IN_A_WINDOW))
        even_h = np.linspace(0, plan.times_h[-1], points * plan.windows + 1)
        times_h = np.union1d(even_h, plan.times_h[:-1] + plan.actuator.bolus_h)
        return times_h[times_h >= self.experiment.metrics.from_h - ROUNDING_H]

    @cached_property
    def _range(self) -> Array:
        """The floor and the ceiling: (2, outputs, times)."""
        ends = np.empty((2, self.plan.outputs, len(self._times_h)))
        for own, side in zip(ends, (-1, 1), strict=True):
            bounds = self.experiment.constraints.bounds.get(side)
            for output in range(self.plan.outputs):
                bound = bounds and bounds.of_output(output)
                own[output] = bound.at(self._times_h) if bound else side * np.inf
        return ends
