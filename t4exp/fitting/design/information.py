"""The Fisher information that schedules would give, by the very model that a fit uses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from t4exp.fitting.design.parts import in_parts
from t4exp.fitting.design.plan import Plan
from t4exp.fitting.logs.evidence import marginal_informations
from t4exp.fitting.logs.source import Source
from t4exp.fitting.parameters import Coordinates, Parameter
from t4exp.fitting.problem import Problem
from t4exp.settings import Array


@dataclass(frozen=True)
class Information:
    """Matrices are over the coordinates of the table's fitted rows."""

    source: Source
    table: Sequence[Parameter]
    plan: Plan
    draws: Array  # (draws, parameters): values that the truth may have
    known: Array  # from the priors, and any earlier data
    spread: Array  # between cultures, which limits what any one says of them all
    is_central: bool = False  # its differences, which then take twice as long

    @cached_property
    def coordinates(self) -> Coordinates:
        """Those of the fitted rows."""
        return Coordinates(self.table)

    def at(self, draws: Array) -> "Information":
        """Return it with other draws."""
        return replace(self, draws=draws)

    @property
    def nominal(self) -> "Information":
        """It with the table's own values as the only draw."""
        return self.at(np.array([[row.start for row in self.table]]))

    def of(self, schedules: Array) -> Array:
        """Return one culture's under each: (schedules, draws, coordinates, coordinates).

        It is NaN where the plant cannot be followed.
        """
        numbers_each = len(self._replicates) * len(self.draws) * len(self.coordinates)
        return in_parts(self._of, schedules, numbers_each)

    def criteria(self, informations: Array) -> Array:
        """Return the mean over the draws of the log determinant, with what is known added."""
        is_lost = np.isnan(informations).any(axis=(-1, -2, -3))
        _, logarithms = np.linalg.slogdet(np.nan_to_num(informations) + self.known)
        return np.where(is_lost, -np.inf, logarithms.mean(axis=-1))

    def means(self, schedules: Array) -> Array:
        """Return the readings to expect: (draws, schedules, outputs, readings)."""
        mean = self._problem(schedules).expected(self.draws).mean
        return mean.reshape(len(mean), len(schedules), self.plan.outputs, -1)

    def _problem(self, schedules: Array) -> Problem:
        logs = {str(number): self.plan.log_of(own) for number, own in enumerate(schedules)}
        return replace(self.source, logs=logs).problem(self.table)

    @cached_property
    def _replicates(self) -> Array:
        """Of each reading of one culture's log."""
        return np.tile(self.plan.assays[self.plan.assays > 0], self.plan.outputs)

    def _of(self, schedules: Array) -> Array:
        weights = self._replicates
        points = self.coordinates.point_of(self.draws)
        found = self._problem(schedules).sensitivities(points, self.draws, self.is_central)
        shape = (len(found), len(schedules), len(weights), -1)
        of_mean = np.reshape([own.of_mean for own in found], shape).swapaxes(0, 1)
        of_log_sd = np.reshape([own.of_log_sd for own in found], shape).swapaxes(0, 1)
        with np.errstate(all="ignore"):
            informations = (of_mean.mT * weights) @ of_mean
            # Where the noise follows the level, its size says a little too.
            informations += 2 * (of_log_sd.mT * weights) @ of_log_sd
        is_lost = ~np.isfinite(informations).all(axis=(-1, -2))
        informations[is_lost] = 0.0
        if self.spread.any():
            informations = marginal_informations(informations, self.spread)
        informations[is_lost] = np.nan
        return informations
