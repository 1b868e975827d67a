"""Searches for the schedules with the largest criterion, by coordinate exchange.

That is the method of Meyer and Nachtsheim (1995): go through the blocks, and at each keep the best
of some changes. All changes at one block, of all starts, share the solver's lanes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from t4exp.fitting.design.information import Information
from t4exp.fitting.design.limits import Limits
from t4exp.fitting.design.moves import other_levels, shifts, transfers
from t4exp.fitting.design.plan import Plan
from t4exp.progress import each
from t4exp.settings import Array, Indices

_SCREENED = 96
_STARTS = 4
_MOST_SWEEPS = 8
_SETTLED_RISE = 0.004  # of the criterion, for each coordinate, in a sweep
_SAME_BREACH = 1e-3  # of itself
_CHECKED = 3  # of the changes that raise the criterion, against the range


class Scored(NamedTuple):
    """A schedule, with what it gives one culture."""

    schedule: Array
    information: Array
    breach: float


@dataclass
class Exchange:
    """`counts` says how many cultures share each schedule of a design."""

    plan: Plan
    limits: Limits
    counts: Indices
    generator: np.random.Generator

    def design(self, information: Information) -> Array:
        """Return the schedules (len(counts), blocks, inputs).

        Each is first found for the nominal plant, given those before it. Then each is refined on
        all draws, given all others.
        """
        nominal = information.nominal
        rough: list[Scored] = []
        chosen: list[Scored] = []
        for count in each("schedule", self.counts):
            starts = self._starts(nominal, self._sum(rough), count)
            found = self._settled(nominal, starts, self._sum(rough), count)
            on_all = self._scored(information, np.array([own.schedule for own in found]))
            best = self._ranked(information, on_all, self._sum(chosen), count)[0]
            rough.append(found[best])
            chosen.append(on_all[best])

        for index, count in each("refinement", list(enumerate(self.counts))):
            others = self._sum(chosen) - count * chosen[index].information
            (chosen[index],) = self._settled(information, [chosen[index]], others, count)
        return np.array([own.schedule for own in chosen])

    def _sum(self, chosen: list[Scored]) -> Array:
        shares = zip(self.counts, chosen, strict=False)
        return sum((count * own.information for count, own in shares), np.zeros(()))

    def _scored(self, information: Information, schedules: Array) -> list[Scored]:
        breaches = self.limits.breaches(schedules)
        return list(map(Scored, schedules, information.of(schedules), breaches))

    def _ranked(
        self, information: Information, scored: list[Scored], others: Array, count: int
    ) -> Indices:
        """The best first. To keep the constraints goes before any information."""
        informations = np.array([own.information for own in scored])
        criteria = information.criteria(others + count * informations)
        breaches = np.array([own.breach for own in scored])
        return np.lexsort((-criteria, breaches, np.isinf(criteria)))

    def _starts(self, information: Information, others: Array, count: int) -> list[Scored]:
        plan = self.plan
        usual = [plan.rest, plan.step(), plan.staircase()]
        schedules = np.array([*usual, *plan.varied(self.generator, _SCREENED)])
        if self.limits.has_budget:
            pulses = map(plan.pulses, self.limits.periods_h)
            schedules = self.limits.spending(np.concatenate([schedules, *pulses]))
        scored = self._scored(information, np.unique(schedules, axis=0))
        ranked = self._ranked(information, scored, others, count)
        return [scored[place] for place in ranked[: max(_STARTS // len(self.counts), 2)]]

    def _settled(
        self, information: Information, starts: list[Scored], others: Array, count: int
    ) -> list[Scored]:
        """Where each start ends, when a sweep gains little any more."""

        def criteria(informations: Array) -> Array:
            return information.criteria(others + count * informations)

        found = list(starts)
        going = list(range(len(starts)))
        least_rise = _SETTLED_RISE * len(information.known)
        for _ in range(_MOST_SWEEPS):
            before = list(found)
            for block in each("block", range(self.plan.blocks)):
                changes = [self._changes(found[place], block) for place in going]
                informations = information.of(np.concatenate(changes))
                parts = np.split(informations, np.cumsum(list(map(len, changes)))[:-1])
                for place, schedules, part in zip(going, changes, parts, strict=True):
                    rises = criteria(part) - criteria(found[place].information)
                    found[place] = self._best(found[place], schedules, part, rises)
            going = [
                place
                for place in going
                if found[place].breach < (1 - _SAME_BREACH) * before[place].breach
                or criteria(found[place].information)
                > criteria(before[place].information) + least_rise
            ]
            if not going:
                return found
        return found

    def _best(self, present: Scored, schedules: Array, informations: Array, rises: Array) -> Scored:
        """The change that breaks the constraints least, and of those the one that gains most."""
        order = np.argsort(-np.nan_to_num(rises, nan=-np.inf), kind="stable")
        if not present.breach:
            order = order[rises[order] > 0][:_CHECKED]
        order = order[rises[order] > -np.inf]
        breaches = self.limits.breaches(schedules[order])
        is_lower = breaches < (1 - _SAME_BREACH) * present.breach
        is_better = (breaches <= present.breach) & (rises[order] > 0)
        if not is_lower.any() and not is_better.any():
            return present
        place = breaches.argmin() if is_lower.any() else is_better.argmax()
        return Scored(schedules[order[place]], informations[order[place]], breaches[place])

    def _changes(self, present: Scored, block: int) -> Array:
        """Some schedules that differ from this one at a block, within the budget if it is."""
        schedule = present.schedule
        changes = [schedule]
        for index, grid in enumerate(self.plan.grids):
            for amplitudes in self._changes_of_input(schedule[:, index], block, grid):
                changes.append(schedule.copy())
                changes[-1][:, index] = amplitudes
        tried = self.plan.given(np.array(changes))
        if self.limits.has_budget:
            tried = np.concatenate([tried, self.limits.spending(tried)])
        distinct = np.unique(tried, axis=0)
        distinct = distinct[self.limits.of_dose(distinct) <= self.limits.of_dose(schedule[None])]
        is_new = (distinct != schedule).any(axis=(1, 2))
        return distinct[is_new] if is_new.any() else schedule[None]

    def _changes_of_input(self, amplitudes: Array, block: int, grid: Array) -> Iterator[Array]:
        yield from other_levels(amplitudes, block, grid, self.generator)
        yield from shifts(amplitudes, block)
        if self.limits.has_budget:  # A dose can then only rise here if it falls elsewhere.
            yield from transfers(amplitudes, block, grid, self.generator)
