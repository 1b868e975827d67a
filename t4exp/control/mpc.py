"""Model predictive control of the true level, from the estimator's ensemble.

At each sample it plans a few moves, so that the expected error over all scenarios is least. It
applies the first move, and starts the next plan from the rest.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.control.base import Context, Sample
from t4exp.control.bounds import Range
from t4exp.control.budget import Budget
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.loss import Goal, Objective, fading_weights
from t4exp.control.planner import SMALL_SHARE, Planner
from t4exp.settings import (
    Array,
    Columns,
    Count,
    NonNegative,
    Number,
    Positive,
    Settings,
    ShareBelowOne,
)
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.dose import hours_on

MAX_WINDOWS = 48  # that a plan looks ahead
_POINTS_PER_WINDOW = 8
_POINTS_OF_A_SMOOTH_PLAN = 96
_POINTS_WITHIN_BOUNDS = 24  # enough to catch the crest of the ripple
_KINK_WIDTH = 0.01  # of the target: how much the corners of the loss are rounded
_HELD_FROM_WINDOWS = 1.5  # a visit that is further off than this is planned for
_LEAST_EFFECT = 0.01  # of the target, that the whole amplitude has by its gradient
_SHORT_SHARE = 0.1  # of the target
_EXTRA_EFFORT = 3  # times the iterations, for a fresh plan, or a move that is held long


class Mpc(Settings):
    """The predictive controller. conf/controller/mpc.yaml explains each setting."""

    estimator: Estimator
    moves: Annotated[Count, Field(le=MAX_WINDOWS)]
    iterations: Annotated[Count, Field(le=50)]
    amplitude_step_max: Positive
    excess_margin: NonNegative
    excess_weight: NonNegative
    preview: bool
    ceiling_probability: Annotated[Number, Field(ge=0.5, lt=1)]
    recovery_h: NonNegative
    recovery_slack: NonNegative
    dose_weight: NonNegative
    planned_scenarios: Annotated[Count, Field(multiple_of=2)] | None
    settled_change: ShareBelowOne
    restart_every: Count
    trusted_spread: Positive
    useful_factor: Positive
    reweightings: Annotated[Count, Field(le=100)]
    move_growth: Annotated[Number, Field(ge=1, le=10)]

    _context: Context
    _belief: Belief
    _range: Range
    _budget: Budget | None
    _plan: Array  # amplitudes, (members, moves)
    _useful_amplitude: float  # the scale of the planner's steps

    @property
    def rollouts_per_member(self) -> int:
        """How many predictions run side by side, which sets the size of a population's chunks."""
        return 2 * self.estimator.scenarios

    @property
    def rollouts_within_bounds(self) -> int:
        """The same under a ceiling or a floor, where every scenario has its own Jacobian."""
        return self.estimator.scenarios * (self.moves + 1)

    @property
    def belief(self) -> Belief:
        """What the readings so far say of the cultures."""
        return self._belief

    def start(self, context: Context) -> None:
        """Begin with the amplitude that would hold the nominal plant at the first target."""
        self._context = context
        self._belief = Belief(self.estimator, context, self.recovery_h)
        self._range = Range(context, self._belief, self.ceiling_probability, self.recovery_slack)
        self._budget = None if context.constraints.dose_max is None else Budget(context)
        holding = context.scales.holding_amplitudes
        self._plan = np.full((context.size, self.moves), holding[0])
        self._useful_amplitude = context.actuator.amplitude_max
        if holding.max() > 0:
            useful = self.useful_factor * float(holding.max())
            self._useful_amplitude = min(self._useful_amplitude, useful)

    def step(self, sample: Sample) -> Array:
        """Return the first amplitude of the improved plan, with the shape (members,)."""
        self._belief.update(sample)
        self._range.update()
        if self._budget:
            self._budget.record(sample)
        since_restart = sample.index % self.restart_every
        if since_restart + sample.samples_to_go >= self.restart_every:
            return sample.last_amplitude  # This plan would be forgotten before it is needed.
        starts_afresh = since_restart == 0
        if starts_afresh and sample.index > 0:
            self._plan[:] = sample.last_amplitude[:, None]

        planner = self._planner(sample)
        objective = self._objective(sample, planner)
        sizes = self._context.scales.size_of(objective.goal.target)
        trusted_spread = self.trusted_spread * sizes.max()
        iterations = self.iterations
        if self._held_windows(sample) > 1 or starts_afresh:
            iterations *= _EXTRA_EFFORT

        plan = self._last_plan_one_window_on()
        unsettled = np.arange(len(plan))
        for iteration in range(iterations):
            low, high = self._rate_limits(plan[unsettled], sample.last_amplitude[unsettled])
            before = np.clip(plan[unsettled], low, high)
            output, jacobian = planner.of_members(unsettled).linearise(before)
            present = objective.present(output, jacobian)
            weight = fading_weights(*present, planner.small_amplitude, trusted_spread)
            loss = objective.at(unsettled, weight).loss
            after = planner.step(before, output, jacobian, loss, low, high)
            if iteration == 0 and iterations > 1:
                revived = self._revived(before, planner, objective.goal.target, *present)
                after = np.where(revived > before, np.minimum(revived, high), after)
            plan[unsettled] = after
            change = np.abs(after - before) / (np.maximum(after, before) + planner.small_amplitude)
            unsettled = unsettled[change.max(axis=1) >= self.settled_change]
            if not len(unsettled):
                break
        self._plan = plan
        if not self._budget:
            return plan[:, 0]
        planned = np.repeat(plan[:, : len(planner.windows)], planner.windows, axis=1)
        hold_h = sample.hold_h or self._context.actuator.window_h
        return self._budget.granted(planned, hold_h)

    def columns(self) -> Columns:
        """Return the estimates. The estimated level is what this controller takes as measured."""
        estimates = self._belief.columns()
        columns = {"output_measured": estimates["output_estimate"]} | estimates
        if self._context.scales.direction in self._context.constraints.bounds:
            columns["awaits_recovery"] = self._belief.recovery.is_awaited
        if self._budget:
            columns["is_rationed"] = self._budget.is_rationed
        return columns

    def _revived(
        self, plan: Array, planner: Planner, target: Array, output: Array, jacobian: Array
    ) -> Array:
        """In a dead zone no gradient leads out, so a move that falls short there starts again."""
        if self.dose_weight or self._range.forbids(planner.times_h):
            return plan  # Then it may be right to give nothing.
        scales = self._context.scales
        window_h = self._context.actuator.window_h
        ends_h = planner.start_s / SECONDS_PER_HOUR + window_h * np.cumsum(planner.windows)
        felt_h = ends_h - window_h / 2 + scales.mean_delay_s / SECONDS_PER_HOUR
        felt = np.minimum(np.searchsorted(planner.times_h, felt_h), len(target) - 1)
        size = scales.size_of(target[felt])
        shortfall = scales.direction * (target[felt] - output[..., felt].mean(axis=1))
        effect = np.abs(jacobian[..., : len(felt)]).max(axis=(1, 2)) * self._useful_amplitude
        is_stuck = (shortfall > _SHORT_SHARE * size) & (effect < _LEAST_EFFECT * size)
        holding = np.where(is_stuck, scales.holding_for(target[felt]), 0.0)
        return np.maximum(plan, np.pad(holding, ((0, 0), (0, self.moves - len(felt)))))

    def _rate_limits(self, plan: Array, last_amplitude: Array) -> tuple[Array, Array]:
        actuator = self._context.actuator
        before = np.column_stack([last_amplitude, plan[:, :-1]])
        low = actuator.clip(before - self.amplitude_step_max)
        high = actuator.clip(before + self.amplitude_step_max)
        return low, high

    def _last_plan_one_window_on(self) -> Array:
        lengths = self._move_lengths(held_windows=1)
        ends = np.cumsum(lengths)
        middles = ends - np.array(lengths) / 2
        return self._plan[:, np.minimum(np.searchsorted(ends, middles + 1), self.moves - 1)]

    def _move_lengths(self, held_windows: int) -> list[int]:
        """The first move lasts until the next visit, and the last until its effect has arrived.

        Later moves are held as long as the first, so that none counts on a quick correction.
        """
        scales = self._context.scales
        delay_windows = math.ceil(scales.delay_span_s / self._context.actuator.window_s)
        lengths = [round(self.move_growth ** max(move - 1, 0)) for move in range(self.moves - 1)]
        windows = held_windows - 1 + min(sum(lengths) + delay_windows, MAX_WINDOWS)
        ends = np.cumsum([max(length, held_windows) for length in lengths], dtype=int)
        return np.diff(np.minimum(ends, windows), prepend=0, append=windows).tolist()

    def _held_windows(self, sample: Sample) -> int:
        windows = sample.hold_h / self._context.actuator.window_h
        return min(round(windows), MAX_WINDOWS) if windows > _HELD_FROM_WINDOWS else 1

    def _planner(self, sample: Sample) -> Planner:
        lengths = self._move_lengths(self._held_windows(sample))
        lengths = [length for length in lengths if length]  # A long hold leaves no room for some.

        now = self._belief.now
        unknowns = now.unknowns
        state = now.state
        has_events = not self._context.plant.continuous_states.all()  # Those have no mean.
        is_bounded = bool(self._context.constraints.bounds)
        shares_jacobian = not is_bounded and not has_events
        if self.planned_scenarios and not is_bounded:
            unknowns = self._fewer(unknowns, keeps_mean=True)
            state = self._context.plant.possible(self._fewer(state, keeps_mean=not has_events))
        if shares_jacobian:
            unknowns = np.hstack([now.unknowns.mean(axis=1, keepdims=True), unknowns])
            state = np.hstack([now.state.mean(axis=1, keepdims=True), state])
        if self._range.guards_recovery:
            former = self._belief.former
            is_awaited = self._belief.recovery.is_awaited[:, None, None]
            unknowns = np.hstack([unknowns, np.where(is_awaited, former.unknowns, unknowns)])
            state = np.hstack([state, np.where(is_awaited, former.state, state)])
        middles_h = (np.cumsum(lengths) - np.array(lengths) / 2) * self._context.actuator.window_h
        futures = [self._belief.filter.cultures(unknowns, ahead_h) for ahead_h in middles_h]
        return Planner(
            simulator=self._context.for_trials.simulator,
            cultures=futures,
            state=state,
            start_s=SECONDS_PER_HOUR * sample.time_h,
            windows=lengths,
            points_per_window=self._points_per_window(sum(lengths)),
            first_is_mean=shares_jacobian,
            reweightings=self.reweightings,
            small_amplitude=SMALL_SHARE * self._useful_amplitude,
        )

    def _points_per_window(self, windows: int) -> int:
        """A held amplitude makes no ripple, so a long plan can do with fewer."""
        if self._context.constraints.bounds:
            return _POINTS_WITHIN_BOUNDS
        if self._context.actuator.is_timed:
            return _POINTS_PER_WINDOW
        return min(math.ceil(_POINTS_OF_A_SMOOTH_PLAN / windows), _POINTS_PER_WINDOW)

    def _fewer(self, values: Array, keeps_mean: bool) -> Array:
        """Some of the scenarios, in the mirrored pairs in which they were drawn.

        They are moved to the whole ensemble's mean, and to its spread of the present output.
        """
        pairs = np.arange(min(self.planned_scenarios or 0, self.estimator.scenarios) // 2)
        places = np.append(pairs, pairs + self.estimator.scenarios // 2)
        # Indexing would lay the copy out otherwise, and a member's sums must not depend on others.
        chosen = values.take(places, axis=1)
        if not keeps_mean:
            return chosen
        output = self._belief.now.output
        with np.errstate(all="ignore"):
            ratio = output.std(axis=1) / output.take(places, axis=1).std(axis=1)
        deviations = chosen - chosen.mean(axis=1, keepdims=True)
        widening = np.clip(np.nan_to_num(ratio, nan=1.0), 0.5, 2.0)[:, None, None]
        return values.mean(axis=1, keepdims=True) + widening * deviations

    def _goal(self, sample: Sample, times_h: Array) -> Goal:
        if not self.preview:
            times_h = np.full_like(times_h, sample.time_h)
        target = self._range.target_at(times_h)
        return Goal(
            target=target,
            width=_KINK_WIDTH * self._context.scales.size_of(target),
            weight=np.ones((1, len(target))),
            excess_from=self._excess_from(times_h),
            excess_weight=float(self.excess_weight),
            direction=float(self._context.scales.direction),
        )

    def _objective(self, sample: Sample, planner: Planner) -> Objective:
        return Objective(
            goal=self._goal(sample, planner.times_h),
            points_per_window=planner.points_per_window,
            prices=self._prices(planner),
            scenarios=self.estimator.scenarios,
            bounds=self._range.bounds(planner.times_h),
            former_bounds=self._range.former_bounds(planner.times_h),
        )

    def _prices(self, planner: Planner) -> Array:
        """Each point pays for the move that it feels, so no dose is charged without its effect."""
        actuator = self._context.actuator
        ends_s = actuator.window_s * np.cumsum(planner.windows)
        delay_s = min(self._context.scales.mean_delay_s, ends_s[-1] / 2)
        given_s = SECONDS_PER_HOUR * planner.times_h - planner.start_s - delay_s
        points = np.flatnonzero(given_s >= 0)
        share_on = hours_on(actuator, actuator.window_h) / actuator.window_h
        prices = np.zeros((len(given_s), self.moves))
        price = self.dose_weight * actuator.pulse_duty * share_on
        prices[points, np.searchsorted(ends_s, given_s[points])] = price
        return prices

    def _excess_from(self, times_h: Array) -> Array:
        """The level at which excess begins. For a window after a step back it is unavoidable."""
        direction = self._context.scales.direction
        target = self._range.target_at(times_h)
        earlier_target = self._range.target_at(
            np.maximum(times_h - self._context.actuator.window_h, 0)
        )
        further = np.maximum if direction > 0 else np.minimum
        level = further(target, earlier_target)
        return level + direction * self.excess_margin * self._context.scales.size_of(level)
