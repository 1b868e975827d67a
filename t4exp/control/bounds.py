"""How MPC keeps to a ceiling and a floor.

Less input always serves the bound toward which the input drives: the leading one. The other, the
trailing one, may be out of reach, and yields to it.
"""

import numpy as np

from t4exp.control.base import Context
from t4exp.control.estimator import Belief
from t4exp.control.loss import Bound
from t4exp.settings import Array, Mask

AWAITS_RECOVERY = (
    "since the culture changed suddenly, and would leave its range if it turned back"
    " (controller.recovery_h=0 takes such a change as lasting)"
)
_LEAST_SIZE = 0.01  # of the output's span
_ARRIVED_WITHIN = 0.1  # of the trailing bound's size


class Range:
    """The bounds of one batch of members, as far as their estimates make them count."""

    def __init__(self, context: Context, belief: Belief, probability: float, slack: float) -> None:
        self._context = context
        self._belief = belief
        self._probability = probability
        self._slack = slack
        self._schedules = context.constraints.bounds
        self._leading = context.scales.direction
        self._trailing = -context.scales.direction
        self._has_arrived = np.zeros(context.size, bool)

    @property
    def guards_recovery(self) -> bool:
        """Whether a plan must also suit the cultures that some members may turn back into."""
        return self._leading in self._schedules and bool(self._belief.recovery.is_awaited.any())

    def update(self) -> None:
        """Note who has come near the trailing bound. To rush there would overshoot the target."""
        if self._trailing in self._schedules:
            now = self._belief.now
            level = self._schedules[self._trailing].at(now.time_h)
            beyond = self._trailing * (now.output.mean(axis=1) - level)
            self._has_arrived |= beyond <= _ARRIVED_WITHIN * self._size_of(level)

    def target_at(self, times_h: Array) -> Array:
        """Return the target, or the trailing bound where the target falls short of that."""
        target = self._context.schedule.at(times_h)
        if self._trailing not in self._schedules:
            return target
        further = np.maximum if self._leading > 0 else np.minimum
        return further(target, self._schedules[self._trailing].at(times_h))

    def forbids(self, times_h: Array) -> bool:
        """Return whether the target passes the leading bound at any of these hours."""
        if self._leading not in self._schedules:
            return False
        beyond = self.target_at(times_h) - self._schedules[self._leading].at(times_h)
        return bool((self._leading * beyond > 0).any())

    def bounds(self, times_h: Array) -> list[Bound]:
        """Return those of the cultures as they are."""
        counts = {self._leading: np.ones_like(self._has_arrived), self._trailing: self._has_arrived}
        return [self._bound(side, times_h, counts[side]) for side in self._schedules]

    def former_bounds(self, times_h: Array) -> list[Bound]:
        """Return those of the cultures as they were. A recovery is not certain, so it has slack."""
        if not self.guards_recovery:
            return []
        bound = self._bound(self._leading, times_h, self._belief.recovery.is_awaited)
        return [bound._replace(slack=self._slack)]

    def _bound(self, side: int, times_h: Array, counts: Mask) -> Bound:
        level = self._schedules[side].at(times_h)
        yields = side == self._trailing
        return Bound(level, self._size_of(level), side, self._probability, counts, yields)

    def _size_of(self, level: Array) -> Array:
        scales = self._context.scales
        return np.maximum(scales.size_of(level), _LEAST_SIZE * scales.output_span)
