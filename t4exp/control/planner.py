"""Optimise a sequence of amplitudes by Gauss-Newton steps on simulated predictions.

This is direct single shooting, within a trust region. A move is an amplitude of each input, held
for some windows.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.plants.culture import Cultures, pick
from t4exp.settings import Array, Indices
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.simulator import Simulator

# A loss maps the predicted output (members, scenarios, points) and its Jacobian by the moves'
# amplitudes (members, scenarios, points, amplitudes) to the gradient (members, amplitudes), and a
# Hessian that bounds its own from above. The Jacobian may have one scenario, which stands for all.
Loss = Callable[[Array, Array], tuple[Array, Array]]

SMALL_SHARE = 0.02  # of the highest amplitude that is of use
_DIFFERENCE_STEP = 0.02  # of a move; it must stand out from the solver's error
_TRUSTED_RATIO = 1.8  # how far one step may move an amplitude: responses saturate
LOST = 1e120  # stands for the output of a plant that has run away; its square is still a number
_FADED = 1e-3  # of a change's largest effect on each state
_COORDINATE_SWEEPS = 50


@dataclass(frozen=True)
class Planner:
    """Plans for each member over its scenarios, from the time `start_s`."""

    simulator: Simulator
    cultures: Sequence[Cultures]  # (members, scenarios), during each move
    state: Array  # (members, scenarios, states)
    start_s: float
    windows: Sequence[int]  # that each move lasts; any further moves have no effect
    points_per_window: int
    reweightings: int  # of the loss, on one Jacobian
    outputs: Indices  # that are predicted
    small_amplitude: Array  # for each input, one that counts as next to nothing; it lets 0 grow
    first_is_mean: bool = False  # it is no scenario itself, but its Jacobian stands for all
    forgets: bool = False  # a change is no longer followed once its effect has faded

    @property
    def times_h(self) -> Array:
        """The hours of the predicted points."""
        return (self.start_s + self._points_s(sum(self.windows))[:-1]) / SECONDS_PER_HOUR

    def of_members(self, rows: Indices) -> Self:
        """Return the planner for some of the members."""
        if len(rows) == len(self.state):
            return self
        cultures = [pick(own, rows) for own in self.cultures]
        return replace(self, cultures=cultures, state=self.state[rows])

    def step(
        self, moves: Array, output: Array, jacobian: Array, loss: Loss, low: Array, high: Array
    ) -> Array:
        """Return the moves after one Gauss-Newton step, from what `linearise` gave for them.

        They and their bounds are (members, moves, inputs).
        """
        ends = (moves / _TRUSTED_RATIO, moves * _TRUSTED_RATIO)
        least = np.clip(np.minimum(*ends) - self.small_amplitude, low, high) - moves
        most = np.clip(np.maximum(*ends) + self.small_amplitude, low, high) - moves
        least = least.reshape(len(moves), -1)
        most = most.reshape(len(moves), -1)
        change = np.zeros_like(least)
        for _ in range(self.reweightings):
            effect = jacobian @ change[:, None, :, None]
            gradient, hessian = loss(output + effect[..., 0], jacobian)
            change = change + _box_step(gradient, hessian, least - change, most - change)
        return np.clip(moves + change.reshape(moves.shape), low, high)

    def linearise(self, moves: Array) -> tuple[Array, Array]:
        """Return the output (members, scenarios, points) under these moves, and its Jacobian.

        That has each move's amplitudes along a further axis. Where a plant has run away it is 0,
        so that the points before then steer the plan.
        """
        steps = _DIFFERENCE_STEP * (np.abs(moves) + self.small_amplitude)
        steps = np.where(moves + steps <= self.simulator.actuator.amplitude_max, steps, -steps)
        output, changes = self._predict(moves, moves + steps)
        jacobian = changes / steps.reshape(len(moves), 1, 1, -1)
        is_lost = ~(np.abs(output) < LOST)
        if is_lost.any() or not np.isfinite(jacobian).all():
            output[is_lost] = LOST
            jacobian = np.where(is_lost[:, : jacobian.shape[1], :, None], 0.0, jacobian)
            jacobian = np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)
        if self.first_is_mean:
            output = output[:, 1:]
        return output, jacobian

    def _points_s(self, windows: int) -> Array:
        """The middles of equal parts of these windows, then their end."""
        middles = (np.arange(windows * self.points_per_window) + 0.5) / self.points_per_window
        return self.simulator.actuator.window_s * np.append(middles, windows)

    def _predict(self, moves: Array, changed: Array) -> tuple[Array, Array]:
        """The output under `moves`, and what each changed amplitude adds to it.

        The trunk has a lane for each scenario, and follows `moves`. Where a move begins, a branch
        parts from it for each input, and takes the changed value for that one amplitude alone. All
        are solved as one batch.
        """
        members, count, _ = self.state.shape
        _, move_count, inputs = moves.shape
        trunk = np.arange(members * count)
        branching = trunk[::count] if self.first_is_mean else trunk
        shape = (len(self.outputs), self.points_per_window * sum(self.windows))
        output = np.empty((len(trunk), *shape))
        changes = np.zeros((len(branching), *shape, move_count * inputs))
        state = self.state.reshape(len(trunk), -1)
        oldest = 0  # of the moves whose branches are still followed
        peaks = np.zeros((inputs, len(branching), state.shape[1]))
        first_window = 0

        for move, windows in enumerate(self.windows):
            branches = slice(inputs * oldest, inputs * (move + 1))
            state = np.concatenate([state, *[state[branching]] * inputs])
            rows = np.concatenate([trunk, *[branching] * (branches.stop - branches.start)])
            amplitude = moves[rows // count, move]
            newest = amplitude[-inputs * len(branching) :].reshape(inputs, -1, inputs)
            for index in range(inputs):
                newest[index, :, index] = changed[branching // count, move, index]
            state, outputs = self.simulator.advance(
                cultures=pick(self.cultures[move].ravel(), rows),
                state=state,
                amplitude=amplitude,
                start_s=self.start_s + first_window * self.simulator.actuator.window_s,
                times_s=self._points_s(windows),
            )
            outputs = outputs[..., :-1]
            if len(self.outputs) < outputs.shape[1]:
                outputs = outputs[:, self.outputs]
            first_point = self.points_per_window * first_window
            own = slice(first_point, first_point + self.points_per_window * windows)
            output[..., own] = outputs[: len(trunk)]
            of_branches = outputs[len(trunk) :].reshape(-1, len(branching), *outputs.shape[1:])
            changes[..., own, branches] = (of_branches - outputs[branching]).transpose(1, 2, 3, 0)
            first_window += windows

            if self.forgets:
                branch_states = state[len(trunk) :].reshape(move + 1 - oldest, *peaks.shape)
                gaps = np.abs(branch_states - state[branching])
                peaks = np.maximum(peaks, gaps.max(axis=0))
                if oldest < move and (gaps[0] <= _FADED * peaks).all():
                    oldest += 1
                    state = np.delete(
                        state, len(trunk) + np.arange(inputs * len(branching)), axis=0
                    )
        output = output.reshape(members, count, -1)
        return output, changes.reshape(members, -1, output.shape[2], move_count * inputs)


def normal_equations(first: Array, second: Array, jacobian: Array) -> tuple[Array, Array]:
    """Return a Loss's result, from its first and second derivatives by each predicted point."""
    members = len(jacobian)
    jacobian = jacobian.reshape(members, -1, jacobian.shape[-1])
    gradient = first.reshape(members, 1, -1) @ jacobian
    weighted = jacobian * second.reshape(members, -1, 1)
    hessian = weighted.transpose(0, 2, 1) @ jacobian
    return gradient[:, 0], hessian


@compiled
def _box_step(gradient: Array, hessian: Array, least: Array, most: Array) -> Array:
    """Minimise each member's quadratic within its box, by coordinate descent."""
    members, moves = gradient.shape
    step = np.zeros((members, moves))
    for member in range(members):
        for _ in range(_COORDINATE_SWEEPS):
            for i in range(moves):
                derivative = gradient[member, i]
                for k in range(moves):
                    derivative += hessian[member, i, k] * step[member, k]
                if hessian[member, i, i] > 0:
                    step[member, i] -= derivative / hessian[member, i, i]
                step[member, i] = min(max(step[member, i], least[member, i]), most[member, i])
    return step
