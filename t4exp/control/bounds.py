"""What MPC asks of one output: its target, and how it keeps to a ceiling and a floor.

Less input always serves the bound toward which the input drives: the leading one. The other, the
trailing one, may be out of reach, and yields to it. With several inputs or a signed one, neither
yields.
"""

import numpy as np
from scipy.special import ndtri

from t4exp.control.base import Context
from t4exp.control.estimator import Belief
from t4exp.control.loss import Bound
from t4exp.settings import Array, Mask
from t4exp.units import SECONDS_PER_HOUR

AWAITS_RECOVERY = (
    "since the culture changed suddenly, and would leave its range if it turned back"
    " (controller.recovery_h=0 takes such a change as lasting)"
)
_TESTING_WINDOWS = 8  # at most
_LEAST_SIZE = 0.01  # of the output's span
_ARRIVED_WITHIN = 0.1  # of the trailing bound's size


def _tightest_nearby(levels: Array, side: int) -> Array:
    """Each point takes its neighbours' bounds too, as one may step between two points."""
    beyond = side * np.concatenate([levels[:1], levels, levels[-1:]])
    return side * np.minimum(np.minimum(beyond[:-2], beyond[2:]), beyond[1:-1])


class Range:
    """One output's bounds for a batch of members, as far as their estimates make them count.

    `weight` is what a unit of its error costs: with several outputs, one over its scale.
    """

    def __init__(
        self, context: Context, output: int, belief: Belief, probability: float, slack: float
    ) -> None:
        channels = context.channels
        self.output = output
        self.loop = channels.of_outputs[output]
        self.has_target = channels.targets[output] is not None
        self.weight = channels.weights(context.error_scale)[output]
        self._belief = belief
        self._quantile_sd = float(ndtri(probability))
        # Until the inputs' effects have shown, good forecasts say nothing of the model.
        tested_s = min(channels.delay_span_s, _TESTING_WINDOWS * context.actuator.window_s)
        self._tested_h = tested_s / SECONDS_PER_HOUR
        self._slack = slack
        self._schedules = context.constraints.of_pair(self.loop.pair).bounds
        self._leading = self.loop.drive
        self._trailing = -self.loop.drive
        self._is_one_sided = len(context.inputs) == 1 and not self.loop.actuator.is_two_sided
        self._has_arrived = np.zeros(context.size, bool)

    @property
    def matters(self) -> bool:
        """Whether anything is asked of the output."""
        return self.has_target or bool(self._schedules)

    @property
    def minds_recovery(self) -> bool:
        """Whether a plan must also suit the cultures that members may turn back into."""
        return self._leading in self._schedules

    def update(self) -> None:
        """Note who has come near the trailing bound. To rush there would overshoot the target."""
        if self._trailing in self._schedules:
            now = self._belief.now
            level = self._schedules[self._trailing].at(now.time_h)
            beyond = self._trailing * (now.output[..., self.output].mean(axis=1) - level)
            self._has_arrived |= beyond <= _ARRIVED_WITHIN * self._size_of(level)
            self._has_arrived |= not self.has_target  # Nothing else would bring it there.

    def target_at(self, times_h: Array) -> Array:
        """Return the target, or the trailing bound where the target falls short of that."""
        target = self.loop.schedule.at(times_h)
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

    def bounds(self, times_h: Array, first_point: int) -> list[Bound]:
        """Return those of the cultures as they are. The output begins at that point."""
        counts = {self._leading: np.ones_like(self._has_arrived), self._trailing: self._has_arrived}
        return [self._bound(side, times_h, first_point, counts[side]) for side in self._schedules]

    def former_bounds(self, times_h: Array, first_point: int) -> list[Bound]:
        """Return those of the cultures as they were. A recovery is not certain, so it has slack."""
        is_awaited = self._belief.recovery.is_awaited
        if not self.minds_recovery or not is_awaited.any():
            return []
        bound = self._bound(self._leading, times_h, first_point, is_awaited)
        return [bound._replace(slack=self._slack, is_former=True)]

    def _bound(self, side: int, times_h: Array, first_point: int, counts: Mask) -> Bound:
        level = _tightest_nearby(self._schedules[side].at(times_h), side)
        size = self._size_of(level)
        weight = self.weight * counts
        yields = side == self._trailing and self._is_one_sided
        margin_sd = np.full(len(weight), self._quantile_sd)
        if self._belief.filter.ensemble.time_h >= self._tested_h:
            margin_sd *= self._belief.credible_spread
        return Bound(first_point, level, size, side, margin_sd, weight, yields)

    def size_of(self, target: Array) -> Array:
        """Return what shares of these targets are of."""
        return self.loop.scales.size_of(target) if self.has_target else self._size_of(target)

    def _size_of(self, level: Array) -> Array:
        scales = self.loop.scales
        return np.maximum(scales.size_of(level), _LEAST_SIZE * scales.output_span)
