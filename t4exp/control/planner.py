"""Optimise a sequence of amplitudes by Gauss-Newton steps on simulated predictions.

This is direct single shooting, within a trust region. A move is an amplitude of each input, held
for some windows. Where a plant is unstable, feedback acts between the moves of each prediction, as
in the iterative LQR of Li and Todorov (2004).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Self

import numpy as np

from t4exp.control.feedback import Laws, with_answers
from t4exp.control.loss import Model, Objective, best_changes
from t4exp.control.rates import NO_STEPS, RateLimits
from t4exp.plants.culture import Cultures, pick
from t4exp.settings import Array, Indices, Mask
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.simulator import Simulator

SMALL_SHARE = 0.02  # of the strongest amplitude that is of use
_DIFFERENCE_STEP = 0.02  # of a move; it must stand out from the solver's error
_TRUSTED_RATIOS = (1 / 1.8, 1.8)  # how far one step may move an amplitude: responses saturate
_FREEDOM_OFF_ZERO = 10.0  # small amplitudes, by which it may move too if its range has no end at 0
LOST = 1e120  # stands for the output of a plant that has run away; its square is still a number
_FADED = 1e-3  # of a change's largest effect on each state

# From a move's number and amplitudes (lanes, inputs), how far its branches depart from them.
Departures = Callable[[int, Array], Array]


class Plan(NamedTuple):
    """Under feedback, a move is given as it stands only from the state that goes with it."""

    moves: Array  # (members, moves, inputs)
    states: Array  # (members, moves, the feedback's columns); with none, that last axis is empty

    def of_members(self, rows: Indices | Mask) -> "Plan":
        """Return a copy with these members."""
        return Plan(self.moves[rows], self.states[rows])

    def put(self, rows: Indices, other: "Plan") -> None:
        """Give these members the plans of the other."""
        self.moves[rows] = other.moves
        self.states[rows] = other.states


class Prediction(NamedTuple):
    """What a plan leads to. Each move's amplitudes lie along the last axis of its Jacobians."""

    plan: Plan  # as the first scenario followed it
    output: Array  # (members, scenarios, points)
    jacobian: Array  # (members, groups, points, amplitudes), with all other amplitudes unchanged
    answers: Array | None  # (members, amplitudes, amplitudes): what feedback makes of a change

    def models(self, objective: Objective) -> Model:
        """Return that of each member, as the loss takes it."""
        amplitudes = self.plan.moves.reshape(len(self.output), -1)
        mean = objective.present(self.output).mean(axis=1)
        jacobian = np.ascontiguousarray(self.jacobian.transpose(0, 3, 1, 2))
        return Model(amplitudes, self.output, mean, jacobian)

    def losses(self, objective: Objective) -> Array:
        """Return that of each member's plan as it stands."""
        models = self.models(objective)
        none = np.zeros_like(models.amplitudes)
        return best_changes(objective, models, none, none, NO_STEPS, 0)[1][:, 0]


