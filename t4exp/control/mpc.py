"""Model predictive control of the true levels, from the estimator's ensemble.

At each sample it plans a few moves, so that the expected error over all scenarios is least. It
applies the first move, and starts the next plan from the rest.
"""

import math
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from t4exp.control.aims import Aims, Wishes
from t4exp.control.base import ArrayController, Context, Sample
from t4exp.control.budget import Budget
from t4exp.control.estimator import Belief, Estimator
from t4exp.control.levels import ROUNDING_SHARE, between_levels, first_levels
from t4exp.control.moves import MAX_WINDOWS, Moves
from t4exp.control.planner import SMALL_SHARE, Plan, Planner
from t4exp.control.rates import RateLimits
from t4exp.control.scenarios import scenarios_of
from t4exp.control.search import EXTRA_EFFORT, Found, Search
from t4exp.errors import InputError
from t4exp.plants.solvers import for_plans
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

_POINTS_PER_WINDOW = 8
_POINTS_OF_A_SMOOTH_PLAN = 96
_POINTS_WITHIN_BOUNDS = 24  # enough to catch the crest of the ripple
_HELD_FROM_WINDOWS = 1.5  # a visit that is further off than this is planned for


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

    keeps_constraints: ClassVar[bool] = True  # so a supervisor guards it only while in doubt
    _run: "_Run"

    @property
    def rollouts_per_member(self) -> int:
        """How many predictions run side by side, which sets the size of a population's chunks."""
        return 2 * self.estimator.scenarios

    @property
    def rollouts_within_bounds(self) -> int:
        """The same under a ceiling or a floor, which takes all scenarios and more points."""
        return 4 * self.estimator.scenarios

    @property
    def belief(self) -> Belief:
        """What the readings so far say of the cultures."""
        return self._run.belief

    def start(self, context: Context) -> None:
        """Prepare for a batch of members."""
        self._run = _Run(self, context)

    def step(self, sample: Sample) -> Array:
        """Return the first amplitudes of the improved plan, with the shape (members, inputs)."""
        return self._run.step(sample)

    def columns(self) -> Columns:
        """Return the estimates. The estimated level is what this controller takes as measured."""
        return self._run.columns()


def _require_steps_between_levels(loop: Loop, step_max: float) -> None:
    step_max = of_channel(step_max, loop.pair.input)
    gap = np.diff(np.unique(loop.actuator.levels or [])).max(initial=0.0)
    if step_max < (1 - ROUNDING_SHARE) * gap:
        raise InputError(
            f"controller.amplitude_step_max={step_max:g}: must reach from each of actuator.levels"
            f" to the next, which takes {gap:g}"
        )


