"""Keeps an amplitude from breaking a bound.

An amplitude is allowed if the bound still holds when it is given until the next decision, and the
inputs then retreat as far as they can. That is the backup of a predictive safety filter. Where a
retreat first drives the output the wrong way, to stay as they are may serve too.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from t4exp.control.base import Context
from t4exp.control.ensemble import Ensemble, Filter
from t4exp.settings import Array, Indices, Mask, Pair
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.scales import Scales
from t4exp.world.schedule import Schedule

_POINTS_PER_WINDOW = 24  # enough to catch the crest of the ripple
_MOST_POINTS = 96
_CROWDING = 1.5  # of the points toward the start, where a crest is sharpest
_SHARES = (0.25, 0.5, 0.75, 1.0)  # of the way to the retreat, that are tried first
_RINGING_SPANS = 3  # of the delay, after which a plant that rings is past its crest
_BISECTIONS = 5
_FELT_SHARE = 0.1  # of the strongest input's effect
_WRONG_WAY_SHARE = 0.02  # of a step's largest effect
_RUNAWAY = 1e6  # times the bound's size
_TOLERATED_SHARE = 1e-3  # of the bound's size


class Outlook(NamedTuple):
    """Some members' cultures, and how far from their mean forecast the truth may lie."""

    ensemble: Ensemble
    margin_sd: Array  # (members,)
    shift: Array  # (members,), toward the bound

    def of_members(self, rows: Indices) -> "Outlook":
        """Return that of these members, which may repeat."""
        return Outlook(self.ensemble.of_members(rows), self.margin_sd[rows], self.shift[rows])


class _Path(NamedTuple):
    times_h: Array
    levels: Array  # (members, scenarios, times)


