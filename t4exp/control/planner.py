"""Optimise a sequence of amplitudes by Gauss-Newton steps on rollouts.

The unknowns are the amplitudes to the plant's `drive_power`, in which its response is most linear.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.plants.culture import Cultures, pick
from t4exp.settings import Array
from t4exp.world.simulator import Simulator

# A loss maps the predicted output (member, scenario, time) and its slopes (..., move) to the
# gradient (member, move) and a curvature (member, move, move) that bounds its own from above.
# The slopes may have one scenario, which then stands for all.
Loss = Callable[[Array, Array], tuple[Array, Array]]

_DIFFERENCE = 1e-3
_REWEIGHTINGS = 4
# How far one step may move an amplitude, by the plant's drive_power: responses saturate.
_TRUSTED_RATIO = {1: 1.8, 2: 1.35}


@dataclass(frozen=True)
class Planner:
    """Plans for each member over its scenarios."""

    simulator: Simulator
    cultures: Sequence[Cultures]  # (member, scenario), in each window
    state: Array  # (member, scenario, state)
    start_s: float
    move_of_window: Sequence[int]  # from 0, rising by at most 1
    points_per_window: int
    # The cultures and state of one typical scenario, whose slopes then stand for those of all.
    typical: tuple[Sequence[Cultures], Array] | None = None

    @property
    def times_h(self) -> Array:
        windows_s = self.simulator.actuator.window_s * np.arange(len(self.move_of_window))
        return (self.start_s + windows_s[:, None] + self._points_s[:-1]).ravel() / 3600

    def improve(self, moves: Array, loss: Loss, low: Array, high: Array) -> Array:
        """One Gauss-Newton step from `moves` (member, move), within the bounds."""
        power, top = self.simulator.plant.drive_power, self.simulator.actuator.amplitude_max
        unit, ratio, drives = 0.02 * top, _TRUSTED_RATIO[power], moves**power
        differences = (drives + unit**power) * _DIFFERENCE * (1 if power == 2 else 20)
        differences = np.where(drives + differences <= top**power, differences, -differences)
        changed = (drives + differences) ** (1 / power)
        output, slopes = self._respond(*self.typical or (self.cultures, self.state), moves, changed)
        slopes /= differences[:, None, None]
        if self.typical:
            output, _ = self._respond(self.cultures, self.state, moves, changed[:, :0])

        least = np.clip(moves / ratio - unit, low, high) ** power - drives
        most = np.clip(moves * ratio + unit, low, high) ** power - drives
        change = np.zeros_like(moves)
        for _ in range(_REWEIGHTINGS):
            predicted = output + (slopes @ change[:, None, :, None])[..., 0]
            change = change + _box_step(*loss(predicted, slopes), least - change, most - change)
        return np.asarray(np.maximum(drives + change, 0.0) ** (1 / power))

    @property
    def _points_s(self) -> Array:
        """The middles of equal parts of a window, then its end."""
        count = self.points_per_window
        return self.simulator.actuator.window_s * np.append((np.arange(count) + 0.5) / count, 1)

    def _respond(
        self, cultures: Sequence[Cultures], state: Array, moves: Array, changed: Array
    ) -> tuple[Array, Array]:
        """The output under `moves`, and what each changed move adds to it.

        A changed move shares the windows before it.
        """
        (size, scenarios), count = state.shape[:2], changed.shape[1]
        state = state.reshape(1, size * scenarios, -1)
        output = np.empty((size, scenarios, len(self.move_of_window), self.points_per_window))
        effects = np.zeros((*output.shape, count))
        for window, move in enumerate(self.move_of_window):
            amplitudes = [moves[:, move]]
            if count:
                state = np.concatenate([state, state[:1]]) if len(state) < move + 2 else state
                amplitudes = [*amplitudes * (move + 1), changed[:, move]]
            copies = len(amplitudes)
            state, levels = self.simulator.advance(
                pick(cultures[window].ravel(), np.tile(np.arange(size * scenarios), copies)),
                state.reshape(copies * size * scenarios, -1),
                np.repeat(amplitudes, scenarios),
                start_s=self.start_s + window * self.simulator.actuator.window_s,
                times_s=self._points_s,
            )
            state = state.reshape(copies, size * scenarios, -1)
            levels = levels[:, :-1].reshape(copies, size, scenarios, -1)
            output[:, :, window] = levels[0]
            effects[:, :, window, :, : copies - 1] = np.moveaxis(levels[1:] - levels[0], 0, -1)
        points = output[0, 0].size
        return output.reshape(size, scenarios, points), effects.reshape(
            size, scenarios, points, count
        )


def smooth_abs(error: Array, width: Array | float) -> tuple[Array, Array]:
    """The slope of √(error² + width²), and the curvature of a parabola that lies above it."""
    curvature = 1 / np.sqrt(error**2 + np.square(width))
    return error * curvature, curvature


def normal_equations(pull: Array, stiffness: Array, slopes: Array) -> tuple[Array, Array]:
    """A Loss's result, from its slope and curvature at each predicted point."""
    if slopes.ndim == 4 and slopes.shape[1] == 1:
        pull, stiffness = pull.sum(axis=1), stiffness.sum(axis=1)
    rows = slopes.reshape(len(slopes), -1, slopes.shape[-1])
    gradient = pull.reshape(len(rows), 1, -1) @ rows
    return gradient[:, 0], (rows * stiffness.reshape(len(rows), -1, 1)).transpose(0, 2, 1) @ rows


@compiled
def _box_step(gradient: Array, curvature: Array, least: Array, most: Array) -> Array:
    """Minimise each member's parabola within its box, by coordinate descent."""
    size, count = gradient.shape
    step = np.zeros((size, count))
    for m in range(size):
        for _ in range(50):
            for i in range(count):
                slope = gradient[m, i]
                for k in range(count):
                    slope += curvature[m, i, k] * step[m, k]
                if curvature[m, i, i] > 0:
                    step[m, i] -= slope / curvature[m, i, i]
                step[m, i] = min(max(step[m, i], least[m, i]), most[m, i])
    return step
