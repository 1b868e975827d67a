"""Cultures of a plant under an actuator, advanced by a solver over any stretch of time."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, copied
from t4exp.plants.solvers import FastSolver, Rollouts, Solver
from t4exp.settings import Array, Indices
from t4exp.units import ROUNDING_S, SECONDS_PER_HOUR
from t4exp.world.actuator import Actuator
from t4exp.world.course import Course


@dataclass(frozen=True)
class Simulator:
    """Amplitudes, outputs and disturbances are in the lab's units; states are in the model's."""

    plant: Plant
    actuator: Actuator
    solver: Solver
    course: Course = field(default_factory=Course)

    @property
    def one_loop(self) -> "OneLoop":
        """The same with no axis of channels, for a plant with one input and one output."""
        return OneLoop(self)

    @cached_property
    def top_input(self) -> Array:
        """What the nominal plant's equations get of each input, at the most."""
        return self.plant_input(self.actuator.strongest_amplitude)

    def plant_input(self, amplitude: Array, gain_error: Array | float = 0.0) -> Array:
        """Return what the plant's equations get during a burst, for each input."""
        field = self.actuator.field(amplitude, gain_error + np.zeros(len(self.plant.inputs)))
        return self._in_plants_time(field) / self.plant.input_scale

    def precise(self, tolerance: float = 1e-7) -> "Simulator":
        """Return a simulator that is smooth enough for finite differences."""
        return replace(self, solver=FastSolver(tolerance=tolerance, in_predictions=True))

    def output(self, cultures: Cultures, state: Array, time_s: float = 0.0) -> Array:
        """Return the level (cultures, outputs) in a state of the shape (cultures, states)."""
        return self.plant.output_of(cultures, state, time_s) * cultures["output_scale"]

    def advance(
        self,
        cultures: Cultures,
        state: Array,
        amplitude: Array,
        start_s: float,
        times_s: Array,
        jitter_s: Array | float = 0.0,
        rows: Indices | None = None,
        bolus_s: float | None = None,
    ) -> tuple[Array, Array]:
        """Hold an amplitude from `start_s`, and return the last state and the output on the way.

        `state` is (cultures, states), and `amplitude` (rollouts, inputs). By default each culture
        has one rollout; with `rows`, amplitude i is tried on row rows[i]. `times_s` increases from
        `start_s`, while windows count from time 0, and `jitter_s` delays each culture's bursts.
        For boluses they count from `bolus_s`, which is `start_s` unless one is under way.

        The last state is (rollouts, states), and the output (rollouts, outputs, times).
        """
        if rows is None:
            rows = np.arange(len(cultures))
        field = self.actuator.field(amplitude, cultures["gain_error"].take(rows, 0))
        input_value = self._in_plants_time(field) / cultures["input_scale"].take(rows, 0)
        delay_s = np.zeros(len(cultures))
        if self.actuator.is_timed:
            delay_s = cultures["delay_s"] + jitter_s

        # A solver takes one piece at a time: a stretch of one window, over which nothing changes.
        outputs: list[Array] = []
        culture_of_row = None
        is_held = self._holds_across_windows
        origin_s = 0.0
        if self.actuator.gives_amounts:
            origin_s = start_s if bolus_s is None else bolus_s
        while True:
            into_window_s = self._into_window_s(start_s - origin_s)
            piece_s = math.inf if is_held else self.actuator.window_s - into_window_s
            present = cultures
            if self.course:
                piece_s = min(piece_s, self.course.piece_s(start_s))
                middle_s = start_s + min(piece_s, times_s[-1]) / 2
                present = self.course.at(cultures, middle_s / SECONDS_PER_HOUR)
            if culture_of_row is not None:
                present = present[culture_of_row]

            is_last = times_s[-1] <= piece_s + ROUNDING_S
            piece_times_s = times_s if is_last else np.append(times_s[times_s < piece_s], piece_s)
            rollouts = Rollouts(
                cultures=present,
                state=state,
                shift_s=delay_s - into_window_s,
                rows=rows,
                input_value=input_value,
                top_input=self.top_input,
                train=self.actuator.train,
                start_s=float(start_s),
                times_s=piece_times_s,
                is_held=is_held,
            )
            state, output = self._solve(rollouts)
            if is_last:
                break

            outputs.append(output[..., :-1])
            start_s = start_s + piece_s
            times_s = times_s[times_s >= piece_s] - piece_s
            if not np.array_equal(rows, np.arange(len(delay_s))):
                # Rollouts that shared a state have parted, so each now has a row of its own.
                culture_of_row = rows
                delay_s = delay_s[rows]
                rows = np.arange(len(rows))

        if outputs:
            output = np.concatenate([*outputs, output], axis=-1)
        return state, output

    def to_next_sample(
        self, cultures: Cultures, state: Array, amplitude: Array, start_s: float, elapsed_s: float
    ) -> tuple[Array, Array]:
        """Return what `advance` does for that one time, but with any bolus given only once."""
        changes_s, amplitudes = self.actuator.as_held(np.zeros(1), amplitude[:, None], elapsed_s)
        for k, (from_s, until_s) in enumerate(pairwise([*changes_s.tolist(), elapsed_s])):
            ahead_s = np.array([until_s - from_s])
            state, output = self.advance(
                cultures, state, amplitudes[:, k], start_s + from_s, ahead_s
            )
        return state, output

    def follow(
        self,
        cultures: Cultures,
        state: Array,
        changes_s: Array,
        amplitudes: Array,
        times_s: Array,
        emptied_s: Collection[float] = (),
    ) -> tuple[Array, Array]:
        """Apply amplitudes[..., k, :] from changes_s[k] on, beginning at the first change.

        Return the last state, and the output (cultures, outputs, times). `times_s` holds
        increasing times from the first change on. At the changes in `emptied_s` the medium is
        replaced, just after any reading. A bolus is given once.
        """
        amplitudes = np.broadcast_to(amplitudes, (len(cultures), *np.shape(amplitudes)[-2:]))
        changes_s, amplitudes = self.actuator.as_held(changes_s, amplitudes, times_s[-1])
        first_output = self.output(cultures, state, changes_s[0])
        times_at_start = np.count_nonzero(times_s <= changes_s[0])
        outputs = [np.tile(first_output[..., None], times_at_start)]

        stops_s = np.minimum(np.append(changes_s[1:], np.inf), times_s[-1])
        firsts = np.searchsorted(times_s, changes_s, side="right")
        ends = np.searchsorted(times_s, stops_s, side="right")
        for k, (start_s, stop_s) in enumerate(zip(changes_s, stops_s, strict=True)):
            if start_s in emptied_s:
                state = self.emptied(state)
            if stop_s > start_s:
                ahead_s = np.append(times_s[firsts[k] : ends[k]], stop_s) - start_s
                state, output = self.advance(cultures, state, amplitudes[:, k], start_s, ahead_s)
                outputs.append(output[..., :-1])
        return state, np.concatenate(outputs, axis=-1)

    def emptied(self, state: Array) -> Array:
        """Return a copy of the state just after a change of medium."""
        state = state.copy()
        state[..., self.plant.medium_states] = 0.0
        return state

    @property
    def _holds_across_windows(self) -> bool:
        """A held amplitude knows no windows, but a trend is followed window by window."""
        if not self.actuator.fills_window or self.course:
            return False
        return self.plant.can_hold_across_windows(self.solver)

    def _in_plants_time(self, field: Array) -> Array:
        if self.actuator.gives_amounts:
            return field * (self.plant.time_unit_s / SECONDS_PER_HOUR)
        return field

    def _into_window_s(self, time_s: float) -> float:
        window_s = self.actuator.window_s
        windows_past = math.floor((time_s + ROUNDING_S) / window_s)
        return time_s - window_s * windows_past

    def _solve(self, rollouts: Rollouts) -> tuple[Array, Array]:
        """Carry the disturbance into the model's units, and the output back into the lab's."""
        scale = rollouts.cultures["output_scale"]
        if not np.count_nonzero(scale != 1):
            return self.plant.solve(rollouts.contiguous(), self.solver)
        cultures = copied(rollouts.cultures)
        cultures["disturbance_offset"] /= scale
        cultures["disturbance_amplitude"] /= scale
        unscaled = rollouts._replace(cultures=cultures).contiguous()
        state, output = self.plant.solve(unscaled, self.solver)
        return state, output * scale[rollouts.rows, :, None]


@dataclass(frozen=True)
class OneLoop:
    """A simulator's methods with the axis of channels left out of amplitudes and outputs."""

    whole: Simulator

    def output(self, cultures: Cultures, state: Array, time_s: float = 0.0) -> Array:
        """Return the level, with the shape (cultures,)."""
        return self.whole.output(cultures, state, time_s).reshape(cultures.shape)

    def advance(
        self, cultures: Cultures, state: Array, amplitude: Array, *rest: Any, **keys: Any
    ) -> tuple[Array, Array]:
        """Take amplitudes (rollouts,). Return the last state, and the output (rollouts, times)."""
        state, output = self.whole.advance(cultures, state, amplitude[:, None], *rest, **keys)
        return state, output.squeeze(axis=1)

    def follow(
        self,
        cultures: Cultures,
        state: Array,
        changes_s: Array,
        amplitudes: Array,
        times_s: Array,
        emptied_s: Collection[float] = (),
    ) -> tuple[Array, Array]:
        """Take amplitudes (..., changes), and return the same."""
        amplitudes = np.expand_dims(amplitudes, -1)
        state, output = self.whole.follow(
            cultures, state, changes_s, amplitudes, times_s, emptied_s
        )
        return state, output.squeeze(axis=1)
