"""Optimise a sequence of amplitudes by Gauss-Newton steps on rollouts.

The unknowns are the squared amplitudes, to which the drive is nearly proportional.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from t4exp.model.culture import Cultures
from t4exp.settings import Array
from t4exp.solvers.compiling import compiled
from t4exp.solvers.simulator import Simulator

# A loss maps predicted T4 (member, scenario, time) and its slopes (..., move) to the gradient
# (member, move) and a curvature (member, move, move) that bounds its own from above.
Loss = Callable[[Array, Array], tuple[Array, Array]]

_DIFFERENCE = 1e-3
_REWEIGHTINGS = 4
_TRUSTED_RATIO = 1.35  # how far one step may move an amplitude: the response saturates


@dataclass(frozen=True)
class Planner:
    """Plans for each member over its scenarios. The last move is held to the last window."""

    simulator: Simulator
    cultures: Cultures  # (member, scenario)
    state: Array  # (member, scenario, species)
    start_s: float
    windows: int
    points_per_window: int

    @property
    def times_h(self) -> Array:
        windows_s = self.simulator.actuator.window_s * np.arange(self.windows)
        return (self.start_s + windows_s[:, None] + self._points_s[:-1]).ravel() / 3600

    def improve(self, moves: Array, loss: Loss, low: Array, high: Array) -> Array:
        """One Gauss-Newton step from `moves` (member, move), within the bounds."""
        unit = self._small_amplitude
        t4, slopes = self._respond(moves, (moves**2 + unit**2) * _DIFFERENCE)
        least = np.clip(moves / _TRUSTED_RATIO - unit, low, high) ** 2 - moves**2
        most = np.clip(moves * _TRUSTED_RATIO + unit, low, high) ** 2 - moves**2
        change = np.zeros_like(moves)
        for _ in range(_REWEIGHTINGS):
            predicted = t4 + (slopes @ change[:, None, :, None])[..., 0]
            change = change + _box_step(*loss(predicted, slopes), least - change, most - change)
        return np.sqrt(np.maximum(moves**2 + change, 0.0))

    @property
    def _small_amplitude(self) -> float:
        return 0.02 * self.simulator.actuator.amplitude_max

    @property
    def _points_s(self) -> Array:
        """The middles of equal parts of a window, then its end."""
        count = self.points_per_window
        return self.simulator.actuator.window_s * np.append((np.arange(count) + 0.5) / count, 1)

    def _respond(self, moves: Array, differences: Array) -> tuple[Array, Array]:
        """T4 under `moves`, and its slopes. A changed move shares the windows before it."""
        (size, scenarios), count = self.cultures.shape, moves.shape[1]
        fits = moves**2 + differences <= self.simulator.actuator.amplitude_max**2
        differences = np.where(fits, differences, -differences)
        changed = np.sqrt(moves**2 + differences)
        cultures, state = self.cultures.ravel(), self.state.reshape(1, size * scenarios, -1)
        t4 = np.empty((size, scenarios, self.windows, self.points_per_window))
        slopes = np.zeros((*t4.shape, count))
        for window in range(self.windows):
            move = min(window, count - 1)
            if window < count:
                state = np.concatenate([state, state[:1]])
            amplitudes = np.array([moves[:, move]] * (move + 1) + [changed[:, move]])
            state, levels = self.simulator.advance(
                np.tile(cultures, move + 2), state.reshape(-1, state.shape[-1]),
                np.repeat(amplitudes, scenarios),
                self.start_s + window * self.simulator.actuator.window_s, self._points_s,
            )  # fmt: skip
            state = state.reshape(move + 2, size * scenarios, -1)
            levels = levels[:, :-1].reshape(move + 2, size, scenarios, -1)
            t4[:, :, window] = levels[0]
            slopes[:, :, window, :, : move + 1] = np.moveaxis(levels[1:] - levels[0], 0, -1)
        slopes = slopes.reshape(size, scenarios, -1, count) / differences[:, None, None]
        return t4.reshape(size, scenarios, -1), slopes


def smooth_abs(error: Array, width: Array | float) -> tuple[Array, Array]:
    """The slope of √(error² + width²), and the curvature of a parabola that lies above it."""
    curvature = 1 / np.sqrt(error**2 + np.square(width))
    return error * curvature, curvature


def normal_equations(pull: Array, stiffness: Array, slopes: Array) -> tuple[Array, Array]:
    """A Loss's result, from its slope and curvature at each predicted point."""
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
