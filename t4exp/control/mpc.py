"""Model predictive control of the true levels, from the estimator's ensemble.

At each sample it plans a few moves, so that the expected error over all scenarios is least. It
applies the first move, and starts the next plan from the rest.
"""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from t4exp.control.base import ArrayController, Context, Sample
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
    PerInput,
    Positive,
    ShareBelowOne,
    of_channel,
)
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.channels import Loop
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


class Mpc(ArrayController):
    """The predictive controller. conf/controller/mpc.yaml explains each setting."""

    estimator: Estimator
    moves: Annotated[Count, Field(le=MAX_WINDOWS)]
    iterations: Annotated[Count, Field(le=50)]
    amplitude_step_max: PerInput[Positive]
    excess_margin: NonNegative
    excess_weight: NonNegative
    preview: bool
    ceiling_probability: Annotated[Number, Field(ge=0.5, lt=1)]
    recovery_h: NonNegative
    recovery_slack: NonNegative
    dose_weight: PerInput[NonNegative]
    planned_scenarios: Annotated[Count, Field(multiple_of=2)] | None
    settled_change: ShareBelowOne
    restart_every: Count
    trusted_spread: Positive
    useful_factor: Positive
    reweightings: Annotated[Count, Field(le=100)]
    move_growth: Annotated[Number, Field(ge=1, le=10)]

    _context: Context
    _belief: Belief
    _ranges: list[Range]  # of the outputs that anything is asked of
    _budgets: dict[int, Budget]  # by input
    _plan: Array  # amplitudes, (members, moves, inputs)
    _useful_amplitude: Array  # the scale of the planner's steps in each input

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
        """Begin with the amplitudes that would hold the nominal plant at its usual targets."""
        self._context = context
        self._belief = Belief(self.estimator, context, self.recovery_h)
        ranges = [
            Range(context, output, self._belief, self.ceiling_probability, self.recovery_slack)
            for output in range(len(context.outputs))
        ]
        self._ranges = [own for own in ranges if own.matters]
        loops = context.channels.of_inputs
        self._budgets = {
            index: Budget(context.of_loop(loop))
            for index, loop in enumerate(loops)
            if context.constraints.of_pair(loop.pair).dose_max is not None
        }
        self._plan = np.tile(context.channels.holding, (context.size, self.moves, 1))
        self._useful_amplitude = np.array([self._useful_amplitude_of(loop) for loop in loops])

    def step(self, sample: Sample) -> Array:
        """Return the first amplitudes of the improved plan, with the shape (members, inputs)."""
        self._belief.update(sample)
        for own in self._ranges:
            own.update()
        for index, budget in self._budgets.items():
            budget.record(sample.time_h, sample.last_amplitude[:, index])
        since_restart = sample.index % self.restart_every
        if since_restart + sample.samples_to_go >= self.restart_every:
            return sample.last_amplitude  # This plan would be forgotten before it is needed.
        starts_afresh = since_restart == 0
        if starts_afresh and sample.index > 0:
            self._plan[:] = sample.last_amplitude[:, None]

        planner = self._planner(sample)
        objective = self._objective(sample, planner)
        sizes = objective.goal.width.reshape(len(self._ranges), -1) / _KINK_WIDTH
        trusted_spread = self.trusted_spread * np.repeat(sizes.max(axis=1), sizes.shape[1])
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
                after = np.where(revived != before, np.clip(revived, low, high), after)
            plan[unsettled] = after
            larger = np.maximum(np.abs(after), np.abs(before))
            change = np.abs(after - before) / (larger + planner.small_amplitude)
            unsettled = unsettled[change.max(axis=(1, 2)) >= self.settled_change]
            if not len(unsettled):
                break
        self._plan = plan
        return self._within_budgets(plan, planner, sample)

    def columns(self) -> Columns:
        """Return the estimates. The estimated level is what this controller takes as measured."""
        estimates = self._belief.columns()
        columns = {"output_measured": estimates["output_estimate"]} | estimates
        if any(own.minds_recovery for own in self._ranges):
            columns["awaits_recovery"] = self._belief.recovery.is_awaited
        if self._budgets:
            columns["is_rationed"] = np.zeros(self._plan[:, 0].shape)
            for index, budget in self._budgets.items():
                columns["is_rationed"][:, index] = budget.is_rationed
        return columns

    def _useful_amplitude_of(self, loop: Loop) -> float:
        strongest = abs(float(loop.actuator.strongest_amplitude))
        holding = np.abs(loop.scales.holding_amplitudes).max()
        return min(strongest, self.useful_factor * holding) if holding else strongest

    def _within_budgets(self, plan: Array, planner: Planner, sample: Sample) -> Array:
        first = plan[:, 0].copy()
        hold_h = sample.hold_h or self._context.actuator.window_h
        for index, budget in self._budgets.items():
            planned = np.repeat(plan[:, : len(planner.windows), index], planner.windows, axis=1)
            first[:, index] = budget.granted(planned, hold_h)
        return first

    def _revived(
        self, plan: Array, planner: Planner, target: Array, output: Array, jacobian: Array
    ) -> Array:
        """In a dead zone no gradient leads out, so a move that falls short there starts again."""
        times_h = planner.times_h
        if np.any(self.dose_weight) or any(own.forbids(times_h) for own in self._ranges):
            return plan  # Then it may be right to give nothing.
        window_h = self._context.actuator.window_h
        ends_h = planner.start_s / SECONDS_PER_HOUR + window_h * np.cumsum(planner.windows)
        effects = np.abs(jacobian).reshape(*jacobian.shape[:-1], *plan.shape[1:])
        revived = plan.copy()
        for index, loop in enumerate(self._context.channels.of_inputs):
            scales = loop.scales
            points = self._points_of(planner.outputs.tolist().index(loop.pair.output), planner)
            felt_h = ends_h - window_h / 2 + scales.mean_delay_s / SECONDS_PER_HOUR
            felt = points.start + np.minimum(np.searchsorted(times_h, felt_h), len(times_h) - 1)
            size = scales.size_of(target[felt])
            holding = scales.holding_for(target[felt])
            error = target[felt] - output[..., felt].mean(axis=1)
            shortfall = scales.direction * np.sign(holding) * error
            effect = effects[:, :, points, : len(felt), index].max(axis=(1, 2))
            is_deaf = effect * self._useful_amplitude[index] < _LEAST_EFFECT * size
            own = revived[:, : len(felt), index]
            is_stuck = is_deaf & (shortfall > _SHORT_SHARE * size) & (np.abs(own) < np.abs(holding))
            own[:] = np.where(is_stuck, holding, own)
        return revived

    def _rate_limits(self, plan: Array, last_amplitude: Array) -> tuple[Array, Array]:
        actuator = self._context.actuator
        before = np.concatenate([last_amplitude[:, None], plan[:, :-1]], axis=1)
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
        delay_span_s = self._context.channels.delay_span_s
        delay_windows = math.ceil(delay_span_s / self._context.actuator.window_s)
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
        if self._belief.recovery.is_awaited.any() and any(
            own.minds_recovery for own in self._ranges
        ):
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
            outputs=np.array([own.output for own in self._ranges]),
            small_amplitude=SMALL_SHARE * self._useful_amplitude,
        )

    def _points_per_window(self, windows: int) -> int:
        """A held amplitude makes no ripple, so a long plan can do with fewer."""
        if self._context.constraints.bounds:
            return _POINTS_WITHIN_BOUNDS
        if not self._context.actuator.fills_window:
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
        output = self._belief.now.output[..., self._context.channels.aimed]
        with np.errstate(all="ignore"):
            ratio = output.std(axis=1) / output.take(places, axis=1).std(axis=1)
        deviations = chosen - chosen.mean(axis=1, keepdims=True)
        widening = np.clip(np.nan_to_num(ratio, nan=1.0), 0.5, 2.0).mean(axis=1)[:, None, None]
        return values.mean(axis=1, keepdims=True) + widening * deviations

    def _points_of(self, place: int, planner: Planner) -> slice:
        """Where one of the ranges' outputs lies in a prediction."""
        count = planner.points_per_window * sum(planner.windows)
        return slice(count * place, count * (place + 1))

    def _goal(self, sample: Sample, times_h: Array) -> Goal:
        if not self.preview:
            times_h = np.full_like(times_h, sample.time_h)
        parts = []
        for own in self._ranges:
            target = own.target_at(times_h)
            width = _KINK_WIDTH * own.loop.scales.size_of(target)
            weight = np.full_like(target, own.weight * own.has_target)
            drive = np.full_like(target, own.loop.drive)
            parts.append([target, width, weight, self._excess_from(own, times_h), drive])
        target, width, weight, excess_from, drive = np.hstack(parts)
        return Goal(target, width, weight[None], excess_from, float(self.excess_weight), drive)

    def _objective(self, sample: Sample, planner: Planner) -> Objective:
        times_h = planner.times_h
        bounds = []
        former_bounds = []
        for place, own in enumerate(self._ranges):
            bounds += own.bounds(times_h, self._points_of(place, planner))
            former_bounds += own.former_bounds(times_h, self._points_of(place, planner))
        return Objective(
            goal=self._goal(sample, times_h),
            points_per_window=planner.points_per_window,
            prices=self._prices(planner),
            scenarios=self.estimator.scenarios,
            bounds=bounds,
            former_bounds=former_bounds,
        )

    def _prices(self, planner: Planner) -> Array | None:
        """Each point pays for the move that it feels, so no dose is charged without its effect."""
        if not np.any(self.dose_weight):
            return None
        actuator = self._context.actuator
        ends_s = actuator.window_s * np.cumsum(planner.windows)
        ahead_s = SECONDS_PER_HOUR * planner.times_h - planner.start_s
        share_on = hours_on(actuator, actuator.window_h) / actuator.window_h
        prices = np.zeros((len(self._ranges) * len(ahead_s), *self._plan.shape[1:]))
        for index, loop in enumerate(self._context.channels.of_inputs):
            given_s = ahead_s - min(loop.scales.mean_delay_s, ends_s[-1] / 2)
            felt = np.flatnonzero(given_s >= 0)
            points = self._points_of(planner.outputs.tolist().index(loop.pair.output), planner)
            price = of_channel(self.dose_weight, index) * actuator.input_per_amplitude * share_on
            prices[points.start + felt, np.searchsorted(ends_s, given_s[felt]), index] = price
        return prices.reshape(len(prices), -1)

    def _excess_from(self, own: Range, times_h: Array) -> Array:
        """The level at which excess begins. For a window after a step back it is unavoidable."""
        drive = own.loop.drive
        earlier_target = own.target_at(np.maximum(times_h - self._context.actuator.window_h, 0))
        further = np.maximum if drive > 0 else np.minimum
        level = further(own.target_at(times_h), earlier_target)
        return level + drive * self.excess_margin * own.loop.scales.size_of(level)
