"""SciPy's LSODA, restarted at every edge of every burst. Slow, and the measure of the others."""

import warnings
from collections.abc import Callable

import numpy as np

from t4exp.errors import SolverError
from t4exp.plants.culture import Cultures
from t4exp.plants.solvers import ReferenceSolver, Rollouts
from t4exp.settings import Array
from t4exp.units import SECONDS_PER_HOUR

_SAME_TIME_S = 1e-7

# The rates of change of one culture, given its state, the time in seconds and the inputs.
Derivative = Callable[[Array, float, Array], Array]


def reference_states(
    derivative_of: Callable[[Cultures], Derivative], rollouts: Rollouts, solver: ReferenceSolver
) -> Array:
    """Return the states of smooth equations, with the shape (rollouts, times, states)."""
    states = []
    for index, row in enumerate(rollouts.rows):
        stops_s, inputs = constant_stretches(rollouts, index)
        derivative = derivative_of(rollouts.cultures[row : row + 1])
        start = rollouts.state[row]
        at_stops = _follow(derivative, start, rollouts.start_s, stops_s, inputs, solver)
        states.append(at_stops[np.searchsorted(stops_s, rollouts.times_s)])
    return np.array(states)


def constant_stretches(rollouts: Rollouts, index: int) -> tuple[Array, Array]:
    """Return the times at which one rollout must stop, and its inputs on the way to each."""
    input_value = rollouts.input_value[index]
    edges_s = rollouts.train.edges_s(rollouts.shift_s[rollouts.rows[index]])
    if not input_value.any() or rollouts.train.is_unbroken:
        edges_s = edges_s[[0, -1]]
    on_the_way = (edges_s > 0) & (edges_s < rollouts.times_s[-1])
    stops_s = np.union1d(edges_s[on_the_way], rollouts.times_s)
    middles_s = (stops_s + np.append(0.0, stops_s[:-1])) / 2
    is_on = np.searchsorted(edges_s, middles_s) % 2 == 1
    return stops_s, np.where(is_on[:, None], input_value, 0.0)


def _follow(
    derivative: Derivative,
    state: Array,
    start_s: float,
    stops_s: Array,
    inputs: Array,
    solver: ReferenceSolver,
) -> Array:
    """The state at each stop."""
    from scipy.integrate import ODEintWarning, odeint

    states = np.empty((len(stops_s), len(state)))
    now_s = 0.0
    try:
        with warnings.catch_warnings(action="error", category=ODEintWarning):
            for k, (stop_s, input_value) in enumerate(zip(stops_s, inputs, strict=True)):
                if stop_s - now_s > _SAME_TIME_S and len(state):
                    _, state = odeint(
                        derivative,
                        state,
                        (start_s + now_s, start_s + stop_s),
                        args=(input_value,),
                        rtol=solver.relative_tolerance,
                        atol=solver.absolute_tolerance,
                        mxstep=solver.max_steps,
                    )
                    now_s = stop_s
                states[k] = state
    except ODEintWarning as problem:
        hour = (start_s + now_s) / SECONDS_PER_HOUR
        raise SolverError(f"solver=reference failed after hour {hour:.4g}: {problem}") from problem
    return states
