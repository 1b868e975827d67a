"""Cultures of a plant under an actuator, advanced by a solver over any stretch of time."""

import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from t4exp.plants.base import Plant
from t4exp.plants.culture import Cultures, copied
from t4exp.plants.solvers import FastSolver, Rollouts, Solver
from t4exp.settings import Array, Indices
from t4exp.world.actuator import Actuator
from t4exp.world.course import Course

ROUNDING_S = 1e-6


@dataclass(frozen=True)
class Simulator:
    """Amplitudes, outputs and disturbances are in the lab's units; states are in the model's."""

    plant: Plant
    actuator: Actuator
    solver: Solver
    course: Course = field(default_factory=Course)

    def precise(self, tolerance: float = 1e-7) -> "Simulator":
        """One that is smooth enough for finite differences."""
        return replace(self, solver=FastSolver(tolerance=tolerance, in_predictions=True))

    def output(self, cultures: Cultures, state: Array, time_s: float = 0.0) -> Array:
        return np.asarray(self.plant.output_of(cultures, state, time_s) * cultures["output_scale"])

    def advance(
        self,
        cultures: Cultures,
        state: Array,
        amplitude: Array,
        start_s: float,
        times_s: Array,
        jitter_s: Array | float = 0.0,
        rows: Indices | None = None,
    ) -> tuple[Array, Array]:
        """Hold `amplitude` from `start_s`. Return the last state, and the output `times_s` later.

        Windows are counted from time 0, wherever the stretch starts. With `rows`, amplitude i is
        tried on the culture and state in row rows[i].
        """
        rows = np.arange(len(cultures)) if rows is None else rows
        actuator, train, window_s = self.actuator, self.actuator.train, self.actuator.window_s
        level = (
            actuator.field(amplitude, cultures["gain_error"][rows]) / cultures["input_scale"][rows]
        )
        top_level = actuator.pulse_duty * actuator.amplitude_max / self.plant.input_scale
        delay_s, owners = (cultures["delay_s"] + jitter_s) * actuator.is_timed, None

        pieces: list[Array] = []
        while True:
            into_window_s = start_s - window_s * math.floor((start_s + ROUNDING_S) / window_s)
            left_s, present = window_s - into_window_s, cultures
            if self.course:
                left_s = min(left_s, self.course.piece_s(start_s))
                present = self.course.at(cultures, (start_s + min(left_s, times_s[-1]) / 2) / 3600)
            is_last = times_s[-1] <= left_s + ROUNDING_S
            rollouts = Rollouts(
                cultures=present if owners is None else present[owners],
                state=state,
                shift_s=delay_s - into_window_s,
                rows=rows,
                level=level,
                top_level=top_level,
                train=train,
                start_s=float(start_s),
                times_s=times_s if is_last else np.append(times_s[times_s < left_s], left_s),
            )
            state, output = self._solve(rollouts)
            if is_last:
                return state, np.hstack([*pieces, output]) if pieces else output
            pieces.append(output[:, :-1])
            start_s, times_s = start_s + left_s, times_s[times_s >= left_s] - left_s
            if not np.array_equal(rows, np.arange(len(delay_s))):
                owners, delay_s, rows = rows, delay_s[rows], np.arange(len(rows))

    def follow(
        self,
        cultures: Cultures,
        state: Array,
        changes_s: Array,
        amplitudes: Array,
        times_s: Array,
        emptied_s: Collection[float] = (),
    ) -> tuple[Array, Array]:
        """Apply amplitudes[..., k] from changes_s[k] on, beginning at the first change.

        Return the last state, and the output at `times_s`: increasing times from the first change
        on. At the changes in `emptied_s` the medium is replaced, just after any reading.
        """
        first = self.output(cultures, state, changes_s[0])[:, None]
        pieces = [np.tile(first, np.count_nonzero(times_s <= changes_s[0]))]
        stops_s = np.minimum(np.append(changes_s[1:], np.inf), times_s[-1])
        edges = np.searchsorted(times_s, [changes_s, stops_s], side="right")
        amplitudes = np.broadcast_to(amplitudes, (len(cultures), len(changes_s)))
        for k, (start_s, stop_s) in enumerate(zip(changes_s, stops_s, strict=True)):
            if start_s in emptied_s:
                state = self.emptied(state)
            if stop_s > start_s:
                ahead_s = np.append(times_s[slice(*edges[:, k])], stop_s) - start_s
                state, output = self.advance(cultures, state, amplitudes[:, k], start_s, ahead_s)
                pieces.append(output[:, :-1])
        return state, np.hstack(pieces)

    def emptied(self, state: Array) -> Array:
        state = state.copy()
        state[..., self.plant.medium_states] = 0.0
        return state

    def _solve(self, rollouts: Rollouts) -> tuple[Array, Array]:
        scale = rollouts.cultures["output_scale"]
        if (scale == 1).all():
            return self.plant.solve(rollouts.contiguous(), self.solver)
        cultures = copied(rollouts.cultures)
        cultures["disturbance_offset"] /= scale
        cultures["disturbance_amplitude"] /= scale
        unscaled = rollouts._replace(cultures=cultures).contiguous()
        state, output = self.plant.solve(unscaled, self.solver)
        return state, output * scale[rollouts.rows, None]
