"""What constant amplitudes show of the nominal plant, near the target and over the horizon.

Nothing here assumes that an amplitude leads to a steady level. A culture that grows, or a product
that accumulates, passes the target at some time; what counts is the amplitude that keeps it near.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from t4exp.differences import linearised
from t4exp.plants.culture import Cultures
from t4exp.settings import Array
from t4exp.world.simulator import Simulator

_POINTS_PER_WINDOW = 8
_DIFFERENCE_STEP = 0.02  # of a parameter's logarithm
_SHARES = np.linspace(0, 1, 33) ** 2  # of the actuator's range; many plants saturate early
_SPAN_OF_TARGET = 2.0  # The span is at most this many times the target.
_STAY_SHARE = 0.25  # of the windows, for which the output should stay near the target
_PREFERENCE_FOR_LATER = 0.01  # of the span, over all windows; it settles ties
_CLOSE_SHARE = 0.15  # of the span
_NOT_FADED = 0.8  # of the input's largest effect
_LEAST_RESPONSE = 1e-4  # of the output's size; less may be the solver's error


class Sensitivities(NamedTuple):
    """The derivatives by the logarithm of each parameter that may vary, at the operating point."""

    of_output: Array  # in its units
    of_log_gain: Array  # the gain is the input's effect


class OperatingPoint(NamedTuple):
    """The constant amplitude that keeps the output nearest to a target, and when it does."""

    amplitude: float
    window: int


@dataclass(frozen=True)
class Response:
    """One loop's answer to steps from its initial state, each measured when it is first needed."""

    simulator: Simulator
    targets: tuple[float, ...]
    windows: int
    survey: Array | None = None  # further curves, under other amplitudes of any other inputs

    @cached_property
    def amplitudes(self) -> Array:
        """The size of each step, from the lowest amplitude to the highest."""
        return self.simulator.actuator.spread(_SHARES)

    @cached_property
    def curves(self) -> Array:
        """The output's mean in each window, with the shape (amplitudes, windows)."""
        if not self.simulator.plant.has_input:
            return np.tile(self._window_means(self.amplitudes[:1]), (len(self.amplitudes), 1))
        return self._window_means(self.amplitudes)

    @cached_property
    def all_curves(self) -> Array:
        """Those, and the survey's."""
        if self.survey is None:
            return self.curves
        as_long = self.survey.take(np.arange(self.windows), axis=1, mode="clip")
        return np.vstack([self.curves, as_long])

    @cached_property
    def span(self) -> float:
        """How far the inputs can move the output near the targets; if not at all, its size."""
        curves = self.all_curves
        sizes = np.abs(curves).max(axis=0)
        if (np.ptp(curves, axis=0) <= _LEAST_RESPONSE * sizes).all():
            return float(sizes.max()) or 1.0
        effect = np.ptp(self._as_far_as_near(curves), axis=0).max()
        return min(float(effect), _SPAN_OF_TARGET * self._size)

    @cached_property
    def peak_window(self) -> int:
        """The last window, unless the effect of the input has faded by then."""
        effect = np.ptp(self._effects, axis=0)
        return int(np.flatnonzero(effect >= _NOT_FADED * effect.max())[-1])

    @cached_property
    def operating_points(self) -> list[OperatingPoint]:
        """That of each target, from a finer row of steps around the best coarse one."""
        points = []
        for target in self.targets:
            row, _ = self._nearest(self.curves, target)
            around = self.amplitudes[max(row - 1, 0) : row + 2]
            finer = np.linspace(around[0], around[-1], len(_SHARES))
            place, window = self._nearest(self._window_means(finer), target)
            points.append(OperatingPoint(float(finer[place]), window))
        return points

    @cached_property
    def step_response(self) -> Array:
        """In each window until the peak, the effect of the step that gives half of the largest."""
        effects = (self._effects - self._effects[0])[:, : self.peak_window + 1]
        sizes = np.abs(effects[:, -1])
        return effects[max(1, int(np.argmax(sizes >= sizes.max() / 2)))]

    @cached_property
    def sensitivities(self) -> Sensitivities:
        """What each parameter that may vary does at the first operating point."""
        plant = self.simulator.plant
        amplitude, window = self.operating_points[0]

        def output_and_effect(log_factors: Array) -> Array:
            cultures = plant.scaled_cultures(np.tile(log_factors, (2, 1)), plant.varied)
            amplitudes = np.repeat([self.amplitudes[0], amplitude], len(log_factors))
            resting, driven = np.split(self._window_means(amplitudes, cultures)[:, window], 2)
            effect = np.clip(driven, *self._near) - np.clip(resting, *self._near)
            return np.column_stack([driven, effect])

        steps = np.full(len(plant.varied), _DIFFERENCE_STEP)
        (_, effect), (of_output, of_effect) = linearised(output_and_effect, steps)
        return Sensitivities(of_output, of_effect / (effect or np.inf))

    @cached_property
    def start(self) -> float:
        """The output from which each step begins."""
        plant = self.simulator.plant
        cultures = plant.cultures()
        (start,) = self.simulator.one_loop.output(cultures, plant.initial_state(cultures))
        return float(start)

    @cached_property
    def _size(self) -> float:
        """Where the targets and the start are all 0, only the input's own effect gives a size."""
        size = max(map(abs, (*self.targets, self.start)))
        return size or float(np.abs(self.curves[:, : self.windows // 4 + 1]).max()) or 1.0

    @property
    def _near(self) -> tuple[float, float]:
        """Beyond these levels, it is all one how far a plant has run away."""
        return -10 * self._size, 10 * self._size

    @cached_property
    def _effects(self) -> Array:
        return self._as_far_as_near(self.curves)

    def _as_far_as_near(self, curves: Array) -> Array:
        """They stay whole if the input shows nowhere near."""
        near = np.clip(curves, *self._near)
        return near if np.ptp(near, axis=0).any() else curves

    def _nearest(self, curves: Array, target: float) -> tuple[int, int]:
        """The row, and the middle of the stretch of windows, that lie nearest to the target."""
        stay = max(1, round(_STAY_SHARE * self.windows))
        means = sliding_window_view(np.abs(curves - target), stay, axis=1).mean(axis=2)
        means -= _PREFERENCE_FOR_LATER * self.span * np.linspace(0, 1, means.shape[1])
        row, first = np.unravel_index(means.argmin(), means.shape)
        return int(row), int(first) + stay // 2

    def settles_at(self, level: float) -> bool:
        """Return whether two neighbouring amplitudes end close to the level, on either side."""
        ends = self.curves[:, -math.ceil(_STAY_SHARE * self.windows) :] - level
        is_close = np.abs(ends).max(axis=1) <= _CLOSE_SHARE * self.span
        lies_between = ends[:-1, -1] * ends[1:, -1] <= 0
        return bool((lies_between & is_close[:-1] & is_close[1:]).any())

    def arrival_s(self, share: float) -> float:
        """Return when that share of the step response has arrived."""
        effect = np.abs(self.step_response)
        arrived = np.append(0.0, np.maximum.accumulate(effect))
        windows = np.append(0.0, np.arange(len(effect)) + 0.5)
        wanted = share * arrived[-1]
        after = max(1, int(np.searchsorted(arrived, wanted)))
        around = slice(after - 1, after + 1)
        window = np.interp(wanted, arrived[around], windows[around])
        return float(window * self.simulator.actuator.window_s)

    def _window_means(self, amplitudes: Array, cultures: Cultures | None = None) -> Array:
        return window_means_under(self.simulator, amplitudes[:, None], self.windows, cultures)[:, 0]


def window_means_under(
    simulator: Simulator, amplitudes: Array, windows: int, cultures: Cultures | None = None
) -> Array:
    """Return the outputs' means (rows, outputs, windows) under constant amplitudes (rows, inputs).

    A course that the solver loses, as when it runs away, keeps its last level.
    """
    plant = simulator.plant
    if cultures is None:
        cultures = plant.cultures(len(amplitudes))
    start = plant.initial_state(cultures)
    points = (np.arange(windows * _POINTS_PER_WINDOW) + 0.5) / _POINTS_PER_WINDOW
    times_s = simulator.actuator.window_s * points
    _, output = simulator.advance(cultures, start, amplitudes, 0.0, times_s)
    means = output.reshape(*output.shape[:2], windows, -1).mean(axis=-1)
    means = np.dstack([simulator.output(cultures, start), means])
    known = np.where(np.isfinite(means), np.arange(windows + 1), 0)
    held = np.take_along_axis(means, np.maximum.accumulate(known, axis=-1), axis=-1)
    return np.nan_to_num(held[..., 1:]).clip(-1e150, 1e150)
