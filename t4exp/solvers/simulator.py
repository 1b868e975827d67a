"""Cultures under an actuator, advanced by a solver over any stretch of time."""

import math
from dataclasses import dataclass

import numpy as np

from t4exp.model.actuator import BurstActuator
from t4exp.model.culture import Cultures
from t4exp.model.plant import T4
from t4exp.settings import Array, Indices
from t4exp.solvers.base import Rollouts, Solver

ROUNDING_S = 1e-6


@dataclass(frozen=True)
class Simulator:
    actuator: BurstActuator
    solver: Solver

    def drive(self, cultures: Cultures, amplitude: Array, rows: Indices) -> Array:
        """The promoter's production rate during a burst."""
        field = self.actuator.field(amplitude, cultures["gain_error"][rows])
        activation = (field / cultures["K"][rows]) ** cultures["n"][rows]
        return np.asarray(cultures["alpha1"][rows] * activation / (1 + activation))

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
        """Hold `amplitude` from `start_s`. Return the last state, and T4 `times_s` later.

        Windows are counted from time 0, wherever the stretch starts. With `rows`, amplitude i is
        tried on the culture and state in row rows[i].
        """
        rows = np.arange(len(cultures)) if rows is None else rows
        drive = self.drive(cultures, amplitude, rows)
        delay_s = cultures["delay_s"] + jitter_s
        window_s, train = self.actuator.window_s, self.actuator.train

        pieces: list[Array] = []
        while True:
            into_window_s = start_s - window_s * math.floor((start_s + ROUNDING_S) / window_s)
            left_s = window_s - into_window_s
            is_last = times_s[-1] <= left_s + ROUNDING_S
            now_s = times_s if is_last else np.append(times_s[times_s < left_s], left_s)
            shift_s = delay_s - into_window_s
            rollouts = Rollouts(cultures, state, shift_s, rows, drive, train, float(start_s), now_s)
            state, t4 = self.solver.solve(rollouts.contiguous())
            if is_last:
                return state, np.hstack([*pieces, t4]) if pieces else t4
            pieces.append(t4[:, :-1])
            start_s, times_s = start_s + left_s, times_s[times_s >= left_s] - left_s
            cultures, delay_s, rows = cultures[rows], delay_s[rows], np.arange(len(rows))

    def follow(
        self, cultures: Cultures, state: Array, changes_s: Array, amplitudes: Array, times_s: Array
    ) -> tuple[Array, Array]:
        """Apply amplitudes[..., k] from changes_s[k] on, beginning at the first change.

        Return the last state, and T4 at `times_s`: increasing times from the first change on.
        """
        pieces = [np.tile(state[:, [T4]], np.count_nonzero(times_s <= changes_s[0]))]
        stops_s = np.minimum(np.append(changes_s[1:], np.inf), times_s[-1])
        for k, (start_s, stop_s) in enumerate(zip(changes_s, stops_s, strict=True)):
            if stop_s > start_s:
                inside_s = times_s[(times_s > start_s) & (times_s <= stop_s)]
                amplitude = np.broadcast_to(amplitudes[..., k], len(cultures))
                ahead_s = np.append(inside_s, stop_s) - start_s
                state, t4 = self.advance(cultures, state, amplitude, start_s, ahead_s)
                pieces.append(t4[:, :-1])
        return state, np.hstack(pieces)