@dataclass(frozen=True)
class Guard:
    """Of one bound on one output. `side` is the forbidden one: 1 is above."""

    context: Context
    forecaster: Filter
    output: int
    side: int
    bound: Schedule
    driven: Mask  # the inputs that the controller moves
    rest: Array | None = None  # the amplitudes to retreat to, if not the actuator's ends
    slack: float = 0.0  # the share of its size by which the bound may be passed

    @cached_property
    def is_leading(self) -> bool:
        """Whether it is more input that breaks the bound."""
        return self.side == self.context.channels.of_outputs[self.output].drive

    @np.errstate(all="ignore")  # A scenario may run away.
    def allowed(self, amplitudes: Array, outlook: Outlook, hold_h: float, counts: Mask) -> Array:
        """Return the nearest amplitudes (members, inputs) that pass the bound least.

        Only those members are guarded for which it `counts`.
        """
        excess = np.zeros(len(amplitudes))
        if counts.any():
            guarded = outlook.of_members(np.flatnonzero(counts))
            excess[counts] = self._excess(amplitudes[counts], guarded, hold_h)
        rows = np.flatnonzero(excess > _TOLERATED_SHARE)
        allowed = amplitudes.copy()
        if len(rows):
            own = outlook.of_members(rows)
            allowed[rows] = self._nearest(amplitudes[rows], excess[rows], own, hold_h)
        return allowed

    @cached_property
    def _scales_by_input(self) -> list[Scales]:
        pairs = [Pair(index, self.output) for index in range(len(self.context.inputs))]
        return [self.context.channels.loop(pair).scales for pair in pairs]

    @cached_property
    def _movable(self) -> Mask:
        """The inputs that the output feels; of those, the controller's own if there are any."""
        all_curves = [scales.response.curves for scales in self._scales_by_input]
        effects = np.array([np.ptp(curves, axis=0).max() for curves in all_curves])
        is_felt = effects >= _FELT_SHARE * effects.max()
        return is_felt & self.driven if (is_felt & self.driven).any() else is_felt

    def _retreat(self, amplitudes: Array) -> Array:
        """The amplitudes (members, inputs) that take the output furthest from the bound."""
        directions = np.array([scales.direction for scales in self._scales_by_input])
        lowest, highest = self.context.actuator.amplitude_range
        ends = np.where(self.side * directions > 0, lowest, highest)
        return np.where(self._movable, ends if self.rest is None else self.rest, amplitudes)

    @cached_property
    def _goes_wrong_way_first(self) -> bool:
        steps = [own.direction * own.response.step_response for own in self._scales_by_input]
        return any(step.min() < -_WRONG_WAY_SHARE * step.max() for step in steps)

    def _nearest(self, proposed: Array, excess: Array, outlook: Outlook, hold_h: float) -> Array:
        """On the line to the retreat: the first of a few that does best, and then by bisection."""
        given = self.context.actuator.given
        way = self._retreat(proposed) - proposed
        trials = np.array([proposed, *(given(proposed + share * way) for share in _SHARES)])
        excesses = np.array([excess, *(self._excess(own, outlook, hold_h) for own in trials[1:])])
        enough = excesses.min(axis=0) + _TOLERATED_SHARE
        first = (excesses <= enough).argmax(axis=0)
        members = np.arange(len(proposed))
        refused = trials[np.maximum(first - 1, 0), members]
        allowed = trials[first, members]
        for _ in range(_BISECTIONS):
            middle = given((refused + allowed) / 2)
            passes = (self._excess(middle, outlook, hold_h) <= enough)[:, None]
            allowed = np.where(passes, middle, allowed)
            refused = np.where(passes, refused, middle)
        return allowed

    def _excess(self, amplitudes: Array, outlook: Outlook, hold_h: float) -> Array:
        """The root of the summed squares by which points pass the bound, in shares of its size."""
        spans = 1 if self.context.plant.scales.settles_monotonically else _RINGING_SPANS
        span_h = spans * self.context.channels.delay_span_s / SECONDS_PER_HOUR
        later, held = self._follow(outlook.ensemble, amplitudes, hold_h)
        _, retreating = self._follow(later, self._retreat(amplitudes), span_h)
        after = self._squares(retreating, outlook, hold_h)
        if self._goes_wrong_way_first and after.any():
            _, staying = self._follow(later, amplitudes, span_h)
            after = np.minimum(after, self._squares(staying, outlook, hold_h))
        return np.sqrt(self._squares(held, outlook, hold_h) + after)

    def _follow(
        self, ensemble: Ensemble, amplitudes: Array, hours: float
    ) -> tuple[Ensemble, _Path]:
        """The ensemble after these hours, and its way there."""
        members, scenarios, _ = ensemble.state.shape
        windows = math.ceil(hours / self.context.actuator.window_h)
        points = min(_POINTS_PER_WINDOW * windows, _MOST_POINTS)
        ahead_h = hours * (np.arange(1, points + 1) / points) ** _CROWDING
        state, output = self.context.for_trials.simulator.advance(
            cultures=self.forecaster.cultures(ensemble.unknowns, hours / 2).ravel(),
            state=ensemble.state.reshape(members * scenarios, -1),
            amplitude=np.repeat(amplitudes, scenarios, axis=0),
            start_s=SECONDS_PER_HOUR * ensemble.time_h,
            times_s=SECONDS_PER_HOUR * ahead_h,
        )
        levels = output[:, self.output].reshape(members, scenarios, -1)
        later = replace(
            ensemble, time_h=ensemble.time_h + hours, state=state.reshape(ensemble.state.shape)
        )
        return later, _Path(ensemble.time_h + ahead_h, levels)

    def _squares(self, path: _Path, outlook: Outlook, hold_h: float) -> Array:
        """A margin that is too narrow now gets some time to widen, or each would be a jolt."""
        now = outlook.ensemble
        present = _Path(np.array([now.time_h]), now.output[..., self.output, None])
        beyond, margin = self._beyond(present, outlook)
        lacking = np.clip(beyond + margin, 0.0, margin)
        scales = self.context.channels.of_outputs[self.output].scales
        widening_h = hold_h + scales.mean_delay_s / SECONDS_PER_HOUR
        forgiven = lacking * np.maximum(1 - (path.times_h - now.time_h) / widening_h, 0.0)

        beyond, margin = self._beyond(path, outlook)
        shares = (beyond + margin - forgiven) / scales.size_of(self.bound.at(path.times_h))
        excess = np.nan_to_num(shares - self.slack, nan=_RUNAWAY).clip(0.0, _RUNAWAY)
        return np.square(excess).sum(axis=1)

    def _beyond(self, path: _Path, outlook: Outlook) -> tuple[Array, Array]:
        """How far the mean is past the bound, and its margin, each (members, points)."""
        distance = self.side * (path.levels.mean(axis=1) - self.bound.at(path.times_h))
        margin = outlook.margin_sd[:, None] * path.levels.std(axis=1, ddof=1)
        return distance + outlook.shift[:, None], margin
