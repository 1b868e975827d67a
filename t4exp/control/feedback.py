"""Feedback within a plan's predictions, for a plant that is unstable at its target.

Without it the scenarios part ever faster, and a small change of an early move swamps all else. With
it each scenario is steered toward the plan's own course, as the loop itself will steer it. The law
is the linear quadratic regulator at the operating point.
"""

import math
from typing import NamedTuple

import numpy as np

from t4exp.plants.compiling import compiled
from t4exp.settings import Array, Indices
from t4exp.world.channels import Channels
from t4exp.world.linear import StateSpace, amplitude_sizes

_MOST_POINTS = 6  # among the levels of a target that changes
_LEAST_GROWTH = 2.0  # within a plan, that is worth any feedback
_GROWTH_IN_A_MOVE = 2.0  # at most, as the feedback acts only between moves
_GROWTH_IN_A_PLAN = 1e3  # at most


class Laws(NamedTuple):
    """For each move of a plan: amplitudes + gains·(state - states), in the state's `columns`."""

    columns: Indices
    gains: Array  # (moves, inputs, columns)
    amplitudes: Array  # (moves, inputs), at the operating point
    states: Array  # (moves, columns), likewise


class _Point(NamedTuple):
    levels: Array
    amplitudes: Array
    state: Array
    model: StateSpace


class Feedback:
    """The operating points of a few of the targets, at least one of which is unstable."""

    def __init__(self, channels: Channels, points: list[_Point]) -> None:
        self._channels = channels
        self._points = points
        self._columns = np.unique(np.concatenate([point.model.columns for point in points]))
        self._gains: dict[tuple[int, int], Array] = {}
        growth = math.log(max(point.model.spectral_radius for point in points))  # in a window
        self._longest_move = max(1, math.floor(math.log(_GROWTH_IN_A_MOVE) / growth))
        self._longest_plan = max(2, math.ceil(math.log(_GROWTH_IN_A_PLAN) / growth))

    def cut(self, lengths: list[int]) -> list[int]:
        """Return the lengths of a plan's moves, with none and not the whole too long."""
        ends = np.unique(np.minimum(np.cumsum(lengths), self._longest_plan))
        cut = []
        for length in np.diff(ends, prepend=0):
            pieces = np.array_split(np.arange(length), math.ceil(length / self._longest_move))
            cut += [len(piece) for piece in pieces[::-1]]
        return cut

    def laws(self, start_h: float, windows: list[int]) -> Laws:
        """Return those of moves that last so many windows, each at its own nearest target."""
        nearest = self._nearest_points(start_h, windows)
        gains = [self._gain(*key) for key in zip(nearest, windows, strict=True)]
        points = [self._points[index] for index in nearest]
        amplitudes = np.array([point.amplitudes for point in points])
        states = np.array([point.state[self._columns] for point in points])
        return Laws(self._columns, np.array(gains), amplitudes, states)

    def _nearest_points(self, start_h: float, windows: list[int]) -> list[int]:
        if len(self._points) == 1:
            return [0] * len(windows)
        ends_h = start_h + self._channels.actuator.window_h * np.cumsum(windows)
        levels = np.array([point.levels for point in self._points])
        distances = _distances(self._channels, _levels_at(self._channels, ends_h), levels)
        return list(distances.argmin(axis=1).tolist())

    def _gain(self, index: int, windows: int) -> Array:
        if (index, windows) not in self._gains:
            point = self._points[index]
            gain = np.zeros((len(point.amplitudes), len(self._columns)))
            if point.model.spectral_radius > 1:
                places = np.searchsorted(self._columns, point.model.columns)
                gain[:, places] = self._regulator(point, windows)
            self._gains[index, windows] = gain
        return self._gains[index, windows]

    def _regulator(self, point: _Point, windows: int) -> Array:
        """An error of an output's own size costs as much as a change of an amplitude's."""
        channels = self._channels
        model = point.model
        count = len(model.columns)
        aimed = channels.aimed
        sizes = [channels.of_outputs[k].scales.size_of(point.levels[k]) for k in aimed]
        c = model.c_mean[aimed, :count] / np.array(sizes)[:, None]
        units = amplitude_sizes(channels.actuator, point.amplitudes)
        return units[:, None] * regulator(
            model.a[:count, :count], model.b[:count] * units, c, windows
        )


@compiled
def with_answers(amplitudes: Array, deviations: Array, gain: Array, ends: Array) -> Array:
    """Return each lane's amplitudes, steered within their `ends`. One that has run away stays."""
    steered = np.empty((len(deviations), len(gain)))
    for lane in range(len(deviations)):
        for i in range(len(gain)):
            answer = 0.0
            for k in range(gain.shape[1]):
                answer += gain[i, k] * deviations[lane, k]
            amplitude = amplitudes[lane, i] + (answer if math.isfinite(answer) else 0.0)
            steered[lane, i] = min(max(amplitude, ends[0, i]), ends[1, i])
    return steered


def regulator(a: Array, b: Array, c: Array, windows: int) -> Array:
    """Return the gain with the least sum of |c·x|² + |u|², for an input held so many steps.

    It is 0 if no input can hold the plant.
    """
    from scipy.linalg import solve_discrete_are

    held = sum(np.linalg.matrix_power(a, power) for power in range(windows)) @ b
    a = np.linalg.matrix_power(a, windows)
    try:
        cost = solve_discrete_are(a, held, c.T @ c, np.eye(b.shape[1]))
    except (np.linalg.LinAlgError, ValueError):
        return np.zeros(b.T.shape)
    return -np.linalg.solve(np.eye(b.shape[1]) + held.T @ cost @ held, held.T @ cost @ a)


def feedback_for(channels: Channels, windows: int) -> Feedback | None:
    """Return the feedback for plans of so many windows, or None if the plant needs none."""
    all_levels = _usual_levels(channels)
    if not any(map(channels.may_be_unstable, all_levels)):
        return None
    points = []
    for levels in all_levels:
        equilibria = channels.equilibria(levels, is_patient=False)
        if equilibria.model:
            nominal = equilibria.nominal
            points.append(_Point(levels, nominal.amplitude[0], nominal.state[0], equilibria.model))
    radius = max((point.model.spectral_radius for point in points), default=0.0)
    return Feedback(channels, points) if radius > _LEAST_GROWTH ** (1 / windows) else None


def _usual_levels(channels: Channels) -> list[Array]:
    """The typical targets, and then those that lie furthest from any so far."""
    chosen = [channels.typical_levels]
    if channels.schedule.is_constant:
        return chosen
    levels = _levels_at(channels, channels.schedule.outline(channels.horizon_h))
    while len(chosen) < _MOST_POINTS:
        distances = _distances(channels, levels, np.array(chosen)).min(axis=1)
        if not distances.any():
            break
        chosen.append(levels[distances.argmax()])
    return chosen


def _levels_at(channels: Channels, times_h: Array) -> Array:
    return channels.schedule.at(times_h).reshape(len(times_h), -1)


def _distances(channels: Channels, levels: Array, others: Array) -> Array:
    gaps = np.abs(levels[:, None] - others) * channels.weights(None)
    return gaps[..., channels.aimed].sum(axis=-1)