class _Run:
    """What MPC carries from one sample to the next."""

    plan: Plan

    def __init__(self, settings: Mpc, context: Context) -> None:
        self._settings = settings
        self._context = context
        self._simulator = replace(context.simulator, solver=for_plans(context.solver))
        self.belief = Belief(settings.estimator, context, settings.recovery_h)
        wishes = Wishes(*(getattr(settings, name) for name in Wishes._fields))
        self._aims = Aims(context, self.belief, wishes)
        self._moves = Moves(context, settings.moves, settings.move_growth)
        loops = context.channels.of_inputs
        for loop in loops:
            _require_steps_between_levels(loop, settings.amplitude_step_max)
        self._budgets = Budget.of_inputs(context)
        self._is_rate_limited = np.any(settings.amplitude_step_max < context.actuator.longest_way)
        self._useful_amplitude = np.array([self._useful_amplitude_of(loop) for loop in loops])

    def step(self, sample: Sample) -> Array:
        settings = self._settings
        last = sample.last_move
        self.belief.update(sample)
        self._aims.update()
        for index, budget in self._budgets.items():
            budget.record(sample.time_h, sample.last_amplitude[:, index])
        until_restart = settings.restart_every - sample.index % settings.restart_every
        if sample.samples_to_go >= until_restart and not self._moves.feedback:
            return last  # This plan would be forgotten before it is needed.

        lengths = self._moves.lengths(self._held_windows(sample))
        rates = RateLimits.of(last, settings.amplitude_step_max, lengths)
        planner = self._planner(sample, lengths, rates)
        objective = self._aims.objective(planner)
        no_caps = np.full(last.shape, np.inf)
        search = Search(planner, self._aims, objective, rates, settings.settled_change, no_caps)
        found = self._found(search, sample)
        self.plan = found.plan
        if not self._budgets:
            return self._first_move(search, found)

        hold_h = sample.hold_h or self._context.actuator.window_h
        caps = search.caps.copy()
        for index, budget in self._budgets.items():
            planned = np.repeat(found.moves[..., index], planner.windows, axis=1)
            caps[:, index] = budget.cap(planned, hold_h)
        if last.shape[1] > 1:  # The other inputs may make up for one that is rationed.
            search = replace(search, caps=caps)
            short = np.flatnonzero((np.abs(found.moves) > caps[:, None]).any(axis=(1, 2)))
            rationed = search.improved(found.plan, EXTRA_EFFORT * settings.iterations)
            found = Found(found.plan.of_members(np.arange(len(last))), found.moves)
            found.put(short, rationed)
        first = self._first_move(search, found)
        for index, budget in self._budgets.items():
            first[:, index] = budget.granted(first[:, index])
        return first

    def columns(self) -> Columns:
        estimates = self.belief.columns()
        columns = {"output_measured": estimates["output_estimate"]} | estimates
        if self._aims.minds_recovery:
            columns["awaits_recovery"] = self.belief.recovery.is_awaited
        if self._budgets:
            columns["is_rationed"] = np.zeros((self._context.size, len(self._context.inputs)))
            for index, budget in self._budgets.items():
                columns["is_rationed"][:, index] = budget.is_rationed
        return columns

    def _useful_amplitude_of(self, loop: Loop) -> float:
        """The scale of the planner's steps in one input."""
        strongest = abs(float(loop.actuator.strongest_amplitude))
        holding = np.abs(loop.scales.holding_amplitudes).max()
        rest = abs(float(loop.actuator.clip(np.zeros(()))))
        if rest:
            return strongest - rest or strongest
        if not holding or loop.actuator.is_two_sided:
            return strongest
        return min(strongest, self._settings.useful_factor * holding)

    def _found(self, search: Search, sample: Sample) -> Found:
        """Far from the target the loss may have several minima, so a fresh plan has a rival.

        An unstable plant's plan is never given up, as a fresh one might let it run away.
        """
        planner = search.planner
        iterations = self._settings.iterations
        is_restart = sample.index % self._settings.restart_every == 0
        is_fresh = sample.index == 0 or (is_restart and not planner.laws)
        if is_fresh or self._held_windows(sample) > 1:
            iterations *= EXTRA_EFFORT
        if is_fresh:
            plan = planner.held_plan(self._context.actuator.clip(sample.last_move))
        else:
            plan = self._moves.one_window_on(self.plan, len(planner.windows))
        if not is_restart:
            return search.improved(plan, iterations)

        usual = planner.usual_plan(self._context.channels.holding)
        far = np.flatnonzero(self._aims.is_far(sample.time_h))
        if sample.index:
            beaten = search.beaten(plan, usual, far)
            plan.put(beaten, usual.of_members(beaten))
            return search.improved(plan, iterations)
        found = search.improved(usual, iterations)
        if planner.laws and len(far):  # From afar, feedback alone may overshoot for good.
            gentle = search.improved(plan, iterations)
            found.put(search.beaten(found.plan, gentle.plan, far), gentle)
        return found

    def _first_move(self, search: Search, found: Found) -> Array:
        """Levels are chosen for the moves that are no longer than the first, but for the last."""
        if not self._context.actuator.has_levels:
            return found.moves[:, 0].copy()
        planner = search.planner
        members = np.arange(self._context.size)
        as_long_as_first = np.cumprod(np.equal(planner.windows[:-1], planner.windows[0])).sum()
        prediction, levels = between_levels(planner, found.plan, max(1, int(as_long_as_first)))
        faded = self._aims.faded(search.objective, members, planner, prediction)
        low, high = search.limits(prediction.plan.moves, members)
        return self._context.actuator.given(first_levels(prediction, levels, faded, low, high))

    def _held_windows(self, sample: Sample) -> int:
        windows = sample.hold_h / self._context.actuator.window_h
        return min(round(windows), MAX_WINDOWS) if windows > _HELD_FROM_WINDOWS else 1

    def _planner(self, sample: Sample, lengths: list[int], rates: RateLimits) -> Planner:
        context = self._context
        middles_h = (np.cumsum(lengths) - np.array(lengths) / 2) * context.actuator.window_h
        count = None if context.constraints.bounds else self._settings.planned_scenarios
        with_former = self._aims.minds_recovery and bool(self.belief.recovery.is_awaited.any())
        scenarios = scenarios_of(self.belief, count, with_former, middles_h)
        feedback = self._moves.feedback
        return Planner(
            simulator=self._simulator,
            cultures=scenarios.cultures,
            state=scenarios.state,
            start_s=SECONDS_PER_HOUR * sample.time_h,
            windows=lengths,
            points_per_window=self._points_per_window(sum(lengths)),
            reweightings=self._settings.reweightings,
            outputs=self._aims.outputs,
            small_amplitude=SMALL_SHARE * self._useful_amplitude,
            leaders=scenarios.leaders,
            laws=feedback.laws(sample.time_h, lengths) if feedback else None,
            rates=rates if self._is_rate_limited else None,
        )

    def _points_per_window(self, windows: int) -> int:
        """A held amplitude makes no ripple, so a long plan can do with fewer."""
        context = self._context
        if context.actuator.fills_window:
            return min(math.ceil(_POINTS_OF_A_SMOOTH_PLAN / windows), _POINTS_PER_WINDOW)
        return _POINTS_WITHIN_BOUNDS if context.constraints.bounds else _POINTS_PER_WINDOW
