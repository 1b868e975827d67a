"""SciPy's LSODA, restarted at every edge of every burst. Slow, and the measure of the others."""

import warnings

import numpy as np

from t4exp.errors import SolverError
from t4exp.model.culture import CULTURE
from t4exp.model.plant import T4
from t4exp.settings import Array, Positive
from t4exp.solvers.base import Rollouts, Solver
from t4exp.solvers.compiling import compiled
from t4exp.solvers.equations import derivative

_SAME_TIME_S = 1e-7


class ReferenceSolver(Solver):
    relative_tolerance: Positive
    absolute_tolerance: Positive

    def solve(self, rollouts: Rollouts) -> tuple[Array, Array]:
        solved = [self._solve_one(rollouts, index) for index in range(len(rollouts.rows))]
        state, t4 = zip(*solved, strict=True)
        return np.array(state), np.array(t4)

    def _solve_one(self, rollouts: Rollouts, index: int) -> tuple[Array, Array]:
        from scipy.integrate import ODEintWarning, odeint

        row, train, times_s = rollouts.rows[index], rollouts.train, rollouts.times_s
        starts_s = rollouts.shift_s[row] + train.cycle_s * np.arange(train.bursts)
        edges_s = np.column_stack([starts_s, starts_s + train.burst_s]).ravel()
        if not rollouts.drive[index] or train.burst_s == train.cycle_s:
            edges_s = edges_s[[0, -1]]
        stops_s = np.union1d(edges_s[(edges_s > 0) & (edges_s < times_s[-1])], times_s)
        middles_s = (stops_s + np.append(0.0, stops_s[:-1])) / 2
        drives = rollouts.drive[index] * (np.searchsorted(edges_s, middles_s) % 2)

        values = np.array(rollouts.cultures[row].item())
        state, slope = rollouts.state[row], np.empty_like(rollouts.state[row])
        t4, now_s = np.empty(len(stops_s)), 0.0
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            for k, (stop_s, drive) in enumerate(zip(stops_s, drives, strict=True)):
                if stop_s - now_s > _SAME_TIME_S:
                    try:
                        state = odeint(
                            flat_derivative,
                            state,
                            (rollouts.start_s + now_s, rollouts.start_s + stop_s),
                            args=(values, drive, slope),
                            rtol=self.relative_tolerance,
                            atol=self.absolute_tolerance,
                            mxstep=100_000,
                        )[-1]
                    except ODEintWarning as problem:
                        raise SolverError(f"solver=reference failed: {problem}") from problem
                    now_s = stop_s
                t4[k] = state[T4]
        return state, t4[np.searchsorted(stops_s, times_s)]


@compiled
def flat_derivative(
    state: Array, time_s: float, values: Array, drive: float, slope: Array
) -> Array:
    # Numba unpacks a plain array much faster than a record, and LSODA calls this very often.
    return derivative(state, time_s, values.view(CULTURE)[0], drive, slope)
