"""SciPy's LSODA, restarted at every edge of every burst. Slow, and the measure of the others."""

import warnings

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.base import Plant
from t4exp.plants.solvers import ReferenceSolver, Rollouts
from t4exp.settings import Array

_SAME_TIME_S = 1e-7


def reference_states(
    plant: Plant, rollouts: Rollouts, solver: ReferenceSolver, longest_step_s: float = 0.0
) -> tuple[Array, Array]:
    """The states (rollout, time, state) at rollouts.times_s, and the input just before each."""
    solved = [
        _solve_one(plant, rollouts, solver, index, longest_step_s)
        for index in range(len(rollouts.rows))
    ]
    states, levels = zip(*solved, strict=True)
    return np.array(states), np.array(levels)


def _solve_one(
    plant: Plant, rollouts: Rollouts, solver: ReferenceSolver, index: int, longest_step_s: float
) -> tuple[Array, Array]:
    from scipy.integrate import ODEintWarning, odeint

    row, train, times_s = rollouts.rows[index], rollouts.train, rollouts.times_s
    starts_s = rollouts.shift_s[row] + train.cycle_s * np.arange(train.bursts)
    edges_s = np.column_stack([starts_s, starts_s + train.burst_s]).ravel()
    if not rollouts.level[index] or train.burst_s == train.cycle_s:
        edges_s = edges_s[[0, -1]]
    stops_s = np.union1d(edges_s[(edges_s > 0) & (edges_s < times_s[-1])], times_s)
    middles_s = (stops_s + np.append(0.0, stops_s[:-1])) / 2
    levels = rollouts.level[index] * (np.searchsorted(edges_s, middles_s) % 2)

    derivative, state = plant.derivative(rollouts.cultures[row : row + 1]), rollouts.state[row]
    states, now_s = np.empty((len(stops_s), len(state))), 0.0
    with warnings.catch_warnings(action="error", category=ODEintWarning):
        for k, (stop_s, level) in enumerate(zip(stops_s, levels, strict=True)):
            if stop_s - now_s > _SAME_TIME_S and len(state):
                try:
                    state = odeint(
                        derivative,
                        state,
                        (rollouts.start_s + now_s, rollouts.start_s + stop_s),
                        args=(level,),
                        rtol=solver.relative_tolerance,
                        atol=solver.absolute_tolerance,
                        hmax=longest_step_s,
                        mxstep=100_000,
                    )[-1]
                except ODEintWarning as problem:
                    hour = (rollouts.start_s + now_s) / 3600
                    raise SolverError(
                        f"solver=reference failed after hour {hour:.4g}: {problem}"
                    ) from problem
                now_s = stop_s
            states[k] = state
    wanted = np.searchsorted(stops_s, times_s)
    return states[wanted], levels[wanted]
