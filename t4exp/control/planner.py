"""Optimise a sequence of amplitudes by Gauss-Newton steps on simulated predictions.

A move is one amplitude of the sequence. The unknowns are the drives: the moves to the plant's
`drive_power`, in which its response is most nearly linear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.plants.culture import Cultures, pick
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR
from t4exp.world.simulator import Simulator

# A loss maps the predicted output (member, scenario, time) and its slopes (..., move) to the
# gradient (member, move) and a curvature (member, move, move) that bounds its own from above.
# The slopes may have one scenario, which then stands for all.
# A loss maps the predicted output (members, scenarios, points) and its slopes by the drives
# (members, scenarios, points, moves) to the gradient (members, moves), and to a curvature
# (members, moves, moves) that bounds its own from above. The slopes may have one scenario, which
# then stands for all.
Loss = Callable[[Array, Array], tuple[Array, Array]]

_SMALL_AMPLITUDE = 0.02  # of the highest; it lets a move of 0 grow
_DIFFERENCE = 1e-3  # of a drive, for its slope
# By the plant's drive_power. A general plant's solver is coarser, so it needs a wider difference.
_DIFFERENCE_FACTOR = {1: 20, 2: 1}
_TRUSTED_RATIO = {1: 1.8, 2: 1.35}  # how far one step may move an amplitude: responses saturate
_REWEIGHTINGS = 4  # of the loss, on one set of slopes
_COORDINATE_SWEEPS = 50


class Scenarios(NamedTuple):
    """The cultures to plan for, and the state from which they start."""

    cultures: Sequence[Cultures]  # (members, scenarios), in each window
    state: Array  # (members, scenarios, states)


@dataclass(frozen=True)
class Planner:
    """Plans for each member over its scenarios."""

    simulator: Simulator
    scenarios: Scenarios
    start_s: float
    move_of_window: Sequence[int]  # from 0, rising by at most 1
    points_per_window: int
    typical: Scenarios | None = None  # one scenario, whose slopes then stand for those of all

    @property
    def times_h(self) -> Array:
        """The hours of the predicted points."""
        window_starts_s = self.simulator.actuator.window_s * np.arange(len(self.move_of_window))
        times_s = self.start_s + window_starts_s[:, None] + self._points_s[:-1]
        return times_s.ravel() / SECONDS_PER_HOUR

    def improve(self, moves: Array, loss: Loss, low: Array, high: Array) -> Array:
        """Return the moves after one Gauss-Newton step.

        They and their bounds are (members, moves).
        """
        power = self.simulator.plant.drive_power
        drives = moves**power
        output, slopes = self._linearise(moves)

        ratio = _TRUSTED_RATIO[power]
        least = np.clip(moves / ratio - self._small_amplitude, low, high) ** power - drives
        most = np.clip(moves * ratio + self._small_amplitude, low, high) ** power - drives
        change = np.zeros_like(moves)
        for _ in range(_REWEIGHTINGS):
            effect = slopes @ change[:, None, :, None]
            gradient, curvature = loss(output + effect[..., 0], slopes)
            change = change + _box_step(gradient, curvature, least - change, most - change)
        return np.maximum(drives + change, 0.0) ** (1 / power)

    @property
    def _small_amplitude(self) -> float:
        return _SMALL_AMPLITUDE * self.simulator.actuator.amplitude_max

    @property
    def _points_s(self) -> Array:
        """The middles of equal parts of a window, then its end."""
        middles = (np.arange(self.points_per_window) + 0.5) / self.points_per_window
        return self.simulator.actuator.window_s * np.append(middles, 1)

    def _linearise(self, moves: Array) -> tuple[Array, Array]:
        """The predicted output, and its slopes by finite differences that stay within reach."""
        power = self.simulator.plant.drive_power
        drives = moves**power
        sizes = drives + self._small_amplitude**power
        differences = sizes * _DIFFERENCE * _DIFFERENCE_FACTOR[power]
        highest_drive = self.simulator.actuator.amplitude_max**power
        differences = np.where(drives + differences <= highest_drive, differences, -differences)
        changed = (drives + differences) ** (1 / power)

        output, slopes = self._predict(self.typical or self.scenarios, moves, changed)
        slopes /= differences[:, None, None]
        if self.typical:
            output, _ = self._predict(self.scenarios, moves, changed=None)
        return output, slopes

    def _predict(
        self, scenarios: Scenarios, moves: Array, changed: Array | None
    ) -> tuple[Array, Array]:
        """The output under `moves`, and what each changed move adds to it.

        Branch 0 follows `moves`. Branch k + 1 parts from it where move k begins, and takes the
        changed value for that move alone.
        """
        members, count, _ = scenarios.state.shape
        cultures_in_branch = members * count
        changes = 0 if changed is None else changed.shape[1]
        state = scenarios.state.reshape(1, cultures_in_branch, -1)
        output = np.empty((members, count, len(self.move_of_window), self.points_per_window))
        effects = np.zeros((*output.shape, changes))
        for window, move in enumerate(self.move_of_window):
            amplitudes = [moves[:, move]]
            if changed is not None:
                amplitudes = [moves[:, move]] * (move + 1) + [changed[:, move]]
            branches = len(amplitudes)
            if len(state) < branches:
                state = np.concatenate([state, state[:1]])

            rows = np.tile(np.arange(cultures_in_branch), branches)
            state, levels = self.simulator.advance(
                cultures=pick(scenarios.cultures[window].ravel(), rows),
                state=state.reshape(len(rows), -1),
                amplitude=np.repeat(amplitudes, count),
                start_s=self.start_s + window * self.simulator.actuator.window_s,
                times_s=self._points_s,
            )
            state = state.reshape(branches, cultures_in_branch, -1)
            levels = levels[:, :-1].reshape(branches, members, count, -1)
            output[:, :, window] = levels[0]
            effects[:, :, window, :, : branches - 1] = np.moveaxis(levels[1:] - levels[0], 0, -1)

        shape = (members, count, len(self.move_of_window) * self.points_per_window)
        return output.reshape(shape), effects.reshape(*shape, changes)


def smooth_abs(error: Array, width: Array | float) -> tuple[Array, Array]:
    """Return the slope of √(error² + width²), and the curvature of a parabola above it."""
    curvature = 1 / np.sqrt(error**2 + np.square(width))
    return error * curvature, curvature


def normal_equations(first: Array, second: Array, slopes: Array) -> tuple[Array, Array]:
    """Return a Loss's result, from its first and second derivatives by each predicted point."""
    slopes_are_shared = slopes.ndim == 4 and slopes.shape[1] == 1
    if slopes_are_shared:
        first = first.sum(axis=1)
        second = second.sum(axis=1)
    members = len(slopes)
    jacobian = slopes.reshape(members, -1, slopes.shape[-1])
    gradient = first.reshape(members, 1, -1) @ jacobian
    weighted = jacobian * second.reshape(members, -1, 1)
    curvature = weighted.transpose(0, 2, 1) @ jacobian
    return gradient[:, 0], curvature


@compiled
def _box_step(gradient: Array, curvature: Array, least: Array, most: Array) -> Array:
    """Minimise each member's parabola within its box, by coordinate descent."""
    members, moves = gradient.shape
    step = np.zeros((members, moves))
    for member in range(members):
        for _ in range(_COORDINATE_SWEEPS):
            for i in range(moves):
                slope = gradient[member, i]
                for k in range(moves):
                    slope += curvature[member, i, k] * step[member, k]
                if curvature[member, i, i] > 0:
                    step[member, i] -= slope / curvature[member, i, i]
                step[member, i] = min(max(step[member, i], least[member, i]), most[member, i])
    return step