@dataclass(frozen=True)
class Planner:
    """Plans for each member over its scenarios, from the time `start_s`.

    The first `leaders` of those are no scenarios themselves. Each one's Jacobian stands for an
    equal group of the others. With no leaders, each scenario has its own.
    """

    simulator: Simulator
    cultures: Cultures  # (moves, members, scenarios)
    state: Array  # (members, scenarios, states)
    start_s: float
    windows: Sequence[int]  # that each move lasts
    points_per_window: int
    reweightings: int  # of the loss, on one Jacobian
    outputs: Indices  # that are predicted
    small_amplitude: Array  # for each input, one that counts as next to nothing; it lets 0 grow
    leaders: int = 0
    laws: Laws | None = None  # of any feedback
    rates: RateLimits | None = None
    forgets: bool = False  # a change is no longer followed once its effect has faded

    @cached_property
    def times_h(self) -> Array:
        """The hours of the predicted points."""
        return (self.start_s + self.points_s(sum(self.windows))[:-1]) / SECONDS_PER_HOUR

    def points_s(self, windows: int) -> Array:
        """Return the middles of equal parts of these windows, then their end."""
        actuator = self.simulator.actuator
        bolus = actuator.bolus_h / actuator.window_h
        return actuator.window_s * _points(windows, self.points_per_window, bolus)

    def of_members(self, rows: Indices) -> Self:
        """Return the planner for some of the members."""
        if len(rows) == len(self.state):
            return self
        cultures = pick(self.cultures, rows, axis=1)
        rates = self.rates and self.rates.of_members(rows)
        return replace(self, cultures=cultures, state=self.state[rows], rates=rates)

    def held_plan(self, amplitudes: Array) -> Plan:
        """Return the one that holds these amplitudes (members, inputs), whatever the state."""
        moves = np.repeat(amplitudes[:, None], len(self.windows), axis=1)
        columns = len(self.laws.columns) if self.laws else 0
        return Plan(moves, np.full((*moves.shape[:2], columns), np.nan))

    def usual_plan(self, holding: Array) -> Plan:
        """Return the one that holds the operating point: by feedback, if there is any."""
        members = len(self.state)
        if self.laws is None:
            return self.held_plan(np.tile(holding, (members, 1)))
        at_rest = (self.laws.amplitudes, self.laws.states)
        return Plan(*(np.tile(own, (members, 1, 1)) for own in at_rest))

    def sizes_of(self, amplitudes: Array) -> Array:
        """Return what a change of each is large or small against."""
        return np.abs(amplitudes - self._rest) + self.small_amplitude

    @cached_property
    def _rest(self) -> Array:
        """A range need not begin at 0, as with a temperature."""
        return self.simulator.actuator.clip(np.zeros(()))

    def step(
        self, prediction: Prediction, objective: Objective, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Return the moves after one Gauss-Newton step, and the loss before and after, as foreseen.

        The moves and their bounds are (members, moves, inputs), and the losses (members, 2). The
        first move's bounds must hold its rate limit.
        """
        moves = prediction.plan.moves
        is_free = self.simulator.actuator.is_two_sided | (self._rest != 0)
        freedom = np.where(is_free, _FREEDOM_OFF_ZERO, 1.0) * self.small_amplitude
        ends = [self._rest + ratio * (moves - self._rest) for ratio in _TRUSTED_RATIOS]
        least = np.clip(np.minimum(*ends) - freedom, low, high) - moves
        most = np.clip(np.maximum(*ends) + freedom, low, high) - moves
        box = (least.reshape(len(moves), -1), most.reshape(len(moves), -1))
        steps = self.rates.steps[1:] if self.rates else NO_STEPS
        models = prediction.models(objective)
        changes, losses = best_changes(objective, models, *box, steps, self.reweightings)
        return np.clip(moves + changes.reshape(moves.shape), low, high), losses

    def plan_for(self, moves: Array, prediction: Prediction) -> Plan:
        """Return the plan under which, near this prediction, feedback gives these moves."""
        plan = prediction.plan
        if prediction.answers is None:
            return plan._replace(moves=moves)
        wanted = (moves - plan.moves).reshape(len(moves), -1, 1)
        changes = np.linalg.solve(prediction.answers, wanted).reshape(moves.shape)
        return plan._replace(moves=plan.moves + changes)

    def small_departures(self, _: int, amplitudes: Array) -> Array:
        """Return those that give derivatives."""
        steps = _DIFFERENCE_STEP * self.sizes_of(amplitudes)
        highest = self.simulator.actuator.amplitude_max
        return np.where(amplitudes + steps <= highest, steps, -steps)

    def linearise(self, plan: Plan, departures: Departures | None = None) -> Prediction:
        """Return the prediction under a plan.

        Where a plant has run away the Jacobian is 0, so that the points before then steer the plan.
        """
        tree = _Tree(self, plan, departures or self.small_departures)
        for move in range(len(self.windows)):
            tree.grow(move)
        members, count, _ = self.state.shape
        output = tree.output.reshape(members, count, -1)
        effects = tree.effects.reshape(members, self.leaders or count, output.shape[2], -1)
        effects /= tree.departures.reshape(*effects.shape[:2], 1, -1)

        is_lost = ~(np.abs(output) < LOST)
        if is_lost.any() or not np.isfinite(effects).all():
            output[is_lost] = LOST
            effects = np.where(is_lost[:, : effects.shape[1], :, None], 0.0, effects)
            effects = np.nan_to_num(effects, posinf=0.0, neginf=0.0)
        output = np.ascontiguousarray(output[:, self.leaders :])
        if self.laws is None:
            return Prediction(plan, output, effects, None)

        answers = tree.answers / tree.departures.reshape(len(tree.answers), 1, -1)
        answers = answers.reshape(*effects.shape[:2], *answers.shape[1:])
        jacobian = effects @ np.linalg.inv(answers)
        return Prediction(tree.followed, output, jacobian, answers[:, 0])


@lru_cache
def _points(windows: int, per_window: int, bolus: float) -> Array:
    """In windows, as is the length of any bolus."""
    points = np.arange(0.5, windows * per_window + 1) / per_window
    if 0 < bolus < 1:  # A crest is likely where it ends, so the nearest point moves there.
        points[int(bolus * per_window) : -1 : per_window] = bolus + np.arange(windows)
    points[-1] = windows
    return points


class _Tree:
    """The lanes of one prediction, which are solved as one batch.

    The trunk has a lane for each scenario. Where a move begins, a branch parts from each leader
    for each input, and departs from the plan in that one amplitude alone. Rows are picked with
    `take`, which is several times as quick as indexing on arrays so small.
    """

    def __init__(self, planner: Planner, plan: Plan, departures: Departures) -> None:
        members, count, width = planner.state.shape
        _, moves, inputs = plan.moves.shape
        self._planner = planner
        self._departures_of = departures
        self._trunk = np.arange(members * count)
        self._branching = self._trunk.reshape(members, count)[:, : planner.leaders or count].ravel()
        self._state = planner.state.reshape(members * count, width)
        self._oldest = 0  # of the moves whose branches are still followed
        self._peaks = np.zeros((inputs, len(self._branching), width))
        self._first_window = 0
        lowest, highest = planner.simulator.actuator.amplitude_range
        self._range = np.array([np.full(inputs, lowest), np.full(inputs, highest)], float)

        shape = (len(planner.outputs), planner.points_per_window * sum(planner.windows))
        lanes = len(self._branching)
        self.followed = Plan(plan.moves.copy(), plan.states.copy())
        self.output = np.empty((len(self._trunk), *shape))
        self.effects = np.zeros((lanes, *shape, moves * inputs))
        self.departures = np.empty((lanes, moves, inputs))
        self.answers = np.zeros((lanes if planner.laws else 0, moves * inputs, moves * inputs))

    def grow(self, move: int) -> None:
        """Go through one more move."""
        planner = self._planner
        trunk = len(self._trunk)
        lanes, _, inputs = self.departures.shape
        branches = slice(inputs * self._oldest, inputs * (move + 1))
        self._state = np.concatenate(
            [self._state, *[self._state.take(self._branching, 0)] * inputs]
        )
        rows = np.concatenate([self._trunk, *[self._branching] * (branches.stop - branches.start)])
        self._state, output = planner.simulator.advance(
            cultures=pick(planner.cultures[move].ravel(), rows),
            state=self._state,
            amplitude=self._amplitudes(move, branches, rows),
            start_s=planner.start_s + self._first_window * planner.simulator.actuator.window_s,
            times_s=planner.points_s(planner.windows[move]),
        )

        output = output[..., :-1]
        if len(planner.outputs) < output.shape[1]:
            output = output[:, planner.outputs]
        first_point = planner.points_per_window * self._first_window
        points = slice(first_point, first_point + output.shape[2])
        self.output[..., points] = output[:trunk]
        of_branches = output[trunk:].reshape(-1, lanes, *output.shape[1:])
        effects = of_branches - output.take(self._branching, 0)
        self.effects[..., points, branches] = effects.transpose(1, 2, 3, 0)
        self._first_window += planner.windows[move]
        if planner.forgets:
            self._forget_faded(move)

    def _amplitudes(self, move: int, branches: slice, rows: Indices) -> Array:
        """Those of all lanes. Each has the row of the trunk that it grew from."""
        planner = self._planner
        lanes, _, inputs = self.departures.shape
        if planner.laws is None:
            amplitudes = self.followed.moves[:, move].take(rows // planner.state.shape[1], 0)
        else:
            amplitudes = self._under_feedback(planner.laws, move, rows)
        of_leaders = amplitudes.take(self._branching, 0)
        self.departures[:, move] = self._departures_of(move, of_leaders)
        of_branches = amplitudes[len(self._trunk) :].reshape(-1, lanes, inputs)
        for index in range(inputs):
            of_branches[index - inputs, :, index] += self.departures[:, move, index]
        if planner.laws:
            own = slice(inputs * move, inputs * (move + 1))
            self.answers[:, own, branches] = (of_branches - of_leaders).transpose(1, 2, 0)
        return amplitudes

    def _under_feedback(self, laws: Laws, move: int, rows: Indices) -> Array:
        """The first lane is steered to the plan, other scenarios to it, and branches to theirs."""
        count = self._planner.state.shape[1]
        state = self._state.take(laws.columns, axis=1)
        trunk = len(self._trunk)
        gain = laws.gains[move]
        actuator = self._planner.simulator.actuator
        rates = self._planner.rates

        def steered(amplitudes: Array, deviations: Array) -> Array:
            return with_answers(np.ascontiguousarray(amplitudes), deviations, gain, self._range)

        first = state[:trunk:count]
        moves, states = self.followed
        moves[:, move] = steered(moves[:, move], first - states[:, move])
        if rates:
            moves[:, move] = actuator.clip(rates.limited(moves, move))
        states[:, move] = np.where(np.isfinite(first), first, states[:, move])
        of_trunk = moves[:, move].repeat(count, axis=0)
        if move > 0:  # The first move must serve all scenarios alike.
            of_trunk = steered(of_trunk, state[:trunk] - first.repeat(count, axis=0))
        stems = rows[trunk:]
        of_branches = steered(of_trunk.take(stems, 0), state[trunk:] - state.take(stems, 0))
        return np.concatenate([of_trunk, of_branches])

    def _forget_faded(self, move: int) -> None:
        trunk = len(self._trunk)
        of_branches = self._state[trunk:].reshape(move + 1 - self._oldest, *self._peaks.shape)
        gaps = np.abs(of_branches - self._state[self._branching])
        self._peaks = np.maximum(self._peaks, gaps.max(axis=0))
        if self._oldest < move and (gaps[0] <= _FADED * self._peaks).all():
            self._oldest += 1
            oldest = trunk + np.arange(self._peaks.shape[0] * self._peaks.shape[1])
            self._state = np.delete(self._state, oldest, axis=0)
