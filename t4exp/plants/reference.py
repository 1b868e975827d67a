"""SciPy's LSODA, restarted at every edge of every burst. Slow, and the measure of the others."""

import warnings

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.base import Derivative, Plant
from t4exp.plants.solvers import ReferenceSolver, Rollouts
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

_SAME_TIME_S = 1e-7
_MAX_STEPS = 100_000  # between two stops


def reference_states(
    plant: Plant, rollouts: Rollouts, solver: ReferenceSolver, longest_step_s: float = 0.0
) -> tuple[Array, Array]:
    """Return the states (rollouts, times, states), and the input just before each time.

    A `longest_step_s` of 0 sets no limit.
    """
    states = []
    inputs = []
    for index, row in enumerate(rollouts.rows):
        stops_s, levels = _constant_stretches(rollouts, index)
        derivative = plant.derivative(rollouts.cultures[row : row + 1])
        start = rollouts.state[row]
        at_stops = _follow(
            derivative, start, rollouts.start_s, stops_s, levels, solver, longest_step_s
        )
        wanted = np.searchsorted(stops_s, rollouts.times_s)
        states.append(at_stops[wanted])
        inputs.append(levels[wanted])
    return np.array(states), np.array(inputs)


def _constant_stretches(rollouts: Rollouts, index: int) -> tuple[Array, Array]:
    """The times at which one rollout must stop, and its input on the way to each."""
    level = rollouts.level[index]
    edges_s = rollouts.train.edges_s(rollouts.shift_s[rollouts.rows[index]])
    if level == 0 or rollouts.train.is_unbroken:
        edges_s = edges_s[[0, -1]]
    on_the_way = (edges_s > 0) & (edges_s < rollouts.times_s[-1])
    stops_s = np.union1d(edges_s[on_the_way], rollouts.times_s)
    middles_s = (stops_s + np.append(0.0, stops_s[:-1])) / 2
    is_on = np.searchsorted(edges_s, middles_s) % 2 == 1
    return stops_s, np.where(is_on, level, 0.0)


def _follow(
    derivative: Derivative,
    state: Array,
    start_s: float,
    stops_s: Array,
    levels: Array,
    solver: ReferenceSolver,
    longest_step_s: float,
) -> Array:
    """The state at each stop."""
    from scipy.integrate import ODEintWarning, odeint

    states = np.empty((len(stops_s), len(state)))
    now_s = 0.0
    try:
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            for k, (stop_s, level) in enumerate(zip(stops_s, levels, strict=True)):
                if stop_s - now_s > _SAME_TIME_S and len(state):
                    _, state = odeint(
                        derivative,
                        state,
                        (start_s + now_s, start_s + stop_s),
                        args=(level,),
                        rtol=solver.relative_tolerance,
                        atol=solver.absolute_tolerance,
                        hmax=longest_step_s,
                        mxstep=_MAX_STEPS,
                    )
                    now_s = stop_s
                states[k] = state
    except ODEintWarning as problem:
        hour = (start_s + now_s) / SECONDS_PER_HOUR
        raise SolverError(f"solver=reference failed after hour {hour:.4g}: {problem}") from problem
    return states
