"""The state in which a culture has settled under a constant amplitude, however long that takes.

It is a state that one window leaves as it is. Most plants get there within some hundred windows.
A slower one leaps many windows at once by implicit Euler steps on the map of one window: the
pseudo-transient continuation of Kelley and Keyes (1998).
"""

from functools import cached_property

import numpy as np

from t4exp.errors import InputError, SolverError
from t4exp.plants.culture import Cultures
from t4exp.settings import Array, Indices
from t4exp.world.simulator import Simulator

_FIRST_WINDOWS = 16
_MOST_WINDOWS = 256
_STILL_WITHIN = 1e-9  # of each state's size, in one window
_SETTLED_WITHIN = 1e-7  # likewise, in one long leap
_LONG_LEAP_WINDOWS = 1e4
_LONGEST_LEAP_WINDOWS = 1e9
_MOST_LEAPS = 150
_NUDGE = 1e-5  # of a state's size, for the map's slopes


def settled_state(
    simulator: Simulator, cultures: Cultures, state: Array, amplitude: float
) -> Array:
    """Go on from `state` until it is steady. What cannot affect the output is left as it was."""
    plant = simulator.plant
    settling = _Settling(simulator, cultures, state.copy(), amplitude)
    try:
        restless = settling.wait()
        if len(restless):
            restless = settling.leap(restless)
    except (SolverError, np.linalg.LinAlgError) as error:
        raise _no_steady_state(amplitude) from error
    if len(restless):
        raise _no_steady_state(amplitude)
    is_idle_level = plant.continuous_states & ~plant.states_behind_output
    return np.where(is_idle_level, state, settling.state)


class NoSteadyStateError(InputError):
    """The plant never settles under plant.start_amplitude."""


def _no_steady_state(amplitude: float) -> InputError:
    return NoSteadyStateError(
        f"plant.start_amplitude={amplitude:g}: the plant has no steady state under it, but goes on"
        " growing, drifting or cycling; leave the key out, and set plant.initial instead"
    )


class _Settling:
    """Each method returns the rows of the cultures that have not settled yet."""

    def __init__(
        self, simulator: Simulator, cultures: Cultures, state: Array, amplitude: float
    ) -> None:
        self.state = state
        self._simulator = simulator
        self._cultures = cultures
        self._amplitude = amplitude
        plant = simulator.plant
        self._levels = np.flatnonzero(plant.continuous_states & plant.states_behind_output)
        self._sizes = np.abs(state[:, self._levels]) + np.finfo(float).tiny

    def wait(self) -> Indices:
        rows = np.arange(len(self.state))
        windows = 0
        while True:
            later = self._after(self._simulator, rows, self.state[rows], 1)
            rows = rows[self._change(rows, later) > _STILL_WITHIN]
            windows = 2 * windows or _FIRST_WINDOWS
            if not len(rows) or windows > _MOST_WINDOWS:
                return rows
            self.state[rows] = self._after(self._simulator, rows, self.state[rows], windows)

    def leap(self, rows: Indices) -> Indices:
        windows = np.full(len(rows), float(_FIRST_WINDOWS))
        identity = np.eye(len(self._levels))
        for _ in range(_MOST_LEAPS):
            drift, slopes = self._window_map(rows)
            # A leap must not outrun what grows, or it would land on an unstable state.
            growth = np.abs(np.linalg.eigvals(slopes)).max(axis=1) - 1
            longest = 0.5 / np.maximum(growth, 0.5 / _LONGEST_LEAP_WINDOWS)
            windows = np.minimum(3 * windows, longest)
            matrix = identity * (1 + 1 / windows[:, None, None]) - slopes
            shares = np.linalg.solve(matrix, drift[..., None])[..., 0]

            landed = self.state[rows]
            landed[:, self._levels] += shares * self._sizes[rows]
            landed = self._after(self._precise, rows, self._simulator.plant.possible(landed), 1)
            is_restless = self._change(rows, landed) > _SETTLED_WITHIN
            is_restless |= windows < _LONG_LEAP_WINDOWS
            self.state[rows] = landed
            rows = rows[is_restless]
            windows = windows[is_restless]
            if not len(rows):
                break
        return rows

    @cached_property
    def _precise(self) -> Simulator:
        return self._simulator.precise()

    def _window_map(self, rows: Indices) -> tuple[Array, Array]:
        """The change in one window, and the slopes of the next state, in units of the sizes."""
        count = len(self._levels)
        sizes = self._sizes[rows]
        starts = np.repeat(self.state[rows, None], count + 1, axis=1)
        starts[:, 1 + np.arange(count), self._levels] += _NUDGE * sizes
        flat = starts.reshape(-1, starts.shape[-1])
        ends = self._after(self._precise, np.repeat(rows, count + 1), flat, 1)
        ends = ends.reshape(starts.shape)[..., self._levels]
        drift = (ends[:, 0] - starts[:, 0, self._levels]) / sizes
        slopes = (ends[:, 1:] - ends[:, :1]) / (_NUDGE * sizes[:, None])
        return drift, slopes.transpose(0, 2, 1)

    def _after(self, simulator: Simulator, rows: Indices, state: Array, windows: int) -> Array:
        amplitudes = np.full(len(rows), self._amplitude)
        end_s = np.array([windows * simulator.actuator.window_s])
        later, _ = simulator.advance(self._cultures[rows], state, amplitudes, 0.0, end_s)
        return later

    def _change(self, rows: Indices, later: Array) -> Array:
        """The largest change from the present state, as a share of the largest size so far."""
        levels = later[:, self._levels]
        self._sizes[rows] = np.maximum(self._sizes[rows], np.abs(levels))
        shares = np.abs(levels - self.state[rows][:, self._levels]) / self._sizes[rows]
        return shares.max(axis=1, initial=0.0)
