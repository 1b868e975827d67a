"""Optimise a sequence of amplitudes by Gauss-Newton steps on simulated predictions.

This is direct single shooting, within a trust region. A move is one amplitude of the sequence.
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

# A loss maps the predicted output (members, scenarios, points) and its Jacobian by the moves
# (members, scenarios, points, moves) to the gradient (members, moves), and to a Hessian
# (members, moves, moves) that bounds its own from above. The Jacobian may have one scenario, which
# then stands for all.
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
    small_amplitude: float  # one that counts as next to nothing; it lets a move of 0 grow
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

        They and their bounds are (members, moves).
        """
        least = np.clip(moves / _TRUSTED_RATIO - self.small_amplitude, low, high) - moves
        most = np.clip(moves * _TRUSTED_RATIO + self.small_amplitude, low, high) - moves
        change = np.zeros_like(moves)
        for _ in range(self.reweightings):
            effect = jacobian @ change[:, None, :, None]
            gradient, hessian = loss(output + effect[..., 0], jacobian)
            change = change + _box_step(gradient, hessian, least - change, most - change)
        return np.clip(moves + change, low, high)

    def linearise(self, moves: Array) -> tuple[Array, Array]:
        """Return the output (members, scenarios, points) under these moves, and its Jacobian.

        That has the moves along a further axis. Where a plant has run away it is 0, so that the
        points before then steer the plan.
        """
        steps = _DIFFERENCE_STEP * (moves + self.small_amplitude)
        steps = np.where(moves + steps <= self.simulator.actuator.amplitude_max, steps, -steps)
        output, changes = self._predict(moves, moves + steps)
        jacobian = changes / steps[:, None, None]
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
        """The output under `moves`, and what each changed move adds to it.

        The trunk has a lane for each scenario, and follows `moves`. A branch parts from it where a
        move begins, and takes the changed value for that move alone. All are solved as one batch.
        """
        members, count, _ = self.state.shape
        trunk = np.arange(members * count)
        branching = trunk[::count] if self.first_is_mean else trunk
        points = self.points_per_window * sum(self.windows)
        output = np.empty((len(trunk), points))
        changes = np.zeros((len(branching), points, moves.shape[1]))
        state = self.state.reshape(len(trunk), -1)
        branches: list[int] = []  # by their moves
        peaks = np.zeros((len(branching), state.shape[1]))
        first_window = 0

        for move, windows in enumerate(self.windows):
            branches.append(move)
            state = np.concatenate([state, state[branching]])
            rows = np.concatenate([trunk, *[branching] * len(branches)])
            amplitude = moves[rows // count, move]
            amplitude[-len(branching) :] = changed[branching // count, move]
            state, outputs = self.simulator.advance(
                cultures=pick(self.cultures[move].ravel(), rows),
                state=state,
                amplitude=amplitude,
                start_s=self.start_s + first_window * self.simulator.actuator.window_s,
                times_s=self._points_s(windows),
            )
            first_point = self.points_per_window * first_window
            own = slice(first_point, first_point + self.points_per_window * windows)
            output[:, own] = outputs[: len(trunk), :-1]
            branch_outputs = outputs[len(trunk) :, :-1].reshape(len(branches), len(branching), -1)
            changes[:, own, branches] = np.moveaxis(branch_outputs - output[branching, own], 0, -1)
            first_window += windows

            if self.forgets:
                branch_states = state[len(trunk) :].reshape(len(branches), *peaks.shape)
                gaps = np.abs(branch_states - state[branching])
                peaks = np.maximum(peaks, gaps.max(axis=0))
                if len(branches) > 1 and (gaps[0] <= _FADED * peaks).all():
                    del branches[0]
                    state = np.delete(state, len(trunk) + np.arange(len(branching)), axis=0)
        return output.reshape(members, count, -1), changes.reshape(members, -1, *changes.shape[1:])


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
